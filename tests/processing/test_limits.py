"""`concurrency` and `max_wait`. A receiver that sends a webhook stands for one that is slow."""

import time

import pytest

from cs_webhooks.exceptions import Postpone
from cs_webhooks.models import Call, Delivery
from cs_webhooks.operations import threads
from cs_webhooks.processing.dispatch.backlog import Backlog
from cs_webhooks.processing.host.context import RunContext
from cs_webhooks.processing.queues import gates
from cs_webhooks.testing import advance
from tests.support.running import ago, command, statuses, work
from tests.support.sending import send

pytestmark = pytest.mark.django_db


class Slow:
    """While it runs for the uid `first`, it does `meanwhile`."""

    def __init__(self, meanwhile):
        self.meanwhile, self.started = meanwhile, []

    def __call__(self, event, **kwargs):
        self.started.append(event.uid)
        if event.uid == "first" and self.meanwhile:
            meanwhile, self.meanwhile = self.meanwhile, None
            meanwhile()


def test_calls_over_the_limit_wait_hold_nothing_and_start_oldest_first(connect):
    rows = []
    slow = Slow(lambda: rows.extend(send(uid=uid) for uid in "abca"))
    connect(function=slow, concurrency=1)
    fast = connect()
    send(uid="first")
    assert [row.reason for row in rows[:3]] == ["throttled"] * 3
    assert {(row.held_resource, row.next_attempt_at) for row in rows} == {(None, None)}
    advance(0)
    assert slow.started == fast.seen("uid") == ["first", "a", "b", "c"]
    assert statuses() == ["succeeded"] * 4 + ["duplicate"]


def test_a_limit_of_two_lets_a_second_call_start(connect):
    rows = []
    connect(function=(slow := Slow(lambda: rows.append(send(uid="a")))), concurrency=2)
    send(uid="first")
    assert (rows[0].status, slow.started) == ("succeeded", ["first", "a"])


def test_a_new_call_does_not_overtake_a_throttled_one(connect, configure):
    def arrive():
        send(uid="a")
        work()

    configure(RUNNER="worker")
    connect(function=(slow := Slow(arrive)), concurrency=1)
    send(uid="first").retry()
    newer = send(uid="b")
    newer.retry()
    assert newer.reason == "throttled"
    work()
    assert slow.started == ["first", "a", "b"]


def test_a_limited_receiver_runs_after_the_others(connect):
    order = []
    connect(function=lambda **kwargs: order.append("limited"), concurrency=5)
    connect(function=lambda **kwargs: order.append("free"))
    send()
    assert order == ["free", "limited"]


@pytest.mark.django_db(transaction=True)
@pytest.mark.slow
def test_the_slot_of_a_killed_process_comes_back(connect):
    def die():
        send(uid="a")
        raise KeyboardInterrupt

    connect(function=(slow := Slow(die)), concurrency=1, retry_delays=[])
    with pytest.raises(KeyboardInterrupt):
        send(uid="first")
    advance(290)
    assert slow.started == ["first"]
    advance(11)
    assert statuses() == ["failed", "succeeded"]


def test_any_poll_finds_a_slot_that_was_freed(connect):
    connect(function=Slow(lambda: send(uid="a")), concurrency=1)
    send(uid="first")
    advance(0)
    assert statuses() == ["succeeded"] * 2


def test_discarding_the_call_that_was_woken_wakes_the_next(connect, configure):
    def arrive():
        send(uid="a"), send(uid="b")
        work()

    configure(RUNNER="worker")
    connect(function=(slow := Slow(arrive)), concurrency=1)
    send(uid="first").retry()
    command("discard", Delivery.objects.get(uid="a").pk, "--no-input")
    advance(0)
    assert slow.started == ["first", "b"]


def test_a_call_that_was_throttled_for_days_may_still_postpone(connect, configure):
    def receive(event, **kwargs):
        if event.uid != "first":
            raise Postpone(5000)
        send(uid="a")
        Delivery.objects.update(received_at=(long_ago := ago(days=2)))
        Call.objects.filter(state="throttled").update(changed_at=long_ago)

    connect(function=receive, concurrency=1)
    send(uid="first")
    advance(0)
    assert Delivery.objects.get(uid="a").reason == "postponed"


@pytest.mark.parametrize("has_other_receiver", [True, False])
def test_a_receiver_that_fills_the_threads_is_named(
    connect, configure, monkeypatch, has_other_receiver
):
    def be_slow():
        time.sleep(0.02)
        reports.append(command("status"))

    monkeypatch.setattr(threads, "SLOW_SECONDS", 0.01)
    configure(RUNNER="worker")
    reports = []
    connect(function=Slow(be_slow), dispatch_uid="slow")
    if has_other_receiver:
        connect()
    send(uid="first"), send(uid="a")
    work()
    reports.append(command("status"))
    named = ["slow keeps all threads busy" in each and "concurrency" in each for each in reports]
    assert named == [has_other_receiver, False]


@pytest.mark.parametrize(("max_wait", "versions"), [(None, []), (90, [4, 9])])
def test_max_wait_ends_a_delay_that_keeps_being_renewed(connect, max_wait, versions):
    spy = connect(delay=30, latest_only=True, max_wait=max_wait)
    for version in range(11):
        send(version=version)
        advance(20)
    assert spy.seen("version") == versions
    advance(30)
    assert spy.seen("version") == [*versions, 10]


def test_a_retry_of_another_receiver_does_not_end_the_back_off_of_one_with_max_wait(connect):
    tried = []

    def fail(**kwargs):
        tried.append(1)
        raise ConnectionError

    connect(function=fail, delay=20, max_wait=25, retry_delays=[100])
    connect(function=lambda **kwargs: 1 / 0, dispatch_uid="other", retry_delays=[])
    send()
    advance(30)
    command("retry", "--receiver", "other")
    assert len(tried) == 1


def test_the_gate_of_a_limit_is_not_locked_between_the_other_calls(connect, monkeypatch):
    steps = []
    lock_gate = gates.lock_gate

    def note_and_lock(name):
        steps.append(name)
        return lock_gate(name)

    monkeypatch.setattr(gates, "lock_gate", note_and_lock)
    connect(function=lambda **kwargs: steps.append("first"))
    connect(function=lambda **kwargs: steps.append("second"))
    connect(function=lambda **kwargs: None, dispatch_uid="limited", concurrency=1)
    send()
    assert steps[:3] == ["first", "second", "limited"]


def test_a_freed_slot_is_filled_ahead_of_a_backlog(connect, configure):
    def arrive():
        send(uid="throttled")
        work()
        for number in range(3):
            send("entry_updated", uid=f"backlog{number}")

    configure(RUNNER="worker")
    slow = connect("entry_published", function=Slow(arrive), concurrency=1)
    connect("entry_updated", function=lambda event, **kwargs: slow.started.append(event.uid))
    send(uid="first")
    work()
    assert slow.started == ["first", "throttled", "backlog0", "backlog1", "backlog2"]


def test_a_late_turn_does_not_end_the_wait_for_a_retry(connect, configure):
    """Two processes choose the same throttled call. It has failed before the second runs it."""

    def arrive():
        send(uid="a")
        work()

    def receive(event, **kwargs):
        slow(event)
        if event.uid == "a":
            raise ValueError

    configure(RUNNER="worker")
    slow = Slow(arrive)
    connect(function=receive, concurrency=1, retry_delays=[3600])
    send(uid="first").retry()
    second_process = Backlog(RunContext())
    [chosen] = second_process.poll()
    work()
    assert slow.started == ["first", "a"]
    list(second_process.run(chosen))
    work()
    assert slow.started == ["first", "a"]
