"""A call that runs for longer than its `timeout` has failed, and holds up nothing."""

import asyncio
import logging
import threading
import time

import pytest
from asgiref.sync import sync_to_async
from django.db import connection

from cs_webhooks.models import Burst, Call, Gate, Process
from cs_webhooks.processing.host import lost_threads, peers
from cs_webhooks.testing import advance, deliver
from tests.support.running import fresh, outcomes, statuses, wait_for, work
from tests.support.sending import send

pytestmark = pytest.mark.django_db(transaction=True)

LIMIT = 0.15


def read_traceback(job):
    return job.attempts.first().results[0]["traceback"]


def list_messages(caplog, level):
    return [each.getMessage() for each in caplog.records if each.levelno == level]


def test_the_try_fails_with_the_stack_and_the_other_receivers_go_on(connect, hang, caplog):
    connect(function=hang, timeout=LIMIT)
    other = connect()
    row = send(uid="stuck")
    assert (row.status, row.held_resource) == ("retrying", None)
    assert (outcomes(row), other.seen("uid")) == ([["failed", "succeeded"]], ["stuck"])
    call = row.calls.get(number=0)
    assert (call.error_type, call.error_message) == ("TimedOut", "The call timed out after 0.15 s.")
    assert call.error_place.endswith("in wait_for_the_service")
    assert "assert self.released.wait(30)" in read_traceback(row)
    assert "cs_webhooks/processing" not in read_traceback(row).replace("\\", "/")
    assert "in wait_for_the_service" in caplog.text


def test_a_late_result_is_logged_and_ignored_and_the_call_is_retried(connect, hang, caplog):
    connect(function=hang, timeout=LIMIT, dispatch_uid="purge")
    row = send(uid="stuck")
    caplog.clear()
    hang.release()
    assert (hang.ended, fresh(row).status) == (["stuck"], "retrying")
    assert caplog.messages == [
        f"The abandoned call of purge on {row} has ended, and its result is ignored"
    ]
    assert not Gate.objects.filter(late_call__isnull=False).exists()
    advance(60)
    assert outcomes(row) == [["failed"], ["succeeded"]]


def test_the_setting_is_the_default_and_the_option_overrides_it(connect, configure, hang):
    configure(TIMEOUT=LIMIT)
    connect(function=hang)
    connect(function=lambda **kwargs: time.sleep(2 * LIMIT), timeout=30)
    assert outcomes(send(uid="stuck")) == [["failed", "succeeded"]]


def test_a_late_end_after_a_later_call_names_both_deliveries(connect, hang, caplog):
    def purge(event, **kwargs):
        if event.type == "entry_published":
            hang.wait_for_the_service()

    connect("entry_published entry_unpublished", purge, timeout=LIMIT, retry_delays=[])
    first, later = send(), send("entry_unpublished")
    assert statuses() == ["failed", "succeeded"]
    caplog.clear()
    hang.release()
    [error] = list_messages(caplog, logging.ERROR)
    assert f"on #{first.pk} ended after its call on #{later.pk} had started" in error
    late_call = Gate.objects.get(name__endswith="purge").late_call
    assert (late_call["job"], late_call["later_job"]) == (f"#{first.pk}", f"#{later.pk}")


def test_a_later_call_that_waits_or_is_for_another_entry_is_no_wrong_order(connect, hang, caplog):
    connect(function=hang, timeout=LIMIT)
    send(uid="stuck", version=1), send(uid="stuck", version=2), send(uid="other")
    caplog.clear()
    hang.release()
    assert list_messages(caplog, logging.ERROR) == []


def test_an_async_receiver_is_cancelled_before_the_next_call(connect):
    steps = []

    async def ask_the_service():
        await asyncio.Event().wait()

    async def purge(**kwargs):
        try:
            await ask_the_service()
        finally:
            steps.append("cleaned up")

    connect(function=purge, timeout=LIMIT)
    connect(function=lambda **kwargs: steps.append("next"))
    row = send()
    assert (steps, lost_threads.lost_threads) == (["cleaned up", "next"], [])
    assert row.calls.get(number=0).error_type == "TimedOut"
    assert "in ask_the_service" in read_traceback(row)


@pytest.mark.slow
def test_an_async_receiver_that_hangs_in_a_plain_function_is_abandoned(connect, hang):
    async def purge(**kwargs):
        await sync_to_async(hang.wait_for_the_service)()

    connect(function=purge, timeout=LIMIT)
    row = send()
    assert (row.status, len(lost_threads.lost_threads)) == ("retrying", 1)
    assert "in purge" in read_traceback(row)
    assert row.calls.get().error_place.endswith("in wait_for_the_service")


def test_a_burst_times_out_and_is_retried(connect, hang):
    sizes = []

    def rebuild(events, **kwargs):
        sizes.append(len(list(events)))
        hang.wait_for_the_service()

    connect("burst_settled", rebuild, quiet=5, timeout=2 * LIMIT)
    send(uid="a"), send(uid="b")
    advance(6)
    assert (statuses(), Burst.objects.get().calls.get().error_type) == (
        ["retrying"] * 2,
        "TimedOut",
    )
    hang.release()
    advance(60)
    assert (statuses(), sizes) == (["succeeded"] * 2, [2, 2])


def test_a_batch_that_times_out_goes_straight_to_single_items(connect, configure, hang):
    configure(RUNNER="worker")
    sizes = []

    def index(events, **kwargs):
        sizes.append(len(events))
        for event in events:
            hang(event)

    connect(function=index, batch_size=4, timeout=LIMIT)
    for uid in ("a", "stuck", "b", "c"):
        send(uid=uid)
    advance(3)
    assert sizes == [4, 1, 1, 1, 1]
    assert statuses() == ["succeeded", "retrying", "succeeded", "succeeded"]
    assert {call.tries for call in Call.objects.all()} == {1}


def test_the_concurrency_slot_is_free_again(connect, hang):
    connect(function=hang, timeout=LIMIT, concurrency=1)
    send(uid="stuck"), send(uid="next")
    assert statuses() == ["retrying", "succeeded"]


def test_timeouts_begin_an_outage_and_a_probe_that_times_out_uses_no_try(connect, hang):
    connect(function=hang, timeout=LIMIT, outage_after=2, retry_delays=[1000])
    alerts = connect("receiver_down receiver_recovered")
    send(uid="stuck1"), send(uid="stuck2")
    assert alerts.calls[0]["error"] == "TimedOut: The call timed out after 0.15 s."
    advance(6)
    assert (len(hang.started), {call.tries for call in Call.objects.all()}) == (3, {1})
    hang.release()
    # A late success says nothing of the service, because nobody has looked at it.
    assert len(alerts.calls) == 1
    advance(11)
    assert (statuses(), len(alerts.calls)) == (["succeeded"] * 2, 2)


def test_a_dependant_gets_no_late_result(connect, hang):
    answers, seen = ["late", "in time"], []

    def fetch(**kwargs):
        answer = answers.pop(0)
        hang.wait_for_the_service()
        return answer

    def publish(delivery, **kwargs):
        seen.append(delivery.get_result(fetch))

    connect(function=fetch, timeout=LIMIT)
    connect(function=publish, after=fetch)
    send()
    hang.release()
    work()
    assert seen == []
    advance(60)
    assert seen == ["in time"]


def test_too_many_abandoned_calls_stop_only_their_receiver_until_one_ends(
    connect, hang, monkeypatch
):
    monkeypatch.setattr(lost_threads, "MAX_ABANDONED_CALLS", 2)
    monkeypatch.setattr(peers, "_renewed", {})
    connect(function=hang, timeout=LIMIT, retry_delays=[], dispatch_uid="purge")
    other = connect(timeout=30)
    peers.announce("worker", 1)
    for uid in ("stuck1", "stuck2", "stuck3", "fine"):
        send(uid=uid)
    work()
    assert (hang.started, len(other.calls)) == (["stuck1", "stuck2"], 4)
    assert statuses() == ["failed", "failed", "pending", "pending"]
    assert Process.objects.get().lost_threads == [{"receiver": "purge", "cause": "timeout"}] * 2
    hang.release()
    wait_for(lambda: Process.objects.get().lost_threads == [])
    work()
    assert statuses() == ["failed", "failed", "succeeded", "succeeded"]


def test_a_list_of_lost_threads_that_changes_while_it_is_written_is_written_again(monkeypatch):
    monkeypatch.setattr(peers, "_renewed", {})
    peers.announce("worker", 1)

    def end_the_call(execute, *arguments):
        lost_threads.lost_threads.clear()
        return execute(*arguments)

    lost_threads.lost_threads.append({"receiver": "purge", "cause": "timeout"})
    with connection.execute_wrapper(end_the_call):
        peers.announce_lost_threads()
    assert Process.objects.get().lost_threads == []


def test_deliver_raises_the_error(connect, hang):
    connect(function=hang, timeout=LIMIT)
    with pytest.raises(Exception, match="timed out after"):
        deliver("entry_published", uid="stuck")


@pytest.mark.django_db
class TestInATestCase:
    def test_a_plain_function_sees_the_tests_rows_and_fails_once_it_has_returned(self, connect):
        seen = []

        def purge(**kwargs):
            seen.append((threading.current_thread(), Call.objects.count()))
            time.sleep(2 * LIMIT if len(seen) == 1 else 0)

        connect(function=purge, timeout=LIMIT)
        row = deliver("entry_published", raise_errors=False)
        assert row.calls.get().error_type == "TimedOut"
        assert "time.sleep(" in read_traceback(row)
        advance(60)
        assert (statuses(), seen) == (["succeeded"], [(threading.current_thread(), 1)] * 2)

    def test_an_async_receiver_is_cancelled(self, connect):
        async def purge(**kwargs):
            await asyncio.sleep(30)

        connect(function=purge, timeout=LIMIT)
        with pytest.raises(Exception, match="timed out after"):
            deliver("entry_published")

    def test_ctrl_c_after_the_limit_still_ends_the_test(self, connect):
        def purge(**kwargs):
            time.sleep(2 * LIMIT)
            raise KeyboardInterrupt

        connect(function=purge, timeout=LIMIT)
        with pytest.raises(KeyboardInterrupt):
            deliver("entry_published", raise_errors=False)
