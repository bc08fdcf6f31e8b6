"""Deciding where work runs."""

from collections.abc import Sequence
from enum import Enum, auto
from importlib import import_module
from typing import Protocol

from django.http import HttpRequest

from ...conf import get_config
from ..host.threads import freezes_after_answering
from .hosts import web
from .sources import RequestSource, get_source

# Each of these runners has a module of its name in this package, which is a `TaskQueue`.
_TASK_QUEUE_RUNNERS = ("celery", "tasks")


class Location(Enum):
    #: In `cs_webhooks_worker`.
    WORKER = auto()
    #: In the workers of Celery or of Django's Tasks framework.
    TASK_QUEUE = auto()
    #: In the threads of the web process's dispatcher.
    DISPATCHER = auto()
    #: In the request's thread, once the response has been sent.
    AFTER_RESPONSE = auto()
    #: In the request's thread, while the sender waits.
    BEFORE_RESPONSE = auto()
    #: In the request's thread, because a test expects the receivers to have run when it goes on.
    TEST_CLIENT = auto()


class TaskQueue(Protocol):
    def runs_inline(self) -> bool:
        """Whether the queue is set up to run a task in the process that enqueues it."""

    def enqueue(self, ids: Sequence[int]) -> None:
        """Enqueue a task for each of these deliveries. With none, enqueue a sweep."""


def choose_location(request: HttpRequest | None = None) -> Location:
    """Say where this request's deliveries run. With no request, say where the settings want it."""
    if get_config().runner == "worker":
        return Location.WORKER
    if load_task_queue():
        return Location.TASK_QUEUE
    return choose_local_location(request)


def choose_local_location(request: HttpRequest | None) -> Location:
    """The rest of `choose_location`, for work that stays in the web process."""
    config = get_config()
    if config.runner == "before_response" or freezes_after_answering():
        return Location.BEFORE_RESPONSE
    if request is None:
        return Location.DISPATCHER if config.threads else Location.AFTER_RESPONSE
    if get_source(request) is not RequestSource.SERVER:
        return Location.TEST_CLIENT
    return Location.DISPATCHER if web.dispatcher else Location.AFTER_RESPONSE


def runs_in_the_web() -> bool:
    return choose_location() not in (Location.WORKER, Location.TASK_QUEUE)


def load_task_queue() -> TaskQueue | None:
    """Return the runner's module, if the runner hands work to other processes."""
    name = get_config().runner
    if name not in _TASK_QUEUE_RUNNERS:
        return None
    queue: TaskQueue = import_module(f"{__package__}.{name}")
    return None if queue.runs_inline() else queue
