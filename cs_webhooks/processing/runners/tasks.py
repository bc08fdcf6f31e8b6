"""A task per delivery on Django's Tasks framework, which has no retries or sweep of its own."""

from collections.abc import Sequence
from datetime import datetime
from importlib import import_module
from importlib.util import find_spec
from itertools import chain
from typing import Any

from django.utils import timezone

from ...models import Delivery
from ..manual import run_queued
from . import after_response
from .outbox import outbox

_PACKAGE = "django.tasks" if find_spec("django.tasks") else "django_tasks"
_framework: Any = import_module(_PACKAGE)
_ImmediateBackend = import_module(f"{_PACKAGE}.backends.immediate").ImmediateBackend


@_framework.task  # type: ignore[untyped-decorator]
def process(delivery_id: int) -> None:
    """Run a delivery, and then a few others that are due."""
    for turn in chain(run_queued([delivery_id]), after_response.sweep({delivery_id})):
        job = turn.job
        deferrable = process.get_backend().supports_defer
        if deferrable and isinstance(job, Delivery) and job.next_attempt_at:
            _enqueue([job.pk], job.next_attempt_at)


def received(delivery: Delivery) -> None:
    if _runs_inline():
        after_response.received(delivery)
    else:
        _enqueue([delivery.pk])


def wake(ids: Sequence[int]) -> None:
    if _runs_inline():
        after_response.wake(ids)
    else:
        _enqueue(ids)


def _runs_inline() -> bool:
    """The default backend would run every receiver in the outbox's one thread."""
    return isinstance(process.get_backend(), _ImmediateBackend)


def _enqueue(ids: Sequence[int], at: datetime | None = None) -> None:
    task = process.using(run_after=at) if at and at > timezone.now() else process

    def publish() -> None:
        for pk in ids:
            task.enqueue(pk)

    outbox.send(publish)
