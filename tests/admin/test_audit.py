"""The audit trail counts what was done, and keeps nothing of an erased entry but its uid."""

from urllib.parse import unquote_plus, urlencode

import pytest

from cs_webhooks.models import AuditRecord
from cs_webhooks.testing.factories import DeliveryFactory
from tests.support.running import ago, command
from tests.support.sending import send

from .pages import AUDIT, LOG, RECEIVERS, act, confirm, press, text

pytestmark = pytest.mark.django_db


def test_a_resume_counts_every_call_that_has_waited(admin, connect):
    index = connect(dispatch_uid="shop.index")
    send(uid="done")
    press(admin, admin.get(RECEIVERS), "Pause")
    for version in (1, 2, 3):
        send(uid="a", version=version), send(uid="b", version=version)
    press(admin, admin.get(RECEIVERS), "Resume")
    assert (len(index.calls), AuditRecord.objects.get(action="resume").count) == (7, 6)


def test_a_prune_by_hand_is_recorded(admin):
    DeliveryFactory.create_batch(2, received_at=ago(days=9)), DeliveryFactory()
    command("prune", "--days=8", "--dry-run")
    command("prune", "--days=8", "--include-failed")
    record = AuditRecord.objects.get()
    assert (record.count, "command line" in record.username) == (2, True)
    assert "Prune 2 deliveries older than 8 days, failed ones too" in text(admin.get(AUDIT))


@pytest.mark.parametrize(
    "term",
    ["status is Failed", "“crème brûlée”", "CRÈME", "discard", "All deliveries", "ada@ Discard"],
)
def test_the_search_finds_the_words_that_the_trail_shows(admin, term):
    DeliveryFactory(status="failed", title="Crème brûlée")
    confirm(
        admin, act(admin, "discard", query="?status__exact=failed&q=Cr%C3%A8me+br%C3%BBl%C3%A9e")
    )
    AuditRecord.objects.create(action="pause", count=0, scope="shop.index", username="bo")
    found = admin.get(AUDIT, {"q": term}).context["cl"].result_list
    assert [record.action for record in found] == ["discard"]


def publish(uid, title, url):
    return send(uid=uid, title=title, concise=False, fields={"url": url})


def scopes():
    return unquote_plus(" ".join(AuditRecord.objects.values_list("scope", flat=True)))


@pytest.mark.parametrize(
    "query",
    [
        {"q": "Zoë Quill"},
        {"q": "QUILL"},
        {"q": "https://example.com/people/zo%C3%AB-quill/?ref=mail"},
        {"title__icontains": "quill"},
        {"content_path": "/people/zoë-quill"},
    ],
)
def test_an_erase_takes_searches_for_the_entry_out_of_the_trail(admin, query):
    publish("blt1", "Zoë Quill", "/people/zoë-quill"), publish("blt1", "Renamed", "/renamed")
    publish("blt2", "Pea soup", "/soup")
    for each in ({"q": "pea"}, {"q": "/soup"}, {"q": "blt1"}, {**query, "locale": "en-us"}):
        act(admin, "export_csv", query=f"?{urlencode(each)}")
    assert "quill" in scopes().lower()
    command("erase", "blt1", "--no-input")
    assert "quill" not in scopes().lower()
    for kept in ("q=pea", "q=/soup", "q=blt1", "=[erased]&locale=en-us"):
        assert kept in scopes()


def test_a_search_goes_too_if_it_also_finds_another_entry(admin):
    publish("blt1", "Zoë Quill", "/zoe"), publish("blt2", "Interview with Zoë Quill", "/talk")
    act(admin, "export_csv", query="?q=quill")
    command("erase", "blt1", "--no-input")
    assert "search for “[erased]”" in text(admin.get(AUDIT))


def test_an_erase_takes_out_searches_for_an_entry_that_was_pruned_before(admin):
    publish("blt1", "Zoë Quill", "/zoe")
    act(admin, "export_csv", query="?q=quill")
    command("prune", "--days=0"), command("erase", "blt1", "--no-input")
    assert "quill" not in scopes()


def test_a_stale_page_does_not_put_the_search_back(admin):
    publish("blt1", "Zoë Quill", "/zoe")
    page = admin.get(f"{LOG}?q=quill")
    command("erase", "blt1", "--no-input")
    assert "Nothing was exported" in text(press(admin, page, "Export all"))
    assert "quill" not in scopes()
