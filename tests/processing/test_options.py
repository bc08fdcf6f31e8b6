"""delay, latest_only, retry_delays, when, and Postpone."""

import pytest

from cs_webhooks import signals
from cs_webhooks.exceptions import Postpone
from cs_webhooks.testing import build_payload, deliver
from cs_webhooks.testing.factories import DeliveryFactory
from tests.support.running import ago, command, fresh, outcomes, statuses, work
from tests.support.sending import send

pytestmark = pytest.mark.django_db

CHANGES = "entry_published entry_unpublished entry_deleted"
RUNNERS = pytest.mark.parametrize("runner", ["after_response", "worker"])


def test_a_delay_holds_back_only_its_own_receiver(connect, advance):
    late, prompt = connect(delay=30), connect()
    row = send()
    assert (row.status, row.reason, len(prompt.calls)) == ("pending", "delayed", 1)
    for seconds, calls in ((29, 0), (2, 1)):
        advance(seconds)
        work()
        assert len(late.calls) == calls
    assert fresh(row).status == "succeeded"


def test_delayed_calls_keep_their_order_and_each_its_own_time(connect, advance):
    spy = connect(delay=30)
    for version in (1, 2):
        send(version=version)
        advance(20)
    work()
    assert spy.seen("version") == [1]
    advance(11)
    work()
    assert spy.seen("version") == [1, 2]


def test_retry_runs_a_delayed_call_now(connect):
    spy = connect(delay=30)
    assert (send().retry(), len(spy.calls)) == (True, 1)


@RUNNERS
def test_ten_saves_become_one_call(configure, connect, advance, runner):
    configure(RUNNER=runner)
    latest, every = (
        connect("entry_updated", delay=5, latest_only=True),
        connect("entry_updated", uid="x"),
    )
    rows = [send("entry_updated", version=version) for version in range(10)]
    advance(6)
    work()
    assert (latest.seen("version"), every.calls) == ([9], [])
    assert (statuses(), fresh(rows[0]).reason) == (["skipped"] * 9 + ["succeeded"], "superseded")


@RUNNERS
def test_an_unpublish_does_not_wait_behind_a_failing_publish(configure, connect, advance, runner):
    configure(RUNNER=runner)
    spy, other = connect(CHANGES, errors=[ValueError()], latest_only=True), connect(CHANGES)
    publish = send()
    work()
    send("entry_unpublished")
    advance(61 * (runner == "worker"))
    work()
    assert spy.seen() == other.seen() == ["entry_published", "entry_unpublished"]
    assert statuses() == ["succeeded"] * 2
    assert [call.state for call in publish.calls.order_by("number")] == ["skipped", "succeeded"]


def test_a_skipped_call_frees_those_that_it_held_up(connect):
    spy = connect(CHANGES, errors=[ValueError()], latest_only=True)
    send(locale="fr"), send(locale="de"), send("entry_unpublished", locale="fr")
    assert spy.seen("locale") == ["fr", "de", "fr"]
    assert statuses() == ["skipped", "succeeded", "succeeded"]


@pytest.mark.parametrize(
    ("later", "options"),
    [
        ("entry_unpublished", {}),
        ("entry_deleted", {"locale": "fr"}),
        ("entry_updated", {}),
        ("entry_unpublished", {"uid": "other"}),
    ],
)
def test_a_partial_overlap_skips_nothing(connect, advance, later, options):
    spy = connect(f"{CHANGES} entry_updated", delay=5, latest_only=True)
    payload = build_payload("entry_published")
    payload["data"]["environments"] = [{"name": "staging"}]
    send(payload), send(later, **options)
    advance(6)
    work()
    assert spy.seen() == ["entry_published", later]


def test_a_delete_in_the_master_locale_supersedes_every_locale(configure, connect, advance):
    configure(MASTER_LOCALE="en-us")
    spy = connect(CHANGES, delay=5, latest_only=True)
    french = send(locale="fr")
    send("entry_deleted")
    advance(6)
    work()
    assert (spy.seen(), french.is_superseded) == (["entry_deleted"], True)


@RUNNERS
def test_only_a_delivery_that_this_receiver_gets_supersedes(configure, connect, advance, runner):
    configure(RUNNER=runner)
    spy = connect(delay=5, latest_only=True, when=lambda event: event.version < 2)
    send(version=1), send(version=1), send(version=2), send("entry_unpublished")
    advance(6)
    work()
    assert spy.seen("version") == [1]
    assert statuses() == ["succeeded", "duplicate", "unhandled", "unhandled"]


def test_older_news_that_is_stored_later_supersedes_nothing(connect, advance):
    spy = connect(CHANGES, delay=5, latest_only=True)
    publish = send(uid="a")
    old = {"origin": "backfill", "received_at": ago(hours=1), "status": "pending"}
    DeliveryFactory(event_type="entry_deleted", uid="a", **old)
    advance(6)
    work()
    assert (fresh(publish).status, spy.seen()[0]) == ("succeeded", "entry_published")


def test_a_receiver_has_its_own_retry_delays(connect, advance):
    own = connect(errors=[ValueError()] * 9, retry_delays=[5])
    never, usual = connect(errors=[ValueError()], retry_delays=[]), connect(errors=[ValueError()])
    row = send()
    for seconds, calls in ((6, [2, 1, 1]), (60, [2, 1, 2])):
        advance(seconds)
        work()
        assert [len(spy.calls) for spy in (own, never, usual)] == calls
    assert fresh(row).status == "failed"


def test_when_is_asked_once_for_each_event_that_the_filters_let_in(connect):
    asked = []

    def by_a_person(event):
        asked.append(event.uid)
        return event.subject["updated_by"] != "robot"

    spy = connect(when=by_a_person, locale="en-us")
    rows = [send(uid=name, fields={"updated_by": name}) for name in ("ada", "robot")]
    send(uid="filtered", locale="fr")
    assert (spy.seen("uid"), asked) == (["ada"], ["ada", "robot"])
    assert (rows[1].status, rows[1].reason) == ("unhandled", "filtered_out")


def test_a_retry_that_when_no_longer_wants_is_skipped(connect, advance):
    answers = [True, False]
    connect(errors=[ValueError()], when=lambda event: answers.pop(0))
    row = send()
    advance(61)
    work()
    assert (fresh(row).status, outcomes(row)) == ("unhandled", [["failed"], ["skipped"]])


@pytest.mark.parametrize("atomic", [False, True])
def test_a_postponed_call_keeps_its_place_and_uses_no_try(
    configure, connect, advance, caplog, atomic
):
    configure(RETRY_DELAYS=[])
    spy = connect(errors=[Postpone(10)] * 3, atomic=atomic)
    first, second = deliver("entry_published", version=1), send(version=2)
    assert (first.status, first.reason, second.reason) == ("pending", "postponed", "waiting")
    for _ in range(3):
        advance(11)
        work()
    assert (spy.seen("version"), statuses()) == ([1, 1, 1, 1, 2], ["succeeded"] * 2)
    assert (fresh(first).attempt_count, outcomes(first), caplog.text) == (1, [["succeeded"]], "")


@pytest.mark.parametrize(("origin", "status"), [("http", "failed"), ("sync", "pending")])
def test_a_day_after_arrival_postponing_is_a_failure(configure, connect, origin, status):
    configure(RETRY_DELAYS=[])
    connect(errors=[Postpone(10)])
    DeliveryFactory(status="pending", origin=origin, received_at=ago(hours=24, seconds=1))
    work()
    assert statuses() == [status]


def test_postponing_by_nothing_does_not_trap_a_worker(connect):
    spy = connect(errors=[Postpone(0)] * 1000)
    send()
    work()
    assert (statuses(), len(spy.calls)) == (["pending"], 2)


@pytest.mark.parametrize(
    "options",
    [
        {"delay": -1},
        {"delay": "5"},
        {"latest_only": 1},
        {"retry_delays": 5},
        {"retry_delays": [-1]},
        {"when": True},
    ],
)
def test_a_bad_value_raises_at_once(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        signals.entry_published.connect(lambda **kwargs: None, **options)


def test_latest_only_concerns_only_the_decorator_that_has_it(connect, advance):
    spy = connect("entry_updated", errors=[ValueError()], content_type="page", latest_only=True)
    connect("entry_updated", spy, content_type="order")
    for version in (1, 2):
        send("entry_updated", content_type="order", version=version)
    advance(61)
    work()
    assert spy.seen("version") == [1, 1, 2]


def test_a_term_supersedes_nothing_in_another_taxonomy(connect, advance):
    spy = connect("term_updated", delay=5, latest_only=True)
    for taxonomy in ("colours", "fruits"):
        send("term_updated", uid="orange", fields={"taxonomy_uid": taxonomy})
    advance(6)
    work()
    assert [call["event"].subject["taxonomy_uid"] for call in spy.calls] == ["colours", "fruits"]


def test_postponing_by_nothing_beside_a_retry_does_not_trap_a_worker(connect):
    connect(errors=[ValueError()])
    spy = connect(errors=[Postpone(0)] * 300)
    send()
    work()
    assert len(spy.calls) < 10


def test_latest_only_holds_when_a_receiver_is_run_over_the_past(connect):
    send(), send("entry_unpublished")
    spy = connect(CHANGES, errors=[ValueError()], latest_only=True, dispatch_uid="index")
    command("retry", "--receiver", "index", "--since", "1h")
    assert spy.seen()[-1] == "entry_unpublished"
