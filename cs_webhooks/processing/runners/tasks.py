"""A task per delivery on Django's Tasks framework, which has no retries or sweep of its own."""

from collections.abc import Sequence
from datetime import datetime
from importlib import import_module
from importlib.util import find_spec
from itertools import chain
from typing import Any

from django.utils import timezone

from ...models import Burst, Delivery
from .. import peers
from ..context import RunContext
from ..queue import run_queued
from . import inline
from .outbox import outbox

_PACKAGE = "django.tasks" if find_spec("django.tasks") else "django_tasks"
_framework: Any = import_module(_PACKAGE)
_ImmediateBackend = import_module(f"{_PACKAGE}.backends.immediate").ImmediateBackend


def _queue_name() -> str:
    """The default backend's queue `default`, or else the first by name."""
    queues = _framework.default_task_backend.queues
    return "default" if not queues or "default" in queues else str(min(queues))


@_framework.task(queue_name=_queue_name())  # type: ignore[untyped-decorator]
def process(delivery_id: int) -> None:
    """Run a delivery, and then a few others that are due."""
    if not runs_inline():
        peers.announce("tasks", 1)
    context = RunContext()
    others = inline.sweep(context, {delivery_id}, (Burst, Delivery))
    for turn in chain(run_queued([delivery_id], context), others):
        job = turn.job
        deferrable = process.get_backend().supports_defer and job.reason != "elsewhere"
        if deferrable and isinstance(job, Delivery) and job.next_attempt_at:
            enqueue([job.pk], job.next_attempt_at)
    outbox.flush(0.25)


def runs_inline() -> bool:
    """The default backend would run every receiver in the outbox's one thread."""
    return isinstance(_framework.task_backends["default"], _ImmediateBackend)


def enqueue(ids: Sequence[int], at: datetime | None = None) -> None:
    later = {"run_after": at} if at and at > timezone.now() else {}
    task = process.using(queue_name=_queue_name(), **later)

    def publish() -> None:
        for pk in ids:
            task.enqueue(pk)

    outbox.send(publish)
