"""What the pages and `cs_webhooks_send` say that a call waits for."""

import pytest

from cs_webhooks.exceptions import DoNotRetry, RateLimited
from cs_webhooks.models import Call
from cs_webhooks.testing import advance
from tests.support.running import command, statuses, work
from tests.support.sending import send

from .pages import LOG, RECEIVERS, buttons, confirm, details, press, text

pytestmark = pytest.mark.django_db


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rate_limit": "1/h"}, "keeps to its rate of 1/h"),
        ({"errors": [RateLimited(600)]}, "was told to slow down, as by HTTP 429"),
        ({"batch_size": 9, "batch_wait": 600}, "is waiting for its next batch"),
    ],
)
def test_each_page_says_what_a_queue_waits_for(admin, connect, options, words):
    connect(dispatch_uid="shop.purge", **options)
    send(uid="a")
    row = send(uid="b")
    assert f"its receiver {words}" in text(admin.get(LOG))
    assert f"purge {words}" in text(details(admin, row))
    assert f"This receiver {words}" in text(admin.get(RECEIVERS))
    assert f"shop.purge {words}" in command("send", "entry_published")
    assert "concurrency" not in text(admin.get(LOG)) + text(details(admin, row))


def test_a_blocked_call_names_only_the_prerequisites_that_it_still_waits_for(admin, connect):
    connect(dispatch_uid="shop.quick"), connect(dispatch_uid="shop.pages", delay=60)
    connect(dispatch_uid="shop.purge", after=["shop.quick", "shop.pages"])
    page = text(details(admin, send()))
    assert "purge is waiting for shop.pages." in page
    assert "Blocked shop.purge" in page
    assert "shop.purge is waiting for shop.pages." in command("send", "entry_published", "--uid=b")


def test_the_log_names_a_prerequisite_that_a_later_delivery_stands_for(admin, connect):
    connect(dispatch_uid="shop.pages", delay=60, latest_only=True)
    connect(dispatch_uid="shop.purge", after="shop.pages")
    send(uid="a", version=1), send(uid="a", version=2)
    assert "its receiver is waiting for pages" in text(admin.get(LOG))


def test_a_resumed_receiver_is_not_said_to_be_paused(admin, connect, configure):
    connect(dispatch_uid="shop.index")
    command("pause", "shop.index")
    row = send()
    assert "its receiver is paused" in text(admin.get(LOG))
    configure(RUNNER="worker")
    press(admin, admin.get(RECEIVERS), "Resume")
    assert row.calls.get().state == "paused"
    for page in (admin.get(LOG), details(admin, row), admin.get(RECEIVERS)):
        assert "takes its waiting calls in turn" in text(page)
        assert "is paused" not in text(page)
        assert "Paused" not in text(page)
    assert "1 left from a pause" in command("status")


def test_a_recovered_receiver_is_not_said_to_be_down(admin, connect):
    connect(dispatch_uid="shop.index", errors=[OSError()], outage_after=1, rate_limit="1/m")
    first, _ = send(uid="a"), send(uid="b")
    advance(65)
    assert first.calls.get().state == "receiver_down"
    for page in (admin.get(LOG), details(admin, first), admin.get(RECEIVERS)):
        assert "keeps to its rate" in text(page)
        assert "is down" not in text(page)
        assert "to recover" not in text(page)
        assert "Try now" not in buttons(page)


def test_a_call_that_waits_for_a_batch_can_be_run_at_once(admin, connect):
    connect(batch_size=9, batch_wait=600)
    press(admin, details(admin, send()), "Run")
    work()
    assert statuses() == ["succeeded"]


@pytest.mark.parametrize("options", [{"batch_size": 9, "batch_wait": 600}, {"after": "pages"}])
def test_a_waiting_call_can_be_discarded_alone(connect, options):
    connect(dispatch_uid="pages", delay=60)
    purge = connect(dispatch_uid="purge", **options)
    row = send()
    command("discard", "--receiver", "purge", "--no-input")
    advance(700)
    assert [each["state"] for each in row.get_outcomes()] == ["succeeded", "discarded"]
    assert purge.calls == []


def test_a_call_whose_prerequisite_failed_says_so_and_runs_with_its_retry(admin, connect):
    connect(dispatch_uid="pages", errors=[DoNotRetry("bad")] * 2)
    connect(dispatch_uid="purge", after="pages")
    row = send()
    words = "It runs after pages, which has failed."
    page = details(admin, row)
    assert "purge did not run, because its prerequisite did not succeed." in text(page)
    for each in (page, admin.get(LOG), admin.get(RECEIVERS)):
        assert words in text(each)
    assert f"purge: not called. {words}" in command("send", "entry_published", "--uid=b")
    press(admin, page, "Retry", receiver="pages")
    assert statuses() == ["succeeded", "failed"]


def test_a_card_shows_the_options(admin, connect):
    pages = connect(dispatch_uid="pages")
    connect(after=pages, batch_size=30, rate_limit="5/s", timeout=30)
    page = text(admin.get(RECEIVERS))
    for option in ("after=pages", "batch_size=30", "rate_limit=5/s", "timeout=30"):
        assert option in page


def test_discarding_the_entries_at_fault_lets_a_correction_end_the_outage(admin, connect):
    def index(event, **kwargs):
        assert event.version == 2

    connect(function=index, outage_after=2)
    send(uid="a", version=1), send(uid="b", version=1)
    advance(60)
    send(uid="a", version=2)
    assert "may be at fault" in text(admin.get(LOG))
    confirm(admin, press(admin, admin.get(RECEIVERS), "Discard these calls"))
    advance(61)
    assert statuses() == ["discarded", "discarded", "succeeded"]


@pytest.fixture
def with_result(connect):
    def pages(**kwargs):
        return {"path": "/private-result"}

    connect(function=pages), connect(after=pages)
    row = send(uid="blt1")
    assert row.get_result(pages) == {"path": "/private-result"}
    return row


@pytest.mark.parametrize("kind", ["csv", "jsonl"])
def test_no_export_or_page_has_a_result(admin, with_result, kind):
    exported = command("export", "--format", kind)
    assert "blt1" in exported
    shown = text(details(admin, with_result)) + str(with_result.get_outcomes())
    assert "private-result" not in exported + shown + command("status", "--json")


@pytest.mark.parametrize("arguments", [("erase", "blt1", "--no-input"), ("prune",)])
def test_a_result_goes_with_its_delivery(with_result, arguments):
    advance(400 * 86400)
    command(*arguments)
    assert not Call.objects.filter(result__isnull=False).exists()
