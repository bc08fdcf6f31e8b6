"""An operator's act does what it says, and every final failure is announced once."""

from asyncio import CancelledError

import pytest
from celery.exceptions import SoftTimeLimitExceeded

from cs_webhooks.exceptions import DoNotRetry, Postpone, RetryAfter
from cs_webhooks.models import Delivery, Trigger
from cs_webhooks.operations import discarding, pausing, reruns
from cs_webhooks.operations.records import Actor
from tests.support.running import command, fresh, statuses, work
from tests.support.sending import body_of, send

pytestmark = pytest.mark.django_db

ADA = Actor(None, "ada")


@pytest.fixture
def worker(configure):
    """Nothing runs until the test calls `work()`."""
    configure(RUNNER="worker")


def ask(trigger, receiver=None):
    """Queue a retry or replay of everything, as the admin's bulk actions do."""
    ids = reruns.select(Delivery.objects.all(), Trigger(trigger), receiver).ids
    return reruns.queue_again(ids, Trigger(trigger), ADA, "", receiver=receiver)


def counts(*spies):
    return [len(spy.calls) for spy in spies]


def test_a_failure_beside_a_paused_receiver_is_announced_at_once_and_once(connect):
    connect(errors=[DoNotRetry()])
    connect(dispatch_uid="index")
    alarm = connect("delivery_failed")
    command("pause", "index")
    row = send()
    assert (row.reason, len(alarm.calls)) == ("paused", 1)
    command("pause", "index", "--resume")
    assert (fresh(row).status, len(alarm.calls)) == ("failed", 1)


@pytest.mark.parametrize("options", [{"delay": 3600}, {"errors": [Postpone(3600)]}])
def test_a_failure_is_not_kept_back_by_a_call_that_is_due_later(connect, advance, options):
    connect(errors=[DoNotRetry()])
    connect(**options)
    alarm = connect("delivery_failed")
    row = send()
    assert len(alarm.calls) == 1
    advance(3601)
    work()
    assert (fresh(row).status, len(alarm.calls)) == ("failed", 1)


def test_a_second_failure_after_the_resume_is_announced_too(connect):
    connect(errors=[DoNotRetry()])
    connect(errors=[DoNotRetry()], dispatch_uid="index")
    alarm = connect("delivery_failed")
    command("pause", "index")
    send()
    command("pause", "index", "--resume")
    assert len(alarm.calls) == 2


def test_a_failure_is_announced_although_the_process_dies_after_a_skip(worker, connect, advance):
    connect(errors=[DoNotRetry()])
    connect(errors=[RetryAfter(9000), KeyboardInterrupt()], latest_only=True)
    alarm = connect("delivery_failed")
    first = send(version=1)
    work()
    send(version=2)
    with pytest.raises(KeyboardInterrupt):
        work()
    for _ in range(2):
        advance(301)
        work()
    assert [call["delivery"].pk for call in alarm.calls] == [first.pk]


def test_a_failure_is_announced_although_the_process_dies_in_announcing(worker, connect, advance):
    connect(errors=[DoNotRetry()])
    alarm = connect("delivery_failed", errors=[KeyboardInterrupt()])
    send()
    with pytest.raises(KeyboardInterrupt):
        work()
    for _ in range(2):
        advance(301)
        work()
    assert len(alarm.calls) == 2


def test_an_alert_that_always_kills_its_process_is_given_up(worker, connect, advance, caplog):
    connect(errors=[DoNotRetry()])
    connect("delivery_failed", errors=[KeyboardInterrupt()] * 9)
    send()
    for _ in range(3):
        with pytest.raises(KeyboardInterrupt):
            work()
        advance(301)
    work()
    assert "Gave up sending delivery_failed" in caplog.text


@pytest.mark.parametrize("by_1_1_0", [False, True])
def test_a_delivery_discarded_before_its_first_run_stays_discarded(worker, connect, by_1_1_0):
    a, b = connect(dispatch_uid="a"), connect(dispatch_uid="b")
    row = send()
    if by_1_1_0:
        Delivery.objects.update(status="discarded", next_attempt_at=None, revision=2)
    else:
        command("discard", row.pk, "--no-input")
    command("retry", row.pk, "--receiver", "a")
    assert (statuses(), counts(a, b)) == (["discarded"], [1, 0])
    command("retry", row.pk)
    assert (statuses(), counts(a, b)) == (["succeeded"], [1, 1])


def test_a_copy_of_a_delivery_discarded_before_its_first_run_is_a_duplicate(worker, connect):
    spy, body = connect(), body_of()
    command("discard", send(body).pk, "--no-input")
    send(body)
    work()
    assert (statuses(), spy.calls) == (["discarded", "duplicate"], [])


@pytest.mark.parametrize("exact", [True, False])
def test_discarding_a_copy_does_not_drop_its_original(worker, connect, exact):
    connect()
    body = body_of()
    send(body)
    command("discard", send(body if exact else body_of()).pk, "--no-input")
    work()
    assert statuses() == ["succeeded", "discarded"]


@pytest.mark.parametrize("by_1_1_0", [False, True])
def test_a_discarded_unpublish_still_separates_two_publishes(worker, connect, by_1_1_0):
    connect("entry_published entry_unpublished")
    send()
    work()
    row = send("entry_unpublished")
    if by_1_1_0:
        Delivery.objects.filter(pk=row.pk).update(status="discarded", next_attempt_at=None)
    else:
        command("discard", row.pk, "--no-input")
    send()
    work()
    assert statuses() == ["succeeded", "discarded", "succeeded"]


def test_one_receivers_call_is_discarded_before_the_first_run(worker, connect):
    a, b = connect(dispatch_uid="a", locale="en-us"), connect(dispatch_uid="b")
    send(uid="one"), send(uid="two", locale="fr-fr")
    arguments = ("discard", "--status", "pending", "--receiver", "a", "--no-input")
    assert "Discarded: 1" in command(*arguments)
    assert "Nothing to discard" in command(*arguments)
    work()
    assert (statuses(), counts(a, b)) == (["discarded", "succeeded"], [0, 2])


@pytest.mark.parametrize("flags", [[], ["--replay"]])
def test_a_retry_takes_back_a_discard_before_the_first_run(worker, connect, flags):
    spies = [connect(dispatch_uid=name) for name in "abc"]
    row = send()
    for name in "ac":
        command("discard", row.pk, "--receiver", name, "--no-input")
    assert "Ran 1" in command("retry", row.pk, "--receiver", "a", *flags)
    assert (statuses(), counts(*spies)) == (["discarded"], [1, 1, 0])


def test_taking_back_a_discard_does_not_run_a_duplicate(worker, connect):
    a, b = connect(dispatch_uid="a"), connect(dispatch_uid="b")
    body = body_of()
    send(body)
    copy = send(body)
    command("discard", copy.pk, "--receiver", "a", "--no-input")
    assert ask("retry", "a") == 1
    work()
    assert (statuses(), counts(a, b)) == (["succeeded", "duplicate"], [1, 1])


def test_discarding_the_only_call_before_the_first_run_ends_the_delivery(worker, connect):
    connect(dispatch_uid="a")
    command("discard", send().pk, "--receiver", "a", "--no-input")
    assert statuses() == ["discarded"]


@pytest.mark.parametrize(
    ("asked", "queued", "called"),
    [
        ([("retry", "a"), ("retry", "b")], [1, 1], [2, 2, 1]),
        ([("retry", "a"), ("retry", "b"), ("retry", "b")], [1, 1, 0], [2, 2, 1]),
        ([("retry", "a"), ("retry", None)], [1, 1], [2, 2, 1]),
        ([("retry", None), ("retry", "a")], [1, 0], [2, 2, 1]),
        ([("retry", "a"), ("replay", "c")], [1, 1], [2, 1, 2]),
        ([("retry", "a"), ("replay", None)], [1, 1], [2, 2, 2]),
    ],
)
def test_requests_that_wait_for_the_runner_add_up(worker, connect, asked, queued, called):
    spies = [connect(errors=[DoNotRetry()], dispatch_uid=name) for name in "ab"]
    spies.append(connect(dispatch_uid="c"))
    send()
    work()
    assert [ask(*each) for each in asked] == queued
    work()
    assert counts(*spies) == called


@pytest.mark.parametrize("asked", [[None], ["a", "b"], ["b", "a"]])
def test_a_discard_overrules_a_retry_that_has_not_begun(worker, connect, asked):
    spies = [connect(errors=[DoNotRetry()], dispatch_uid=name) for name in "ab"]
    row = send()
    work()
    for receiver in asked:
        ask("retry", receiver)
    command("discard", row.pk, "--receiver", "a", "--no-input")
    work()
    assert (statuses(), counts(*spies)) == (["discarded"], [1, 2])


@pytest.mark.parametrize("method", ["retry", "replay"])
def test_running_an_erased_delivery_again_returns_false(connect, method):
    connect(errors=[DoNotRetry()])
    row = send(uid="blt1")
    command("erase", "blt1", "--no-input")
    assert getattr(row, method)() is False


def test_the_calls_skipped_for_a_discarded_one_are_counted_and_not_revived(connect, advance):
    spy = connect(latest_only=True, delay=60, dispatch_uid="index")
    send(version=1), send(version=2), send(version=3, locale="fr-fr")
    last = send(version=4)
    rows = Delivery.objects.filter(pk=last.pk)
    assert [discarding.count_skipped_for(rows, name) for name in (None, "index", "x")] == [2, 2, 0]
    command("discard", last.pk, "--no-input")
    advance(61)
    work()
    assert spy.seen("version") == [3]
    send(version=5)
    advance(61)
    work()
    assert discarding.count_skipped_for(Delivery.objects.filter(pk=send(version=6).pk)) == 0


def test_pausing_refuses_a_receiver_that_only_gets_notices(connect):
    connect("delivery_failed", dispatch_uid="alarm")
    with pytest.raises(pausing.CannotPause, match="delivery_failed"):
        pausing.pause("alarm", ADA)


def test_a_cancelled_alert_stops_no_other(connect):
    connect(errors=[DoNotRetry()])
    connect("delivery_failed", errors=[CancelledError()])
    alarm = connect("delivery_failed")
    send()
    assert len(alarm.calls) == 1


def test_an_alert_that_a_time_limit_cuts_off_is_sent_again(worker, connect, advance):
    connect(errors=[DoNotRetry()])
    alarm = connect("delivery_failed", errors=[SoftTimeLimitExceeded()])
    send()
    for _ in range(3):
        work()
        advance(301)
    assert len(alarm.calls) == 2
