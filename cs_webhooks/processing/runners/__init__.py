"""Getting stored work to run. A runner only says "poll now", so a lost wake-up does no harm.

Views call `received`, `wake` and `aside`. Each asks `choose_location` where the work runs, and
returns what is left for the request's thread to do once the response has been sent, if anything.
"""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from math import inf
from typing import Any

from django.db import connections, transaction
from django.http import HttpRequest

from ...models import Delivery
from ..host.threads import allows_threads
from . import inline, sources
from .hosts import web
from .location import Location, choose_local_location, choose_location, load_task_queue
from .outbox import outbox
from .sources import RequestSource

logger = logging.getLogger("cs_webhooks")

#: What the request's thread does once the response has been sent.
AfterResponse = Callable[[], None] | None

_PUBLISH_SECONDS = 2


def on_request(sender: Any, environ: Any = None, scope: Any = None, **kwargs: Any) -> None:
    """Start the web process's dispatcher at its first request.

    This is connected to `request_started`, so a command, or a master that forks, gets no thread.
    """
    if not sources.is_server(sender):
        sources.mark_as_from_test_client(environ or scope or {})
    elif web.dispatcher is None:
        try:
            if choose_location() is Location.DISPATCHER:
                web.start()
        except (ImportError, RuntimeError) as error:
            logger.debug("No dispatcher can be started: %s", error)


def received(request: HttpRequest, delivery: Delivery) -> AfterResponse:
    """Have a delivery run that this request has just stored."""
    location = _choose_location_or_log(request)
    if location is Location.DISPATCHER:
        work = partial(web.get_dispatcher().wake, delivery)
    elif location is Location.TASK_QUEUE:
        work = partial(_enqueue, request, [delivery.pk])
    else:
        is_unanswered = location is Location.BEFORE_RESPONSE
        work = partial(inline.received, delivery, unanswered=is_unanswered)
    return _start(request, location, work)


def wake(request: HttpRequest, ids: Sequence[int] = ()) -> AfterResponse:
    """Have the deliveries run that an operator has made due, or the queue that one has opened."""
    location = _choose_location_or_log(request)
    if location is Location.DISPATCHER:
        work = partial(web.get_dispatcher().wake)
    elif location is Location.TASK_QUEUE:
        work = partial(_enqueue, request, ids)
    elif location is Location.BEFORE_RESPONSE:
        work = partial(inline.run_many, ids, seconds=inline.UNANSWERED_BULK_SECONDS)
    elif location is Location.AFTER_RESPONSE and allows_threads():
        seconds = inline.FOREGROUND_SECONDS
        work = partial(inline.run_many, ids, seconds=seconds, then_in_a_thread=True)
    else:
        work = partial(inline.run_many, ids, seconds=inf)
    return _start(request, location, work)


def aside(request: HttpRequest, work: Callable[[], None]) -> AfterResponse:
    """Have a function called. No other process can do that, because the work is in no table."""
    location = choose_local_location(request)
    if location is Location.DISPATCHER:
        work = partial(web.get_dispatcher().submit, work)
    return _start(request, location, work)


def run_when_committed(request: HttpRequest, work: Callable[[], None]) -> None:
    """Do the work in this thread, as soon as the request is in no transaction on any database."""
    alias = find_open_transaction(request)
    if alias:
        transaction.on_commit(partial(run_when_committed, request, work), alias)
        return
    try:
        work()
    except Exception:
        logger.exception("The work that follows a request failed. Its deliveries stay due")


def find_open_transaction(request: HttpRequest) -> str | None:
    """Return the alias of a database on which the request has a transaction yet to commit."""
    if sources.get_source(request) is RequestSource.TEST_CASE:
        return None
    in_use = connections.all(initialized_only=True)
    return next((each.alias for each in in_use if each.in_atomic_block), None)


def _choose_location_or_log(request: HttpRequest) -> Location:
    try:
        return choose_location(request)
    except Exception:
        logger.exception("The runner could not be loaded. The deliveries stay due")
        return Location.WORKER


def _start(request: HttpRequest, location: Location, work: Callable[[], None]) -> AfterResponse:
    if location is Location.AFTER_RESPONSE:
        return work
    # A worker polls, and needs no telling.
    if location is not Location.WORKER:
        run_when_committed(request, work)
    return None


def _enqueue(request: HttpRequest, ids: Sequence[int]) -> None:
    if queue := load_task_queue():
        queue.enqueue(ids)
    if choose_local_location(request) in (Location.BEFORE_RESPONSE, Location.TEST_CLIENT):
        # The process may be frozen, or the test may end, as soon as the answer has been given.
        outbox.flush(_PUBLISH_SECONDS)
