"""A receiver that is down: its calls wait, one at a time is a probe, and a success ends it."""

import json
import logging

import pytest
from django.core.management import CommandError
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from cs_webhooks.exceptions import DoNotRetry, Postpone, RetryAfter
from cs_webhooks.models import Attempt, Call, Delivery
from cs_webhooks.operations import outages
from cs_webhooks.operations.records import Actor
from cs_webhooks.testing import advance
from tests.support.running import command, fresh, outcomes, statuses
from tests.support.sending import send

pytestmark = pytest.mark.django_db


class Index:
    """A receiver that raises `error` while that is set, and always for a uid that is bad."""

    def __init__(self):
        self.error, self.tried, self.times, self.done = ConnectionError("refused"), [], [], []

    def __call__(self, event, **kwargs):
        self.tried.append(event.uid)
        self.times.append(timezone.now())
        if self.error:
            raise self.error
        if event.uid.startswith("bad"):
            raise ValueError("bad entry")
        self.done.append((event.uid, event.version))


@pytest.fixture
def index(configure, connect):
    configure(OUTAGE_AFTER=3, RETRY_DELAYS=[1000, 1000])
    return connect(function=Index(), dispatch_uid="index")


@pytest.fixture
def alerts(connect):
    return connect("receiver_down receiver_recovered delivery_failed")


@pytest.fixture
def down(index, alerts):
    """The index has gone down on a, b and c."""
    for uid in "abc":
        send(uid=uid, version=1)
    index.tried.clear()
    index.times.clear()
    return index


def sent(alerts):
    return [call["signal"].name for call in alerts.calls]


def reasons():
    return list(Delivery.objects.order_by("pk").values_list("reason", flat=True))


def test_calls_wait_without_tries_or_log_lines_while_the_receiver_is_down(down, alerts, caplog):
    caplog.clear()
    row = send(uid="d")
    assert (down.tried, reasons(), caplog.records) == ([], ["receiver_down"] * 4, [])
    assert (row.status, row.next_attempt_at, row.attempt_count) == ("pending", None, 0)
    [alert] = alerts.calls
    assert (alert["name"], alert["error"]) == ("index", "ConnectionError: refused")
    assert alert["sender"] is Delivery


def test_probes_back_off_to_a_minute_and_leave_one_line_each_and_no_attempt(down, alerts, caplog):
    caplog.clear()
    advance(5 + 10 + 20 + 40 + 60 + 60 + 10)
    times = [alerts.calls[0]["since"], *down.times]
    gaps = [(after - before).total_seconds() for before, after in zip(times, times[1:])]  # noqa: B905, RUF007
    assert gaps == pytest.approx([5, 10, 20, 40, 60, 60], abs=2)
    assert down.tried == list("abcabc")
    assert [(r.levelno, r.exc_info) for r in caplog.records] == [(logging.WARNING, None)] * 6
    assert (Attempt.objects.count(), {call.tries for call in Call.objects.all()}) == (3, {1})


def test_a_success_runs_everything_in_order_and_is_announced_once(down, alerts):
    for version in (2, 3):
        send(uid="a", version=version), send(uid="d", version=version)
    down.error = RetryAfter(86400)
    advance(7 * 86400 - 100)
    assert len(down.tried) == 7
    down.error = None
    advance(200)
    assert set(statuses()) == {"succeeded"}
    assert [version for uid, version in down.done if uid == "a"] == [1, 2, 3]
    assert sent(alerts) == ["receiver_down", "receiver_recovered"]
    assert alerts.calls[0]["since"] == alerts.calls[1]["since"]


def test_probes_prefer_the_newest_call_that_has_not_failed(down):
    send(uid="d"), send(uid="e")
    advance(5 + 10 + 20 + 4)
    assert down.tried == ["e", "d", "a"]


def test_bad_entries_do_not_hold_back_good_ones_and_still_fail(index, alerts):
    index.error = None
    for uid in ("bad1", "bad2", "bad3", "good", "bad4"):
        send(uid=uid)
    advance(3000)
    assert statuses() == ["failed", "failed", "failed", "succeeded", "failed"]
    assert sent(alerts) == ["receiver_down", "receiver_recovered", *["delivery_failed"] * 4]


@pytest.mark.parametrize("second", [None, DoNotRetry(), Postpone(500)])
def test_what_does_not_make_an_outage(index, alerts, second):
    for uid, error in zip("abc", [ValueError(), second, ValueError()], strict=True):
        index.error = error
        send(uid=uid)
    assert "receiver_down" not in sent(alerts)
    send(uid="d")
    # Only a success ends the run of failures.
    assert ("receiver_down" in sent(alerts)) == (second is not None)


def test_failures_on_one_resource_make_no_outage(index, alerts):
    for version in range(4):
        send(version=version)
    advance(9000)
    assert sent(alerts) == ["delivery_failed"] * 4


def test_a_success_that_began_before_the_failures_ends_their_run(configure, connect, alerts):
    def receive(event, **kwargs):
        if event.uid != "slow":
            raise ValueError
        send(uid="a"), send(uid="b")

    configure(OUTAGE_AFTER=3)
    connect(function=receive)
    send(uid="slow"), send(uid="c")
    assert alerts.calls == []


def test_a_success_that_began_before_the_outage_ends_it(configure, connect, alerts):
    def receive(event, **kwargs):
        if event.uid != "slow":
            raise RetryAfter(20)
        send(uid="a")

    connect(function=receive, outage_after=1, retry_delays=[20])
    send(uid="slow")
    advance(21)
    assert sent(alerts)[:2] == ["receiver_down", "receiver_recovered"]


def test_other_receivers_go_on(down, connect):
    other = connect()
    send(uid="a", version=2), send(uid="d")
    assert (other.seen("uid"), down.tried) == (["a", "d"], [])


@pytest.mark.parametrize("error", [ConnectionError(), None])
def test_a_manual_retry_is_a_probe(down, error):
    down.error = error
    row = Delivery.objects.get(uid="b")
    assert row.retry()
    assert (down.tried, outcomes(row)[1]) == (["b"], ["failed" if error else "succeeded"])
    advance(0)
    assert reasons() == ["receiver_down" if error else ""] * 3
    assert row.calls.get().tries == (1 if error else 2)


def test_try_now_makes_one_probe(down):
    assert outages.try_now("index", Actor())
    advance(0)
    assert down.tried == ["a"]
    assert not outages.try_now("other", Actor())


@pytest.mark.parametrize(
    ("seconds", "is_tried_now", "tried"), [(2, 0, "a"), (6, 0, "ab"), (0, 1, "ab")]
)
def test_the_next_probe_comes_on_time_while_one_hangs(down, seconds, is_tried_now, tried):
    class Hang(Exception):
        def __bool__(self):
            down.error = ConnectionError()
            if is_tried_now:
                outages.try_now("index", Actor())
            advance(seconds)
            return True

    down.error = Hang()
    advance(5.5)
    assert down.tried == list(tried)


@pytest.mark.parametrize("act", ["discard", "erase"])
def test_probing_goes_on_when_the_chosen_call_is_taken_away(down, act):
    outages.try_now("index", Actor())
    down.error = None
    command(act, Delivery.objects.get(uid="a").pk if act == "discard" else "a", "--no-input")
    advance(10)
    assert [uid for uid, _ in down.done] == ["b", "c"]


def test_the_next_arrival_is_the_probe_if_nothing_is_parked(down, alerts):
    command("discard", "--status", "pending", "--no-input")
    advance(100)
    down.error = None
    assert send(uid="d").status == "succeeded"
    assert sent(alerts) == ["receiver_down", "receiver_recovered"]


def test_a_call_that_parks_as_the_gate_opens_is_not_left_behind(down, connect):
    def end_the_outage(event, **kwargs):
        down.error = None
        if event.uid == "d":
            Delivery.objects.get(uid="a").retry()

    connect(function=end_the_outage)
    assert send(uid="d").status == "succeeded"


def test_any_poll_finds_the_calls_after_a_recovery(down):
    down.error = None
    Delivery.objects.get(uid="a").retry()
    assert statuses() == ["succeeded", "pending", "pending"]
    advance(0)
    assert statuses() == ["succeeded"] * 3


@pytest.mark.parametrize("gate", ["outage", "pause"])
@pytest.mark.slow
def test_a_call_that_was_parked_for_a_week_has_its_own_day_to_postpone(down, gate):
    down.error = RetryAfter(7 * 86400) if gate == "outage" else None
    if gate == "pause":
        command("pause", "index")
    advance(7 * 86400)
    down.error = Postpone(50_000)
    command("pause", "index", "--resume")
    advance(10)
    down.error = None
    send(uid="d").retry()
    down.error = Postpone(50_000)
    advance(60_000)
    assert reasons()[:3] == ["postponed"] * 3
    advance(50_000)
    assert "postponed" not in reasons()


def test_switching_outages_off_lets_the_parked_calls_go(down, configure, alerts):
    configure(RETRY_DELAYS=[1000, 1000])
    advance(6)
    assert (statuses(), sent(alerts)) == (["retrying"] * 3, ["receiver_down"])


def test_a_burst_receiver_gathers_while_it_is_down(connect, alerts):
    spy = connect("burst_settled", errors=[ValueError()] * 3, quiet=1, outage_after=1)
    send(uid="a")
    advance(2)
    send(uid="b")
    advance(60)
    assert (statuses(), len(spy.calls)) == (["succeeded"] * 2, 5)
    assert sent(alerts) == ["receiver_down", "receiver_recovered"]


def test_the_status_command_reports_a_down_receiver(down, capsys):
    with pytest.raises(CommandError, match="index is down: ConnectionError: refused"):
        command("status", "--json", stdout=None)
    figures = json.loads(capsys.readouterr().out)["by_receiver"]["index"]
    assert (figures["counts"]["receiver_down"], figures["down_error"]) == (
        3,
        "ConnectionError: refused",
    )
    down.error = None
    advance(6)
    assert "down since" not in command("status")


def test_without_the_setting_a_run_of_failures_only_warns(connect, alerts):
    index = connect(function=Index())
    rows = [send(uid=uid) for uid in "abcd"]
    assert "OUTAGE_AFTER" not in command("status")
    rows += [send(uid=uid) for uid in "ef"]
    assert "OUTAGE_AFTER" in command("status")
    assert ({fresh(row).status for row in rows}, alerts.calls) == ({"retrying"}, [])
    index.error = None
    send(uid="g")
    assert "OUTAGE_AFTER" not in command("status")


def test_the_usual_success_does_not_write_to_the_gate(down):
    down.error = None
    advance(30)
    with CaptureQueriesContext(connection) as queries:
        send(uid="d")
    writes = ('UPDATE "cs_webhooks_gate', "UPDATE `cs_webhooks_gate")
    assert [query for query in queries if query["sql"].startswith(writes)] == []
    assert statuses() == ["succeeded"] * 4


@pytest.mark.parametrize("option", ["outage_after", "concurrency"])
@pytest.mark.parametrize("value", [0, -1, 1.5, "5", True])
def test_a_bad_count_is_refused(connect, option, value):
    with pytest.raises(ValueError, match=f"{option} must be a whole number"):
        connect(**{option: value})


def test_the_first_probe_is_on_time_when_another_receiver_follows(connect):
    index = connect(function=Index(), outage_after=1)
    connect()
    send(uid="a")
    advance(6)
    assert index.tried == ["a", "a"]


def test_a_job_that_1_1_0_took_for_finished_still_runs(down):
    Delivery.objects.update(status="succeeded", reason="")
    down.error = None
    advance(6)
    assert len(down.done) == 3
