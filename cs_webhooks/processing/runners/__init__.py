"""A runner only says "look now", so a lost or repeated wake-up does no harm.

Views call `received`, `wake` and `aside`. Each returns what is left to do once the response has
been sent, which is nothing wherever there is a dispatcher.
"""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from math import inf
from typing import Any, Protocol

from django.core.handlers.asgi import ASGIHandler
from django.core.handlers.wsgi import WSGIHandler
from django.db import connections, transaction
from django.http import HttpRequest

from ...conf import get_config
from ...models import Delivery, database
from ..dispatcher import Dispatcher
from . import hosts, inline
from .hosts import web
from .outbox import outbox

logger = logging.getLogger("cs_webhooks")

Then = Callable[[], None] | None

# Marks a request that came through no server, with whether a transaction was open before it.
_DIRECT = "cs_webhooks.direct"
_PUBLISH_SECONDS = 2


class TaskQueue(Protocol):
    def runs_inline(self) -> bool: ...
    def enqueue(self, ids: Sequence[int]) -> None: ...


def task_queue() -> TaskQueue | None:
    """The runner's module, if it hands work to other processes."""
    if (name := get_config().runner) not in ("celery", "tasks"):
        return None
    queue: TaskQueue = import_module(f"{__name__}.{name}")
    return None if queue.runs_inline() else queue


def runs_in_the_web() -> bool:
    return get_config().runner != "worker" and task_queue() is None


def on_request(sender: Any, environ: Any = None, scope: Any = None, **_: Any) -> None:
    """Connected to `request_started`: a command, or a master that forks, never gets a thread."""
    if not (isinstance(sender, type) and issubclass(sender, WSGIHandler | ASGIHandler)):
        nested = any(each.in_atomic_block for each in connections.all(initialized_only=True))
        (environ or scope or {})[_DIRECT] = nested
    elif web.dispatcher is None:
        try:
            if get_config().runner != "before_response" and runs_in_the_web():
                web.start()
        except (ImportError, RuntimeError) as error:
            logger.debug("No dispatcher can be started: %s", error)


def received(request: HttpRequest, delivery: Delivery) -> Then:
    here = partial(inline.received, delivery, unanswered=_answers_last())
    return _hand_over(request, [delivery.pk], lambda dispatcher: dispatcher.wake(delivery), here)


def wake(request: HttpRequest, ids: Sequence[int]) -> Then:
    """For stored deliveries that have become due."""
    seconds, moves_on = inf, hosts.allows_threads() and _direct(request) is None
    if _answers_last():
        seconds, moves_on = 2 * inline.UNANSWERED_SECONDS, False
    elif moves_on:
        seconds = inline.FOREGROUND_SECONDS
    here = partial(inline.run_many, ids, seconds=seconds, then_in_a_thread=moves_on)
    return _hand_over(request, ids, Dispatcher.wake, here)


def aside(request: HttpRequest, work: Callable[[], None]) -> Then:
    """For work that is in no table."""
    return _in_this_process(request, lambda dispatcher: dispatcher.do(work), work)


def _hand_over(
    request: HttpRequest,
    ids: Sequence[int],
    in_background: Callable[[Dispatcher], None],
    here: Callable[[], None],
) -> Then:
    def publish() -> None:
        if queue := task_queue():
            queue.enqueue(ids)
            if _answers_last() or _direct(request) is not None:
                outbox.flush(_PUBLISH_SECONDS)

    try:
        if runs_in_the_web():
            return _in_this_process(request, in_background, here)
    except Exception:
        logger.exception("The runner could not be loaded. The deliveries stay due")
    else:
        _when_committed(request, publish)
    return None


def _in_this_process(
    request: HttpRequest, in_background: Callable[[Dispatcher], None], here: Callable[[], None]
) -> Then:
    # Whoever calls Django's test client expects the receivers to have run when it returns.
    if _answers_last() or _direct(request) is not None:
        _when_committed(request, here)
    elif dispatcher := web.dispatcher:
        _when_committed(request, partial(in_background, dispatcher))
    else:
        return here
    return None


def _when_committed(request: HttpRequest, work: Callable[[], None]) -> None:
    def guarded() -> None:
        try:
            work()
        except Exception:
            logger.exception("The work that follows a request failed. Its deliveries stay due")

    # A transaction that is older than the request is a TestCase's, and is never committed.
    if connections[database()].in_atomic_block and not _direct(request):
        transaction.on_commit(guarded, database())
    else:
        guarded()


def _answers_last() -> bool:
    return get_config().runner == "before_response" or hosts.freezes_after_answering()


def _direct(request: HttpRequest) -> bool | None:
    mark: bool | None = getattr(request, "scope", request.META).get(_DIRECT)
    return mark
