"""The option `rate_limit`, and `RateLimited`."""

import logging

import pytest
from django.utils import timezone

from cs_webhooks import signals
from cs_webhooks.exceptions import PartialFailure, RateLimited
from cs_webhooks.models import Call
from cs_webhooks.processing.planning.matching import DeliveryAdapter
from cs_webhooks.testing import advance
from tests.support.running import fresh, statuses, work
from tests.support.sending import send

pytestmark = pytest.mark.django_db


class Purge:
    """Notes when it starts, and raises the `errors` one to a call."""

    def __init__(self, *errors):
        self.errors, self.times = list(errors), []

    def __call__(self, **kwargs):
        self.times.append(timezone.now().timestamp())
        if self.errors and (error := self.errors.pop(0)):
            raise error


def count_most_starts(times, period):
    return max(sum(start <= time < start + period for time in times) for start in times)


@pytest.mark.parametrize(("rate", "period"), [("4/m", 60), ("4/h", 3600)])
def test_no_period_has_more_starts_and_a_backlog_runs_near_the_rate(connect, rate, period):
    purge = connect(function=Purge(), rate_limit=rate)
    rows = [send(uid=f"e{number}") for number in range(13)]
    assert [(row.reason, row.held_resource) for row in rows[1:]] == [("throttled", None)] * 12
    advance(3 * period / 0.9)
    assert statuses() == ["succeeded"] * 13
    assert count_most_starts(purge.times, period) == 4


def test_a_start_that_is_late_delays_those_after_it(connect, monkeypatch, advance):
    """The process stalls between storing the start and calling the receiver."""
    build_arguments = DeliveryAdapter.build_arguments

    def stall(*arguments):
        if not purge.times:
            advance(20)
        return build_arguments(*arguments)

    monkeypatch.setattr(DeliveryAdapter, "build_arguments", stall)
    purge = connect(function=Purge(), rate_limit="2/m")
    for uid in "abc":
        send(uid=uid)
    for _ in range(20):
        advance(5)
        work()
    assert (len(purge.times), count_most_starts(purge.times, 60)) == (3, 2)


def test_a_quiet_time_saves_up_no_starts(connect):
    purge = connect(function=Purge(), rate_limit="2/m")
    send(uid="first")
    advance(3600)
    for uid in "abcd":
        send(uid=uid)
    advance(200)
    assert (len(purge.times), count_most_starts(purge.times, 60)) == (5, 2)


def test_retries_manual_ones_and_probes_count_as_starts(connect):
    purge = Purge(*[ValueError()] * 4)
    connect(function=purge, rate_limit="1/m", retry_delays=[1] * 4, outage_after=2)
    row = send(uid="a")
    send(uid="b")
    row.retry()
    advance(600)
    assert (statuses(), count_most_starts(purge.times, 60)) == (["succeeded"] * 2, 1)


def test_the_rate_covers_all_of_a_functions_connections_and_no_other_receiver(connect):
    purge = connect("entry_published", Purge(), rate_limit="1/m")
    connect("entry_deleted", purge)
    other = connect("entry_published entry_deleted")
    send(uid="a"), send("entry_deleted", uid="b")
    assert (len(purge.times), len(other.calls)) == (1, 2)


def test_a_batch_and_each_part_of_a_split_one_take_one_start(connect, configure):
    configure(RUNNER="worker")
    purge = connect(function=Purge(ValueError()), rate_limit="1/m", batch_size=5)
    for uid in "abcde":
        send(uid=uid)
    advance(400)
    assert statuses() == ["succeeded"] * 5
    assert (len(purge.times), count_most_starts(purge.times, 60)) == (4, 1)


def test_a_burst_can_have_a_rate(connect):
    build = connect("burst_settled", Purge(), quiet=1, rate_limit="1/h")
    for uid in "ab":
        send(uid=uid)
        advance(10)
    assert len(build.times) == 1
    advance(3600)
    assert statuses() == ["succeeded"] * 2


def test_rate_limited_holds_the_other_calls_with_no_error_try_or_outage(connect, caplog):
    purge = connect(function=Purge(RateLimited(30)), outage_after=1)
    first, second = send(uid="a"), send(uid="b")
    assert (first.reason, second.reason) == ("postponed", "throttled")
    advance(20)
    assert len(purge.times) == 1
    advance(11)
    assert statuses() == ["succeeded"] * 2
    assert list(Call.objects.values_list("tries", flat=True)) == [1, 1]
    assert [record for record in caplog.records if record.levelno >= logging.WARNING] == []


def test_of_two_holds_the_later_end_counts(connect, configure):
    def purge(deliveries, **kwargs):
        times.append(timezone.now())
        if len(times) == 1:
            raise PartialFailure(dict(zip(deliveries, map(RateLimited, (60, 5)), strict=True)))

    times = []
    configure(RUNNER="worker")
    connect(function=purge, batch_size=2)
    send(uid="a"), send(uid="b")
    advance(70)
    assert statuses() == ["succeeded"] * 2
    assert (times[1] - times[0]).total_seconds() >= 60


def test_a_service_that_always_answers_429_fails_the_call_after_a_day(connect):
    connect(function=Purge(*[RateLimited(7200)] * 50), retry_delays=[])
    row = send()
    advance(23 * 3600)
    assert fresh(row).reason == "postponed"
    advance(4 * 3600)
    assert statuses() == ["failed"]


@pytest.mark.parametrize("rate", [5, "5", "0/s", "5/d", "1.5/s", "5/s "])
def test_a_wrong_rate_is_refused(connect, rate):
    with pytest.raises(ValueError, match='like "5/s"'):
        connect(rate_limit=rate)


@pytest.mark.parametrize(("rate", "count"), [("2/s", 4), ("1/m", 1)])
def test_a_worker_from_cron_waits_for_the_starts_of_a_quick_rate(connect, configure, rate, count):
    configure(RUNNER="worker")
    purge = connect(function=Purge(), rate_limit=rate)
    for uid in "abcd":
        send(uid=uid)
    work()
    assert len(purge.times) == count
    assert count_most_starts(purge.times, 1) <= 2


def test_a_worker_from_cron_ends_although_the_clock_stands_still(connect, configure, time_machine):
    configure(RUNNER="worker")
    time_machine.move_to(timezone.now(), tick=False)
    purge = connect(function=Purge(), rate_limit="10/s")
    for uid in "ab":
        send(uid=uid)
    work()
    assert len(purge.times) == 1


@pytest.mark.parametrize(("rate", "errors"), [("1/m", []), (None, [RateLimited(60)])])
def test_a_rename_ends_no_wait_for_the_rate_or_for_a_429(connect, rate, errors):
    purge = connect(function=Purge(*errors), dispatch_uid="old", rate_limit=rate)
    send(uid="a")
    signals.entry_published.disconnect(dispatch_uid="old")
    connect(function=purge, dispatch_uid="new", rate_limit=rate, previous_names=["old"])
    send(uid="b")
    advance(30)
    assert len(purge.times) == 1
    advance(200)
    assert statuses() == ["succeeded"] * 2
