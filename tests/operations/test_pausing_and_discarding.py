"""Pausing, discarding, and running one receiver again."""

import pytest
from django.core.management import CommandError

from cs_webhooks.exceptions import DoNotRetry, RetryAfter
from cs_webhooks.models import AuditRecord, Burst, Delivery, Trigger
from cs_webhooks.operations import discarding, pausing, reruns, waits
from cs_webhooks.operations.records import Actor
from tests.support.running import command, fresh, outcomes, statuses, work
from tests.support.sending import send

pytestmark = pytest.mark.django_db

ADA = Actor(None, "ada")


def discard(*rows, **options):
    return discarding.discard(
        Delivery.objects.filter(pk__in=[r.pk for r in rows]), ADA, "", **options
    )


def run_again(name, trigger=Trigger.RETRY):
    ids = reruns.select(Delivery.objects.all(), trigger, name).ids
    count = reruns.queue_again(ids, trigger, ADA, "", receiver=name)
    work()
    return count


def test_a_paused_receivers_calls_gather_and_run_in_order_on_resume(connect, advance):
    spy, other = connect(errors=[RetryAfter(9000)], dispatch_uid="index"), connect()
    first = send(version=1)
    assert [pausing.pause("index", ADA) for _ in "12"] == [True, False]
    send(version=2), send(uid="b", version=3)
    advance(100)
    work()
    assert (len(spy.calls), len(other.calls), fresh(first).reason) == (1, 3, "paused")
    assert not Delivery.objects.filter(next_attempt_at__isnull=False).exists()
    assert pausing.resume("index", ADA)
    work()
    assert (statuses(), pausing.resume("index", ADA)) == (["succeeded"] * 3, False)
    assert [version for version in spy.seen("version") if version < 3] == [1, 1, 2]
    assert [record.action for record in AuditRecord.objects.order_by("pk")] == ["pause", "resume"]


def test_a_pause_holds_against_a_manual_retry_and_tells_case_apart(connect):
    spy, twin = connect(errors=[DoNotRetry()], dispatch_uid="index"), connect(dispatch_uid="Index")
    row = send()
    pausing.pause("index", ADA)
    row.retry(), send(uid="b")
    assert (row.reason, len(spy.calls), len(twin.calls)) == ("paused", 1, 2)


def test_a_pause_that_begins_during_a_turn_holds(connect):
    connect(function=lambda **kwargs: pausing.pause("second", ADA))
    second = connect(dispatch_uid="second")
    assert (send().reason, second.calls) == ("paused", [])


def test_a_resume_during_a_turn_is_not_missed(connect):
    first = connect(dispatch_uid="first")
    connect(function=lambda **kwargs: pausing.resume("first", ADA))
    pausing.pause("first", ADA)
    assert (send().status, len(first.calls)) == ("succeeded", 1)


def test_a_paused_burst_receiver_gets_everything_on_resume(connect):
    spy = connect("burst_settled", quiet=0, dispatch_uid="build")
    send(uid="a")
    pausing.pause("build", ADA)
    send(uid="b")
    work()
    assert spy.calls == []
    pausing.resume("build", ADA)
    work()
    assert [event.uid for call in spy.calls for event in call["events"]] == ["a", "b"]


def test_a_discarded_delivery_frees_its_line_and_can_be_retried(connect):
    spy, alarm = connect(errors=[RetryAfter(9000)]), connect("delivery_failed")
    first, second, third = (send(version=version) for version in (1, 2, 3))
    assert waits.waits_for([first.pk, second.pk, third.pk]) == {
        second.pk: first.pk,
        third.pk: first.pk,
    }
    assert discard(first, second) == (2, [third.pk])
    work()
    assert (statuses(), alarm.calls) == (["discarded", "discarded", "succeeded"], [])
    assert discard(first, third).count == 0
    assert (first.retry(), first.status, spy.seen("version")) == (True, "succeeded", [1, 3, 1])


def test_a_discard_during_the_next_ones_turn_is_not_missed(connect):
    spy = connect(errors=[RetryAfter(9000)])
    first = send(version=1)
    connect(function=lambda **kwargs: discard(first))
    send(version=2)
    assert (statuses(), spy.seen("version")) == (["discarded", "succeeded"], [1, 2])


def test_one_receivers_call_can_be_discarded(connect, advance):
    dropped = connect(errors=[ValueError()], dispatch_uid="dropped")
    kept, row = connect(errors=[ValueError()]), send()
    assert [discard(row, receiver=name).count for name in ("other", "dropped")] == [0, 1]
    advance(61)
    work()
    assert (fresh(row).status, len(dropped.calls), len(kept.calls)) == ("discarded", 1, 2)


def test_a_delivery_can_be_discarded_before_its_first_turn(configure, connect):
    configure(RUNNER="worker")
    spy, row = connect(), send()
    discard(row)
    work()
    assert (statuses(), spy.calls) == (["discarded"], [])
    assert (row.retry(), row.status) == (True, "succeeded")


def test_discarding_a_running_delivery_shuts_its_holder_out(connect):
    connect(function=lambda delivery, **kwargs: discard(delivery))
    row = send()
    assert (row.status, row.held_resource, outcomes(row)) == ("discarded", None, [["discarded"]])


def test_discarding_a_bursts_deliveries_lets_the_next_burst_run(connect):
    spy = connect("burst_settled", errors=[RetryAfter(9000)], quiet=0)
    first = send(uid="a")
    work()
    send(uid="b")
    work()
    discard(first)
    work()
    assert (statuses(), Burst.objects.earliest("pk").status) == (
        ["discarded", "succeeded"],
        "discarded",
    )
    first.retry()
    work()
    assert [[e.uid for e in call["events"]] for call in spy.calls[1:]] == [["b"], ["a"]]
    assert statuses() == ["succeeded"] * 2


def test_a_copy_from_contentstack_does_not_revive_a_discarded_call(connect):
    dropped = connect(errors=[DoNotRetry()], dispatch_uid="dropped")
    kept, row = connect(errors=[DoNotRetry()]), send()
    discard(row, receiver="dropped")
    send()
    assert (len(dropped.calls), len(kept.calls)) == (1, 2)


def test_a_new_receiver_is_run_over_old_deliveries_and_no_other_is(connect):
    unhandled = send(uid="a")
    mailer = connect(errors=[None, DoNotRetry()], dispatch_uid="mail")
    send(uid="b"), send(uid="c"), send(uid="d", locale="fr"), send("asset_published")
    index = connect(locale="en-us", dispatch_uid="index")
    assert [run_again("index"), run_again("index")] == [3, 0]
    assert (index.seen("uid"), mailer.seen("uid")) == (["a", "b", "c"], ["b", "c", "d"])
    assert statuses() == ["succeeded", "succeeded", "failed", "succeeded", "unhandled"]
    assert run_again("index", Trigger.REPLAY) == 3
    assert (len(index.calls), len(mailer.calls), unhandled.attempts.count()) == (6, 3, 2)


def test_a_receiver_that_succeeded_under_1_0_0_is_not_run_again(connect):
    row = send()
    done = {"entry_published:mail": {"state": "succeeded", "tries": 1}}
    Delivery.objects.update(status="succeeded", progress={"receivers": done})
    mailer, index = connect(dispatch_uid="mail"), connect(dispatch_uid="index")
    assert [run_again("mail"), run_again("index"), run_again("mail")] == [0, 1, 0]
    assert (mailer.calls, len(index.calls), fresh(row).status) == ([], 1, "succeeded")


def test_retrying_one_receiver_leaves_anothers_burst_alone(connect):
    bursts = [
        connect("burst_settled", errors=[DoNotRetry()], quiet=0, dispatch_uid=n) for n in "ab"
    ]
    send()
    work()
    assert run_again("a") == 1
    assert ([len(spy.calls) for spy in bursts], statuses()) == ([2, 1], ["failed"])


def test_a_failed_call_can_be_retried_while_another_receiver_is_paused(connect):
    mailer = connect(errors=[DoNotRetry()], dispatch_uid="mail")
    connect(dispatch_uid="index")
    command("pause", "index")
    assert (send().retry(), len(mailer.calls)) == (True, 2)


def test_running_one_receiver_does_not_announce_anothers_failure_again(connect):
    connect(errors=[DoNotRetry()])
    alarm, row = connect("delivery_failed"), send()
    connect(dispatch_uid="index")
    command("retry", row.pk, "--receiver", "index")
    assert len(alarm.calls) == 1


def test_a_failure_is_announced_when_the_last_open_call_is_discarded(connect):
    connect(errors=[DoNotRetry()]), connect(errors=[ValueError()], dispatch_uid="index")
    alarm, row = connect("delivery_failed"), send()
    command("discard", row.pk, "--receiver", "index", "--no-input")
    assert (statuses(), len(alarm.calls)) == (["failed"], 1)


def test_a_partly_discarded_delivery_can_be_taken_out_of_its_burst(connect):
    connect(errors=[DoNotRetry()], dispatch_uid="index")
    connect("burst_settled", errors=[RetryAfter(9000)], quiet=0)
    row = send()
    work()
    command("discard", row.pk, "--receiver", "index", "--no-input")
    assert "Discarded: 1" in command("discard", row.pk, "--no-input")


def test_a_receiver_of_a_notice_cannot_be_paused(connect):
    connect("delivery_failed", dispatch_uid="alarm")
    with pytest.raises(CommandError, match="delivery_failed is sent on the spot"):
        command("pause", "alarm")
