"""Async receivers share one lasting event loop, and stop when their call is interrupted."""

import asyncio
import multiprocessing
import signal
import sys
import threading

import pytest
from asgiref.sync import async_to_sync, sync_to_async
from celery.exceptions import SoftTimeLimitExceeded
from django.core.handlers.asgi import ASGIHandler
from django.core.signals import request_started
from django.test import AsyncClient

from cs_webhooks import signals
from cs_webhooks.exceptions import DoNotRetry
from cs_webhooks.receivers.calling.event_loop import CouldNotStart
from tests.app.models import Effect
from tests.support.running import statuses
from tests.support.sending import URL, body_of, post, send, signed

pytestmark = pytest.mark.django_db
needs_posix = pytest.mark.skipif(sys.platform == "win32", reason="Needs signals and fork.")


@pytest.fixture
def call(connect):
    """Make one call of a function as a runner would, with no delivery."""

    def call(function):
        connect(function=function)
        return signals.entry_published.connected()[-1].call(sender=None)

    return call


async def get_loop(**kwargs):
    return asyncio.get_running_loop()


def test_all_async_calls_share_a_loop_that_stays_open(connect):
    loops = []

    async def note_loop(**kwargs):
        loops.append(asyncio.get_running_loop())

    connect("entry_published delivery_failed delivery_rejected", note_loop)
    connect(function=lambda **kwargs: async_to_sync(note_loop)())
    connect(errors=[DoNotRetry()])
    send()
    post(body_of(), headers={})
    body = body_of(uid="other")
    async_to_sync(AsyncClient().post)(URL, body, "application/json", headers=signed(body))
    assert len(loops) == 6
    assert set(loops) == {loops[0]}
    assert loops[0].is_running()


def test_the_callers_own_async_code_stays_off_the_shared_loop(call):
    async def come_back(**kwargs):
        await sync_to_async(int)()
        return asyncio.get_running_loop()

    assert call(come_back) is not async_to_sync(get_loop)()


def test_sync_to_async_comes_back_to_the_calling_thread(call):
    async def get_threads(**kwargs):
        in_a_task = asyncio.create_task(sync_to_async(threading.current_thread)())
        return {await in_a_task, await sync_to_async(threading.current_thread)()}

    assert call(get_threads) == {threading.current_thread()}


def test_the_loop_survives_a_task_that_exits(connect):
    async def leave():
        sys.exit(3)

    async def exit_in_a_task(**kwargs):
        await asyncio.create_task(leave())

    connect(function=exit_in_a_task, uid="exits")
    connect(function=get_loop, uid="next")
    send(uid="exits")
    send(uid="next")
    assert statuses() == ["retrying", "succeeded"]


def test_a_traceback_begins_at_the_async_receiver(connect):
    async def fail(**kwargs):
        raise ValueError

    connect(function=fail)
    traceback = send().attempts.get().results[0]["traceback"]
    assert traceback.splitlines()[1].endswith("in fail")


@needs_posix
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_gets_a_loop_of_its_own(call):
    parents_loop = call(get_loop)

    def exit_with_the_verdict():
        sys.exit(0 if call(get_loop) is not parents_loop else 1)

    child = multiprocessing.get_context("fork").Process(target=exit_with_the_verdict, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0


@pytest.fixture
def interrupt():
    """Raise an error in the main thread from a signal handler, as time limits do."""
    errors = []

    def raise_error(*args):
        raise errors.pop()

    def interrupt(error):
        errors.append(error)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)

    previous = signal.signal(signal.SIGUSR1, raise_error)
    yield interrupt
    signal.signal(signal.SIGUSR1, previous)


async def work_until_cancelled(name):
    try:
        await asyncio.sleep(60)
    finally:
        await asyncio.sleep(0.02)
        await Effect.objects.acreate(uid=name)


def cleaned_up():
    return sorted(Effect.objects.values_list("uid", flat=True))


@needs_posix
@pytest.mark.parametrize("error", [SoftTimeLimitExceeded, SystemExit, KeyboardInterrupt, OSError])
def test_an_interrupted_call_ends_only_after_its_coroutine_and_tasks(call, interrupt, error):
    tasks = []

    async def receive(**kwargs):
        tasks.append(asyncio.create_task(work_until_cancelled("task")))
        asyncio.get_running_loop().call_later(0.05, interrupt, error())
        await work_until_cancelled("receiver")

    with pytest.raises(error):
        call(receive)
    assert cleaned_up() == ["receiver", "task"]


@needs_posix
def test_a_time_limit_in_sync_code_ends_the_tasks_beside_it(call, interrupt):
    def block():
        interrupt(SoftTimeLimitExceeded())
        threading.Event().wait(60)

    async def receive(**kwargs):
        await asyncio.gather(work_until_cancelled("task"), sync_to_async(block)())

    with pytest.raises(SoftTimeLimitExceeded):
        call(receive)
    assert cleaned_up() == ["task"]


@needs_posix
def test_a_coroutine_that_ignores_one_cancellation_is_still_awaited(call, interrupt):
    async def receive(**kwargs):
        loop = asyncio.get_running_loop()
        loop.call_later(0.05, interrupt, SoftTimeLimitExceeded())
        try:
            await asyncio.sleep(60)
        except asyncio.CancelledError:
            loop.call_later(0.05, interrupt, SoftTimeLimitExceeded())
            await work_until_cancelled("receiver")

    with pytest.raises(SoftTimeLimitExceeded):
        call(receive)
    assert cleaned_up() == ["receiver"]


def test_a_clients_background_task_outlives_the_call_that_began_it(call):
    async def begin(**kwargs):
        return [asyncio.create_task(asyncio.sleep(60))]

    [task] = call(begin)
    assert not task.done()
    task.get_loop().call_soon_threadsafe(task.cancel)


@pytest.fixture
def server_loop(transactional_db, configure):
    """A loop in another thread, on which an ASGI request has begun."""
    configure(RUNNER="worker")
    loop = asyncio.new_event_loop()

    def serve():
        loop.run_forever()
        if getattr(loop, "cancels_at_exit", False):
            tasks = asyncio.all_tasks(loop)
            for task in tasks:
                task.cancel()
            loop.run_until_complete(asyncio.wait(tasks))
        loop.close()

    loop.thread = threading.Thread(target=serve, daemon=True)
    loop.thread.start()
    request = request_started.asend(ASGIHandler, scope={})
    asyncio.run_coroutine_threadsafe(request, loop).result(60)
    yield loop
    if loop.is_running():
        loop.call_soon_threadsafe(loop.stop)
    loop.thread.join(60)


def test_the_servers_loop_is_used_until_it_closes(call, server_loop):
    assert call(get_loop) is server_loop
    server_loop.call_soon_threadsafe(server_loop.stop)
    server_loop.thread.join(60)
    assert call(get_loop).is_running()


@pytest.mark.parametrize("cancels_at_exit", [True, False])
def test_a_call_that_the_servers_exit_cuts_off_is_no_failure(call, server_loop, cancels_at_exit):
    server_loop.cancels_at_exit = cancels_at_exit

    async def receive(**kwargs):
        server_loop.call_soon_threadsafe(server_loop.stop)
        await asyncio.sleep(5)

    with pytest.raises(CouldNotStart):
        call(receive)
