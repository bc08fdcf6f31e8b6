"""A time limit gives a call a thread of its own, which changes nothing that the call sees."""

import signal
import sys
import threading

import pytest
from django.core.cache import caches
from django.db import connection, connections, transaction

from cs_webhooks.processing.host import threads
from cs_webhooks.processing.run import time_limit
from tests.app.models import Effect
from tests.calling import test_context as context
from tests.support.running import fresh, outcomes, wait_for, work
from tests.support.sending import send

pytestmark = pytest.mark.django_db(transaction=True)


@pytest.fixture(autouse=True)
def _timeout(configure):
    configure(TIMEOUT=30)


def test_a_call_sees_what_it_would_without_a_limit(connect, configure, monkeypatch):
    seen = []
    connect(function=lambda **kwargs: seen.append(context.read_state()))
    # A router may go by either of these.
    monkeypatch.setattr(context.thread_local, "user", "ada", raising=False)
    monkeypatch.setattr(context.asgiref_local, "user", "ada", raising=False)
    token = context.variable.set("tenant")
    send(uid="a")
    configure()
    send(uid="b")
    context.variable.reset(token)
    assert seen[0] == seen[1]


@pytest.mark.parametrize(
    "first",
    [
        context.change_state,
        context.change_state_from_a_coroutine,
        lambda **kwargs: transaction.on_commit(context.change_state),
    ],
    ids=["plain", "async", "on_commit"],
)
def test_what_a_call_sets_reaches_neither_the_next_call_nor_the_caller(connect, first):
    clean = context.read_state()
    seen = []
    connect(function=first, atomic=connection.vendor != "sqlite")
    connect(function=lambda **kwargs: seen.append(context.read_state()))
    send()
    assert seen == [clean]
    assert context.read_state() == clean


def test_calls_share_a_cache_connection_but_not_with_an_abandoned_call(connect, hang, settings):
    settings.CACHES = {"default": {"BACKEND": "django.core.cache.backends.locmem.LocMemCache"}}
    callers = caches["default"]
    used = []

    def purge(event, **kwargs):
        used.append(caches["default"])
        hang(event)

    connect(function=purge, timeout=0.15)
    for uid in ("a", "stuck", "b"):
        send(uid=uid)
    assert used[0] is used[1]
    assert used[1] not in (used[2], callers)


def test_a_call_that_makes_no_query_opens_no_connection(connect, monkeypatch):
    monkeypatch.setattr(time_limit, "helper_threads", type(threads.helper_threads)())
    opened = []
    connect(function=lambda **kwargs: opened.append(connection.connection))
    send()
    assert opened == [None]


def test_a_series_of_calls_shares_a_thread_which_then_ends_with_its_connection(
    connect, monkeypatch
):
    monkeypatch.setattr(threads, "KEEP_CONNECTIONS_SECONDS", 0.5)
    used = set()

    def query(**kwargs):
        Effect.objects.exists()
        used.add((threading.current_thread(), connections["default"]))

    for number in range(5):
        connect(function=query, dispatch_uid=f"query{number}")
    send()
    [(thread, its_connection)] = used
    wait_for(lambda: not thread.is_alive(), 10)
    assert its_connection.connection is None


@pytest.mark.skipif(sys.platform == "win32", reason="Needs POSIX signals.")
def test_the_hosts_exit_ends_the_wait_and_the_other_calls_keep_their_tries(
    connect, configure, hang
):
    configure(TIMEOUT=30, RUNNER="worker")
    has_struck = threading.Event()

    def exit_once(number, frame):
        if not has_struck.is_set():
            has_struck.set()
            sys.exit(1)

    def outlast_the_host(**kwargs):
        # Python overlooks a signal that comes just as its main thread begins to wait.
        while not has_struck.wait(0.05):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
        hang.wait_for_the_service()

    connect(function=outlast_the_host)
    healthy = connect()
    row = send()
    before = signal.signal(signal.SIGUSR1, exit_once)
    try:
        with pytest.raises(SystemExit):
            work()
    finally:
        hang.release()
        signal.signal(signal.SIGUSR1, before)
    assert (healthy.calls, outcomes(row), fresh(row).held_resource) == ([], [["failed"]], None)
