"""An `atomic` call that times out commits nothing, and keeps no lock."""

import asyncio
import time

import pytest
from django.db import connection, transaction

from cs_webhooks.processing.host.lost_threads import lost_threads
from cs_webhooks.testing import advance
from tests.app.models import Effect
from tests.support.databases import needs_a_server
from tests.support.running import outcomes, statuses, wait_for
from tests.support.sending import send

pytestmark = pytest.mark.django_db(transaction=True)

# The receiver has to connect and write within this time.
LIMIT = 0.5
SLEEP = "SELECT pg_sleep(30)" if connection.vendor == "postgresql" else "SELECT SLEEP(30)"


@pytest.fixture
def page():
    needs_a_server()
    return Effect.objects.create(uid="page")


def add_a_version():
    page = Effect.objects.select_for_update().get(uid="page")
    page.version += 1
    page.save()


def read_version():
    """This waits for the row's lock."""
    with transaction.atomic():
        return Effect.objects.select_for_update().get(uid="page").version


def test_a_call_that_hangs_in_python_is_rolled_back_and_its_retry_commits_once(connect, hang, page):
    def update(**kwargs):
        add_a_version()
        hang.wait_for_the_service()
        Effect.objects.create(uid="afterwards")

    connect(function=update, atomic=True, timeout=LIMIT)
    row = send()
    assert (row.calls.get().error_type, read_version()) == ("TimedOut", 0)
    assert lost_threads
    hang.release()
    assert (Effect.objects.count(), read_version()) == (1, 0)
    advance(60)
    assert (statuses(), Effect.objects.count(), read_version()) == (["succeeded"], 2, 1)


def test_a_call_that_hangs_in_sql_is_ended(connect, page):
    def update(**kwargs):
        add_a_version()
        with connection.cursor() as cursor:
            cursor.execute(SLEEP)

    connect(function=update, atomic=True, timeout=LIMIT)
    call = send().calls.get()
    assert (call.error_type, read_version()) == ("TimedOut", 0)
    assert call.error_place.endswith("in update")
    wait_for(lambda: not lost_threads, 10)


def test_an_async_call_is_cancelled_and_rolled_back(connect, page):
    async def update(**kwargs):
        await Effect.objects.aupdate(version=1)
        await asyncio.sleep(30)

    connect(function=update, atomic=True, timeout=LIMIT)
    assert (send().calls.get().error_type, read_version(), lost_threads) == ("TimedOut", 0, [])


def test_a_call_commits_nothing_even_if_its_session_cannot_be_ended(
    connect, hang, page, monkeypatch
):
    monkeypatch.setattr("cs_webhooks.processing.run.time_limit._end_session", lambda pid: None)

    def update(**kwargs):
        add_a_version()
        hang.wait_for_the_service()

    connect(function=update, atomic=True, timeout=LIMIT)
    row = send()
    hang.release()
    assert (outcomes(row), read_version()) == ([["failed"]], 0)


def test_the_session_is_ended_although_the_waiting_threads_connection_was_cut(connect, hang, page):
    own_id = "pg_backend_pid()" if connection.vendor == "postgresql" else "CONNECTION_ID()"
    end = "SELECT pg_terminate_backend(%s)" if connection.vendor == "postgresql" else "KILL %s"
    with connection.cursor() as cursor:
        cursor.execute(f"SELECT {own_id}")
        waiting_session = cursor.fetchone()

    def update(**kwargs):
        add_a_version()
        with connection.cursor() as cursor:
            cursor.execute(end, waiting_session)
        hang.wait_for_the_service()

    connect(function=update, atomic=True, timeout=LIMIT)
    send()
    assert read_version() == 0
    assert lost_threads


def test_a_call_that_hangs_in_on_commit_has_succeeded(connect, hang, page, caplog):
    def update(**kwargs):
        add_a_version()
        transaction.on_commit(hang.wait_for_the_service)

    connect(function=update, atomic=True, timeout=LIMIT)
    row = send()
    assert (outcomes(row), read_version()) == ([["succeeded"]], 1)
    assert "was committed" in caplog.text
    assert "in wait_for_the_service" in caplog.text


def test_a_batch_is_rolled_back_and_its_good_items_commit_once(connect, configure, hang, page):
    configure(RUNNER="worker")

    def update(events, **kwargs):
        for event in events:
            add_a_version()
            hang(event)

    connect(function=update, atomic=True, timeout=LIMIT, batch_size=3)
    for uid in ("a", "stuck", "b"):
        send(uid=uid)
    advance(3)
    hang.release()
    assert (statuses(), read_version()) == (["succeeded", "retrying", "succeeded"], 2)


@pytest.mark.skipif(connection.vendor != "sqlite", reason="The others can end a session.")
def test_on_sqlite_there_is_no_limit(connect, configure):
    configure(TIMEOUT=0.02)
    connect(function=lambda **kwargs: time.sleep(0.1), atomic=True)
    assert send().status == "succeeded"
