import asyncio
import time
from contextlib import suppress

import pytest
from django.db import Error, connection, transaction
from django.utils.http import http_date

from cs_webhooks import signals
from cs_webhooks.exceptions import DoNotRetry, RetryAfter
from cs_webhooks.models import Attempt, AuditRecord, Delivery
from cs_webhooks.testing import advance
from tests.app.models import Effect
from tests.support.running import fresh, outcomes, work
from tests.support.sending import send

pytestmark = pytest.mark.django_db


@pytest.mark.parametrize("error", [ValueError("boom"), SystemExit(3), asyncio.CancelledError()])
def test_an_error_is_stored_and_logged_and_stops_no_other_receiver(connect, caplog, error):
    connect(errors=[error])
    other = connect()
    row = send()
    assert (row.status, outcomes(row), len(other.calls)) == (
        "retrying",
        [["failed", "succeeded"]],
        1,
    )
    failure = row.attempts.get().results[0]
    assert type(error).__name__ in failure["traceback"]
    assert "conftest.py" in failure["traceback"]
    assert "attempts.py" not in failure["traceback"]
    assert failure["duration"] > 0
    assert [record.exc_info[1] for record in caplog.records if record.exc_info] == [error]


def test_retries_follow_the_delays_and_then_fail_for_good(configure, connect, advance):
    configure(RETRY_DELAYS=[10, 100])
    bad, good, alarm = connect(errors=[ValueError()] * 9), connect(), connect("delivery_failed")
    row = send()
    for seconds, calls in ((9, 1), (2, 2), (98, 2), (3, 3), (9999, 3)):
        assert len(alarm.calls) == (len(bad.calls) == 3)
        advance(seconds)
        work()
        assert len(bad.calls) == calls
    row = fresh(row)
    assert (row.status, row.attempt_count, row.next_attempt_at) == ("failed", 3, None)
    assert [attempt.trigger for attempt in row.attempts.all()] == [
        "received",
        "schedule",
        "schedule",
    ]
    assert (len(good.calls), [call["delivery"] for call in alarm.calls]) == (1, [row])


def test_each_receiver_keeps_its_own_schedule(connect, advance):
    limited, ordinary = connect(errors=[RetryAfter("600")]), connect(errors=[ValueError()])
    row = send()
    advance(61)
    work()
    assert (len(limited.calls), len(ordinary.calls), fresh(row).status) == (1, 2, "retrying")
    advance(540)
    work()
    assert (len(limited.calls), len(ordinary.calls), fresh(row).status) == (2, 2, "succeeded")


@pytest.mark.parametrize("seconds", [-1, float("nan"), float("inf"), "Tuesday"])
def test_retry_after_refuses_a_time_that_cannot_be_kept(seconds):
    with pytest.raises(ValueError, match=r"RetryAfter takes|could not convert"):
        RetryAfter(seconds)


def test_bringing_the_next_attempt_forward_runs_it(connect):
    connect(errors=[ValueError()])
    row = send()
    type(row).objects.update(next_attempt_at=row.received_at)
    work()
    assert fresh(row).status == "succeeded"


def test_do_not_retry_fails_at_once(connect):
    connect(errors=[DoNotRetry()])
    alarm = connect("delivery_failed", errors=[ValueError()])
    assert (send().status, len(alarm.calls)) == ("failed", 1)


def test_a_receiver_that_has_gone_does_not_turn_into_a_success(configure, connect, advance):
    configure(RETRY_DELAYS=[60])
    gone, stays = connect(errors=[ValueError()], dispatch_uid="gone"), connect()
    row = send()
    signals.entry_published.disconnect(gone, dispatch_uid="gone")
    advance(61)
    work()
    row.retry()
    assert (row.status, row.reason) == ("failed", "receiver_missing")
    assert outcomes(row)[1:] == [["missing"], ["missing"]]
    assert "no longer connected" in row.attempts.last().results[0]["traceback"]
    row.replay()
    assert (row.status, len(stays.calls)) == ("succeeded", 2)


def test_a_scheduled_retry_leaves_out_a_new_receiver(connect, advance):
    connect(errors=[ValueError()])
    row = send()
    newcomer = connect()
    advance(61)
    work()
    assert (fresh(row).status, newcomer.calls) == ("succeeded", [])


def test_retry_skips_receivers_that_succeeded_and_replay_does_not(connect, member):
    bad, good, user = connect(errors=[DoNotRetry()]), connect(), member()
    row = send()
    assert (row.retry(user), row.status, len(bad.calls), len(good.calls)) == (
        True,
        "succeeded",
        2,
        1,
    )
    assert (row.retry(user), len(bad.calls)) == (False, 2)
    assert (row.replay(user), len(bad.calls), len(good.calls)) == (True, 3, 2)
    started_by = [(attempt.trigger, attempt.user) for attempt in row.attempts.all()]
    assert started_by == [("received", None), ("retry", user), ("replay", user)]
    user.delete()
    assert [a.username for a in row.attempts.all()] == ["", "ada@example.com", "ada@example.com"]
    records = AuditRecord.objects.order_by("pk").values_list("action", "username")
    assert list(records) == [("retry", "ada@example.com"), ("replay", "ada@example.com")]


def test_retry_gives_a_failed_receiver_one_more_try(configure, connect):
    configure(RETRY_DELAYS=[])
    connect(errors=[ValueError()] * 2)
    row = send()
    row.retry()
    assert (row.status, row.attempt_count) == ("failed", 2)


def test_retry_runs_an_unhandled_or_a_waiting_delivery(configure, connect):
    unhandled = send(uid="a")
    configure(RUNNER="worker")
    pending, spy = send(uid="b"), connect()
    assert (unhandled.retry(), pending.retry(), spy.seen("uid")) == (True, True, ["a", "b"])


def test_an_attempt_cannot_be_changed(connect):
    connect()
    send()
    with pytest.raises(TypeError, match="append-only"):
        Attempt.objects.get().save()


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize(("atomic", "effects"), [(True, 1), (False, 2)])
def test_only_an_atomic_receivers_writes_happen_exactly_once(connect, atomic, effects):
    def write(delivery, **kwargs):
        assert connection.in_atomic_block is atomic
        Effect.objects.create()
        assert delivery.attempt_count > 1

    connect(function=write, atomic=atomic)
    row = send()
    row.retry()
    assert (row.status, Effect.objects.count()) == ("succeeded", effects)


@pytest.mark.django_db(transaction=True)
def test_an_error_after_the_commit_does_not_run_an_atomic_receiver_again(connect, caplog):
    def write(**kwargs):
        Effect.objects.create()
        transaction.on_commit(lambda: 1 / 0)

    connect(function=write, atomic=True)
    assert (send().status, Effect.objects.count()) == ("succeeded", 1)
    assert "ZeroDivisionError" in caplog.text


@pytest.mark.parametrize("atomic", [False, True])
def test_a_failed_query_in_a_receiver_breaks_nothing_else(connect, atomic):
    connect(function=lambda **kwargs: Effect.objects.create(uid=None), atomic=atomic)
    connect()
    assert outcomes(send()) == [["failed", "succeeded"]]


@pytest.mark.django_db(transaction=True)
def test_a_result_is_written_although_the_connection_was_lost_meanwhile(connect):
    if connection.vendor == "sqlite":
        pytest.skip("SQLite has no connection to lose.")
    own_session = "SELECT pg_terminate_backend(pg_backend_pid())"

    def lose_connection(**kwargs):
        with suppress(Error), connection.cursor() as cursor:
            cursor.execute("KILL CONNECTION_ID()" if connection.vendor == "mysql" else own_session)

    connect(function=lose_connection)
    assert send().status == "succeeded"


@pytest.mark.django_db(transaction=True)
def test_the_whole_job_takes_a_fixed_number_of_statements(connect):
    connect()
    send(uid="warm-up")
    statements = []

    def count(execute, sql, params, many, context):
        statements.append(sql.lstrip("(").split()[0])
        return execute(sql, params, many, context)

    with connection.execute_wrapper(count):
        send()
    # Store, claim, finish. The rest are reads, or MariaDB's limits on waiting.
    writes = (
        "WITH WITH" if connection.vendor == "postgresql" else "UPDATE INSERT UPDATE INSERT UPDATE"
    )
    others = ("BEGIN", "SELECT", "SET")
    assert [word for word in statements if word not in others] == f"INSERT {writes}".split()
    assert statements.count("SELECT") <= 6


@pytest.mark.django_db(transaction=True)
def test_a_success_is_recorded_once_however_often_the_next_receiver_crashes(connect):
    deaths = [KeyboardInterrupt(), KeyboardInterrupt()]

    def die_twice(**kwargs):
        if deaths:
            raise deaths.pop()

    connect()
    connect(function=die_twice)
    with pytest.raises(KeyboardInterrupt):
        send()
    with pytest.raises(KeyboardInterrupt):
        advance(301)
    advance(301)
    assert outcomes(Delivery.objects.get()) == [
        ["succeeded", "crashed"],
        ["crashed"],
        ["succeeded"],
    ]


def test_retry_after_takes_the_date_of_a_retry_after_header():
    assert RetryAfter(http_date(time.time() + 600)).seconds == pytest.approx(600, abs=30)
    assert RetryAfter(time.asctime(time.gmtime(time.time() + 600))).seconds > 570
    assert RetryAfter("Sun, 06 Nov 1994 08:49:37 GMT").seconds == 0
