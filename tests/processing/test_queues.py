"""Each receiver has its own queue: none waits for another's backlog, and a backlog costs little."""

import time
from contextlib import suppress
from datetime import timedelta
from itertools import count

import pytest
import time_machine
from django.db import DatabaseError, connection, transaction
from django.db.backends.signals import connection_created
from django.utils import timezone

from cs_webhooks import testing
from cs_webhooks.models import Call, Delivery
from cs_webhooks.processing.dispatch.here import finish, run_queues
from tests.support.counting import count_changed_rows, count_reads
from tests.support.databases import needs_a_server
from tests.support.running import command, fresh, statuses, wait_for, work
from tests.support.sending import body_of, post, send

pytestmark = pytest.mark.django_db

BACKLOG = 120


@pytest.fixture(autouse=True)
def _only_a_worker_runs(configure):
    configure(RUNNER="worker")


class Slow:
    """A receiver whose first calls are slow, and that does `meanwhile` during its third."""

    def __init__(self):
        self.count, self.meanwhile = 0, lambda: None

    def __call__(self, **kwargs):
        self.count += 1
        if self.count <= 4:
            time.sleep(0.25)
        if self.count == 3:
            self.meanwhile()


@pytest.fixture
def slow(connect):
    """A paused receiver, for which a backlog waits."""
    slow = connect(function=Slow(), dispatch_uid="slow")
    command("pause", "slow")
    for number in range(BACKLOG):
        send(uid=f"e{number}")
    work()
    return slow


@pytest.mark.slow
def test_a_new_event_does_not_wait_for_a_resumed_backlog(slow, connect):
    slow_calls_before = []
    connect("entry_updated", lambda **kwargs: slow_calls_before.append(slow.count))
    slow.meanwhile = lambda: send("entry_updated", uid="new")
    command("resume", "slow")
    work()
    assert statuses() == ["succeeded"] * (BACKLOG + 1)
    # The call that is running ends, and at most one more has its turn.
    assert slow_calls_before[0] <= 4


@pytest.mark.slow
def test_another_receivers_retry_does_not_wait_for_a_resumed_backlog(slow, connect, advance):
    def fail_once(**kwargs):
        slow_calls_before.append(slow.count)
        if len(slow_calls_before) == 1:
            raise ConnectionError

    slow_calls_before = []
    connect("entry_updated", fail_once, retry_delays=[200])
    send("entry_updated", uid="other")
    work()
    slow.meanwhile = lambda: advance(201)
    command("resume", "slow")
    work()
    assert statuses() == ["succeeded"] * (BACKLOG + 1)
    assert slow_calls_before[1] <= 4


@pytest.mark.slow
@pytest.mark.parametrize("gate", ["pause", "outage"])
def test_opening_a_gate_writes_as_many_rows_for_a_long_queue_as_for_a_short_one(connect, gate):
    def count_rows_written(size):
        if gate == "pause":
            command("pause", "index")
        else:
            index.errors.append(ConnectionError())
        rows = [send(uid=f"e{size}-{number}") for number in range(size)]
        work()
        assert fresh(rows[-1]).reason == ("paused" if gate == "pause" else "receiver_down")
        # A manual retry is a probe, and its success ends the outage.
        open_gate = (lambda: command("resume", "index")) if gate == "pause" else rows[0].retry
        written = count_changed_rows(open_gate)
        work()
        assert set(statuses()) == {"succeeded"}
        return written

    index = connect(dispatch_uid="index", outage_after=1)
    assert count_rows_written(5) == count_rows_written(40)


@pytest.fixture
def deadlocks():
    """The deadlocks of the connections that are opened during the test, retried or not."""

    def watch(execute, *arguments):
        try:
            return execute(*arguments)
        except DatabaseError as error:
            if "deadlock" in str(error).lower():
                found.append(arguments[0])
            raise

    def add_watcher(connection, **kwargs):
        if watch not in connection.execute_wrappers:
            connection.execute_wrappers.append(watch)

    found = []
    connection_created.connect(add_watcher)
    yield found
    connection_created.disconnect(add_watcher)
    with suppress(ValueError):
        connection.execute_wrappers.remove(watch)


@pytest.mark.heavy
@pytest.mark.django_db(transaction=True)
def test_latest_only_with_a_limit_does_not_deadlock_with_other_limits(connect, deadlocks, caplog):
    def work_until_the_end():
        command("worker", "--once", "--threads=6")
        return deadlocks or set(statuses()) <= {"succeeded", "skipped"}

    needs_a_server()
    latest = connect(dispatch_uid="latest", latest_only=True, concurrency=1)
    others = [connect(dispatch_uid=f"other{number}", concurrency=1) for number in range(3)]
    for version in range(5):
        for number in range(12):
            send(uid=f"e{number}", version=version)
    wait_for(work_until_the_end)
    assert deadlocks == []
    # On PostgreSQL, the limit on waiting for a lock ends a deadlock before the server detects it.
    assert "database is unavailable" not in caplog.text
    assert [len(other.calls) for other in others] == [60] * 3
    assert latest.seen("version").count(4) == 12


class Interleaving:
    """Does `action` before one of the statements that run outside a transaction."""

    def __init__(self, statement_number, action):
        self.statements_left, self.action = statement_number, action

    def __call__(self, execute, *arguments):
        if not connection.in_atomic_block:
            self.statements_left -= 1
            if self.statements_left == 0:
                self.action()
        return execute(*arguments)


@pytest.mark.heavy
@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("gate", ["pause", "outage"])
def test_a_job_that_runs_while_its_gate_opens_keeps_its_other_waits(connect, advance, gate):
    """Another worker runs the job for a short delay, at each moment of the opening in turn."""

    def run_another_worker():
        advance(101)
        work()

    index = connect("entry_published entry_updated", dispatch_uid="index", outage_after=1)
    connect(dispatch_uid="soon", delay=100)
    late = connect(dispatch_uid="late", delay=3600)
    for number in count(1):
        if gate == "pause":
            command("pause", "index")
        else:
            index.errors.append(ConnectionError())
        probe, row = send("entry_updated", uid=f"probe{number}"), send(uid=f"e{number}")
        work()
        interleaving = Interleaving(number, run_another_worker)
        with connection.execute_wrapper(interleaving):
            if gate == "pause":
                command("resume", "index")
            else:
                probe.retry()
            work()
        work()
        assert late.calls == [], f"The other worker ran before statement {number}."
        assert row.calls.get(receiver="index").state == "succeeded"
        if interleaving.statements_left > 0:
            break
        Delivery.objects.all().delete()


@pytest.mark.heavy
def test_a_failed_retry_reads_as_much_before_a_long_line_as_before_a_short_one(connect, advance):
    def count_reads_of_a_retry(length):
        with transaction.atomic():
            for version in range(1 + length):
                send(uid=f"e{length}", version=version)
                work()
            advance(100_001)
            tries = len(index.calls)
            reads = count_reads(work)
            assert len(index.calls) == tries + 1
            assert Call.objects.filter(state="waiting").count() == length
            transaction.set_rollback(True)
        return reads

    index = connect(errors=[ValueError()] * 4, retry_delays=[100_000] * 2)
    short, long = count_reads_of_a_retry(20), count_reads_of_a_retry(200)
    assert long <= short * 1.1


@pytest.mark.parametrize("first", ["entry_published", "entry_unpublished"])
@pytest.mark.parametrize("second", ["entry_published", "entry_unpublished"])
def test_a_limit_covers_all_of_a_functions_connections(connect, first, second):
    def sync(event, **kwargs):
        steps.append(f"start {event.uid}")
        if event.uid == "a":
            send(second, uid="b")
            work()
        steps.append(f"end {event.uid}")

    steps = []
    connect("entry_published", sync, concurrency=1)
    connect("entry_unpublished", sync)
    send(first, uid="a")
    work()
    testing.advance(0)
    assert steps == ["start a", "end a", "start b", "end b"]


def test_a_success_does_not_end_the_outage_of_a_name_in_another_case(connect):
    connect(dispatch_uid="sync", errors=[ConnectionError()] * 50, outage_after=1)
    healthy = connect(dispatch_uid="Sync", outage_after=1)
    alerts = connect("receiver_down receiver_recovered")
    for uid in "abc":
        send(uid=uid)
        testing.advance(30)
    assert [(call["signal"].name, call["name"]) for call in alerts.calls] == [
        ("receiver_down", "sync")
    ]
    assert healthy.seen("uid") == ["a", "b", "c"]


def test_a_running_call_does_not_fill_the_limit_of_a_name_in_another_case(connect):
    def sync(**kwargs):
        send("entry_updated", uid="b")
        work()
        seen_meanwhile.extend(other.seen("uid"))

    seen_meanwhile = []
    connect(function=sync, dispatch_uid="sync", concurrency=1)
    other = connect("entry_updated", dispatch_uid="Sync", concurrency=1)
    send(uid="a")
    work()
    assert seen_meanwhile == ["b"]


def test_a_poll_finds_an_open_queue_late_in_a_millisecond(connect):
    """SQLite rounds a time that is cast to the nearest millisecond, which may be yet to come."""
    spy = connect(batch_size=2, batch_wait=0)
    with time_machine.travel(timezone.now().replace(microsecond=900), tick=False):
        send()
        work()
    assert len(spy.calls) == 1


def test_a_duplicate_that_is_planned_first_does_not_cost_a_queued_call_its_turn(connect):
    spy = connect(latest_only=True, batch_size=2, batch_wait=30)
    body = body_of("entry_published")
    post(body)
    work()
    with time_machine.travel(timezone.now() + timedelta(seconds=40)):
        post(body)
        finish(run_queues())
    assert (statuses(), len(spy.calls)) == (["succeeded", "duplicate"], 1)


def test_a_batch_plans_the_later_deliveries_that_its_calls_wait_for(connect):
    spy = connect(latest_only=True, batch_size=3, batch_wait=30)
    send(uid="a", version=1), send(uid="b", version=1)
    work()
    with time_machine.travel(timezone.now() + timedelta(seconds=40)):
        send(uid="a", version=2), send(uid="b", version=2)
        finish(run_queues())
    assert (statuses()[0], spy.calls) == ("skipped", [])
