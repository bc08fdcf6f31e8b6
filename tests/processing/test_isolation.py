"""One bad thing harms one delivery."""

import threading
import time
from contextlib import contextmanager, suppress
from uuid import uuid4

import pytest
from django.db import Error, connection, connections, transaction

from cs_webhooks.models import Delivery, transactions
from cs_webhooks.testing.factories import DeliveryFactory
from tests.app.models import Effect
from tests.support.databases import needs_a_server
from tests.support.running import command, fresh, outcomes, statuses, wait_for, work
from tests.support.sending import send

pytestmark = pytest.mark.django_db(transaction=True)


@pytest.fixture(autouse=True)
def _queued(configure):
    configure(RUNNER="worker", RETRY_DELAYS=[60])


def switch_off():
    transaction.set_autocommit(False)


def switch_off_and_write():
    switch_off()
    Effect.objects.create(uid="uncommitted")


def enter_atomic_and_write():
    transaction.atomic().__enter__()
    Effect.objects.create(uid="uncommitted")


@pytest.mark.parametrize(
    ("mischief", "status"),
    [
        (switch_off, "succeeded"),
        (switch_off_and_write, "retrying"),
        (enter_atomic_and_write, "retrying"),
    ],
)
def test_a_receiver_that_spoils_its_connection_harms_no_other_delivery(connect, mischief, status):
    def receive(event, **kwargs):
        mischief() if event.uid == "bad" else Effect.objects.create(uid=event.uid)

    connect(function=receive)
    bad, *_ = [send(uid=uid) for uid in ("bad", "a", "b")]
    work()
    connections.close_all()
    assert statuses() == [status, "succeeded", "succeeded"]
    assert sorted(Effect.objects.values_list("uid", flat=True)) == ["a", "b"]
    assert ("left a transaction open" in str(bad.attempts.get().results)) == (status == "retrying")


@contextmanager
def frozen_after_updating(row, **values):
    """Another session that has changed a row, and does not commit."""
    changed, thaw = threading.Event(), threading.Event()

    def freeze():
        with transaction.atomic():
            Delivery.objects.filter(pk=row.pk).update(**values)
            changed.set()
            thaw.wait(60)
            transaction.set_rollback(True)
        connections.close_all()

    thread = threading.Thread(target=freeze)
    thread.start()
    changed.wait(60)
    try:
        yield
    finally:
        thaw.set()
        thread.join()


@pytest.mark.parametrize("frozen", [0, 1])
def test_a_frozen_transaction_holds_up_only_its_own_resource(connect, frozen):
    needs_a_server()
    spy = connect()
    # On MariaDB, a resource that was held a moment ago can wait until the transaction is ended.
    stuck, free = uuid4().hex, uuid4().hex
    rows = [send(uid=stuck, version=1), send(uid=stuck, version=2), send(uid=free)]
    with frozen_after_updating(rows[frozen], held_resource=rows[0].resource):
        work()
        assert spy.seen("uid") == [free]
    work()
    assert (spy.seen("version"), statuses()) == ([1, 1, 2], ["succeeded"] * 3)


def test_the_database_ends_a_transaction_of_ours_that_has_frozen(monkeypatch):
    needs_a_server()
    monkeypatch.setattr(transactions, "_IDLE_SECONDS", 1)
    send()

    def freeze():
        with transactions.short_transaction():
            Delivery.objects.update(reason="uncommitted")
            time.sleep(2)

    with pytest.raises(Error):
        freeze()
    connection.close()
    assert Delivery.objects.get().reason == ""


def test_a_row_that_cannot_be_processed_holds_up_no_other(connect, advance):
    spy, alarm = connect(), connect("delivery_failed")
    broken, _, _ = send(uid="a", version=1), send(uid="a", version=2), send(uid="b")
    Delivery.objects.filter(pk=broken.pk).update(body=b"not JSON")
    work()
    assert statuses() == ["retrying", "pending", "succeeded"]
    advance(61)
    work()
    assert (statuses(), spy.seen("uid")) == (["failed", "succeeded", "succeeded"], ["b", "a"])
    assert (fresh(broken).attempt_count, len(alarm.calls)) == (2, 1)
    assert "not valid JSON" in broken.attempts.last().results[0]["traceback"]


def test_a_filter_that_raises_fails_only_its_own_receiver(connect, advance):
    connect(when=lambda event: 1 / 0)
    other, row = connect(), send()
    for _ in range(2):
        work()
        advance(61)
    assert (fresh(row).status, outcomes(row)) == ("failed", [["failed", "succeeded"], ["failed"]])
    assert (len(other.calls), row.calls.get(state="failed").error_type) == (1, "ZeroDivisionError")


@pytest.mark.parametrize(
    "damage", [{"progress": [1]}, {"progress": {"receivers": {"x": 1}}}, {"request": {"a": 1}}]
)
def test_a_damaged_row_fails_with_the_cause_and_can_be_retried(connect, damage):
    spy = connect()
    broken, _ = send(version=1), send(version=2)
    Delivery.objects.filter(pk=broken.pk).update(**damage)
    work()
    assert (statuses(), fresh(broken).reason) == (["failed", "succeeded"], "unreadable")
    assert "Error" in broken.attempts.get().results[0]["traceback"]
    broken.retry()
    assert (statuses(), spy.seen("version")) == (["succeeded"] * 2, [2, 1])


def test_other_threads_go_on_beside_a_hung_receiver(connect):
    released, others = threading.Event(), []

    def receive(event, **kwargs):
        released.wait(60) if event.uid == "hung" else others.append(event.uid)
        if len(others) == 20:
            released.set()

    connect(function=receive)
    DeliveryFactory(uid="hung", status="pending")
    DeliveryFactory.create_batch(20, status="pending")
    command("worker", "--once", "--threads=2")
    assert (released.is_set(), statuses()) == (True, ["succeeded"] * 21)
    wait_for(lambda: not [each for each in threading.enumerate() if each.name.startswith("cs-")])


@pytest.mark.parametrize(("deaths", "together"), [(1, True), (2, False)])
def test_deliveries_that_keep_dying_together_are_run_apart(
    configure, connect, advance, deaths, together
):
    configure(RUNNER="worker")
    meeting, met = threading.Barrier(2), []

    def receive(delivery, **kwargs):
        if delivery.attempt_count <= deaths:
            raise KeyboardInterrupt
        with suppress(threading.BrokenBarrierError):
            met.append(meeting.wait(60 if together else 0.5))

    connect(function=receive)
    send(uid="a"), send(uid="b")
    for _ in range(deaths):
        for _ in "ab":
            with pytest.raises(KeyboardInterrupt):
                work()
        advance(301)
    command("worker", "--once", "--threads=2")
    assert (statuses(), bool(met)) == (["succeeded"] * 2, together)
