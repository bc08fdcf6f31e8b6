"""A task on Django's Tasks framework for each delivery, and for each sweep. See sweeps.py."""

import sys
from collections.abc import Sequence
from datetime import datetime, timedelta
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from django.utils import timezone

from ...models import Burst, Delivery
from ..dispatch.here import finish, run_requested
from ..host import peers
from ..host.context import RunContext
from ..host.databases import find_targets_of_task, get_task_arguments
from . import inline, sweeps
from .outbox import outbox
from .tasks_worker import tasks_worker

_PACKAGE = "django.tasks" if find_spec("django.tasks") else "django_tasks"
_framework: Any = import_module(_PACKAGE)
# A project on Django 6 may still name the backport's backend.
_IMMEDIATE_MODULES = ("django.tasks.backends.immediate", "django_tasks.backends.immediate")
_FLUSH_SECONDS = 0.25
#: A task with this id is a sweep.
_NO_DELIVERY = 0


def get_queue_name() -> str:
    """Return the default backend's queue `default`, or else its first by name."""
    queues = _framework.default_task_backend.queues
    return "default" if not queues or "default" in queues else str(min(queues))


@_framework.task(queue_name=get_queue_name())  # type: ignore[untyped-decorator]
def process(delivery_id: int, schema: str | None = None) -> None:
    """Run a delivery, and then other work that is due. `schema` is that of its tenant."""
    if not runs_inline():
        tasks_worker.stay_live()
    ids = [] if delivery_id == _NO_DELIVERY else [delivery_id]
    longest_wait = timedelta.max if process.get_backend().supports_defer else timedelta()
    for target in find_targets_of_task(schema):
        with target.visit():
            if runs_inline():
                finish(run_requested(ids))
                finish(inline.sweep(RunContext(), set(ids), (Burst, Delivery)))
            else:
                peers.announce("tasks", 1)
                sweeps.run_task(ids, sweeps.Sweeps(enqueue, _enqueue_sweep, longest_wait))
    outbox.flush(_FLUSH_SECONDS)


def runs_inline() -> bool:
    """Whether the default backend is immediate, and would run receivers in the outbox's thread."""
    backend = _framework.task_backends["default"]
    modules = [sys.modules[name] for name in _IMMEDIATE_MODULES if name in sys.modules]
    return any(isinstance(backend, module.ImmediateBackend) for module in modules)


def enqueue(ids: Sequence[int]) -> None:
    _publish(ids or [_NO_DELIVERY])


def _enqueue_sweep(at: datetime) -> None:
    _publish([_NO_DELIVERY], at if at > timezone.now() else None)


def _publish(ids: Sequence[int], run_after: datetime | None = None) -> None:
    task = process.using(queue_name=get_queue_name(), run_after=run_after)
    keywords = get_task_arguments()

    def publish() -> None:
        for pk in ids:
            task.enqueue(pk, **keywords)

    outbox.send(publish)
