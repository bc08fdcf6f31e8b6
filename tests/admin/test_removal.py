import re

import pytest
from django.test import Client

from cs_webhooks.admin.actions import removal
from cs_webhooks.exceptions import DoNotRetry
from cs_webhooks.models import AuditRecord, Delivery
from cs_webhooks.testing.factories import DeliveryFactory
from tests.support.running import fresh, statuses
from tests.support.sending import body_of, post, send

from .pages import AUDIT, LOG, act, buttons, confirm, details, link, press, text

pytestmark = pytest.mark.django_db


def test_a_waiting_row_leads_to_the_one_to_discard_and_its_line_goes_on(admin, connect):
    spy = connect(errors=[ValueError()])
    first, _ = send(version=1, title="Soup"), send(version=2)
    log = admin.get(LOG)
    assert f"behind an earlier delivery #{first.pk}" in text(log)
    question = press(admin, admin.get(link(log, f"#{first.pk}")), "Discard")
    assert ("Soup" in text(question), statuses()) == (True, ["retrying", "pending"])
    for _ in range(2):
        after = press(admin, question, "Discard it")
    assert (statuses(), spy.seen("version")) == (["discarded", "succeeded"], [1, 2])
    record = AuditRecord.objects.get()
    assert (record.action, record.user, record.scope) == ("discard", admin.user, f"#{first.pk}")
    press(admin, press(admin, after, "Retry"), "Run it")
    assert fresh(first).status == "succeeded"


def test_discard_never_looks_like_the_main_button(admin, configure):
    configure(RUNNER="worker")
    html = details(admin, send()).content.decode()
    assert re.findall(r'<button class="([^"]*)"[^>]*>Discard<', html) == ["cs-button cs-plain"]


def test_one_receivers_call_is_discarded_and_the_others_stay(admin, connect):
    connect(errors=[ValueError()], dispatch_uid="shop.index")
    connect(errors=[ValueError()], dispatch_uid="shop.mail")
    row = send()
    question = press(admin, details(admin, row), "Discard", receiver="shop.mail")
    assert "The work of shop.mail will be dropped" in text(question)
    press(admin, question, "Discard it")
    states = dict(row.calls.values_list("receiver", "state"))
    assert states == {"shop.index": "retrying", "shop.mail": "discarded"}


def test_a_bulk_discard_takes_only_what_it_counted(admin, connect):
    connect(errors=[None, *[DoNotRetry()] * 3])
    send(uid="a"), send(uid="b"), send(uid="c")
    question = act(admin, "discard")
    assert all(words in text(question) for words in ("for 2 deliveries", "1 other is left out"))
    send(uid="late")
    confirm(admin, question)
    assert statuses() == ["succeeded", "discarded", "discarded", "failed"]


def test_erase_asks_and_then_removes_every_row_about_the_entry(admin):
    row, _, other = send(uid="gone", title="Secret"), send(uid="gone", title="Secret"), send()
    post(body_of(uid="gone"), {})
    question = press(admin, details(admin, row), "Erase")
    for words in ("3 deliveries will be removed", "gone Secret", "cannot find copies"):
        assert words in text(question)
    assert Delivery.objects.count() == 4
    assert "3 deliveries were erased" in text(press(admin, question, "Erase for good"))
    assert "Nothing was erased" in text(press(admin, question, "Erase for good"))
    assert list(Delivery.objects.all()) == [other]
    record = AuditRecord.objects.get()
    assert (record.action, record.user, record.count) == ("erase", admin.user, 3)


def test_erase_refuses_more_entries_than_can_be_checked(admin, monkeypatch):
    monkeypatch.setattr(removal, "MAX_UIDS", 2)
    DeliveryFactory.create_batch(3)
    form = {"action": "erase", "select_across": 1, "_selected_action": 0, "confirm": "all"}
    assert "more than 2 uids" in text(admin.post(LOG, form, follow=True))
    assert Delivery.objects.count() == 3


@pytest.mark.parametrize(("action", "other"), [("discard", "erase"), ("erase", "discard")])
def test_each_takes_a_post_a_csrf_token_and_its_own_permission(client, member, action, other):
    row = DeliveryFactory(status="failed")
    form = {"action": action, "_selected_action": row.pk, "confirm": "all"}
    client.force_login(member("view_delivery", f"{other}_delivery"))
    assert action.title() not in buttons(details(client, row))
    client.post(LOG, form)
    if action == "discard":
        assert client.post(f"{LOG}{row.pk}/discard/", form).status_code == 403
    allowed = member("view_delivery", f"{action}_delivery", email="bo@example.com")
    strict = Client(enforce_csrf_checks=True)
    client.force_login(allowed), strict.force_login(allowed)
    assert client.get(f"{LOG}{row.pk}/discard/").status_code == 405
    assert (strict.post(LOG, form).status_code, statuses()) == (403, ["failed"])
    client.post(LOG, form)
    assert statuses() == (["discarded"] if action == "discard" else [])


def test_the_audit_trail_leads_back_by_the_same_tabs(admin):
    AuditRecord.objects.create(action="erase", count=1, created_at="2026-01-31T14:00:05Z")
    page = admin.get(AUDIT)
    assert (link(page, "Webhook log"), page.context["title"]) == (LOG, "Audit trail")
    assert f'<a href="{AUDIT}" aria-current="page">' in page.content.decode()
    assert re.search(r"2026-01-31 \d\d:\d\d:05 ", text(page))
