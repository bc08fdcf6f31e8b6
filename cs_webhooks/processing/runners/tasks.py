"""A task per delivery on Django's Tasks framework, which has no retries or sweep of its own."""

import sys
from collections.abc import Sequence
from datetime import datetime
from importlib import import_module
from importlib.util import find_spec
from itertools import chain
from typing import Any

from django.utils import timezone

from ...models import Burst, Delivery, Job
from ..dispatch.backlog import is_anything_due, run_queued
from ..host import peers
from ..host.context import RunContext
from ..host.databases import find_targets_of_task, get_task_arguments
from ..queues import gate_checks
from . import inline
from .outbox import outbox
from .tasks_worker import tasks_worker

_PACKAGE = "django.tasks" if find_spec("django.tasks") else "django_tasks"
_framework: Any = import_module(_PACKAGE)
# A project on Django 6 may still name the backport's backend.
_IMMEDIATE_MODULES = ("django.tasks.backends.immediate", "django_tasks.backends.immediate")
_FLUSH_SECONDS = 0.25
#: A task with this id runs only the other work that is due.
_NO_DELIVERY = 0


def get_queue_name() -> str:
    """Return the default backend's queue `default`, or else its first by name."""
    queues = _framework.default_task_backend.queues
    return "default" if not queues or "default" in queues else str(min(queues))


@_framework.task(queue_name=get_queue_name())  # type: ignore[untyped-decorator]
def process(delivery_id: int, schema: str | None = None) -> None:
    """Run a delivery, and then a few others that are due. `schema` is that of its tenant."""
    is_in_a_worker = not runs_inline()
    if is_in_a_worker:
        tasks_worker.stay_live()
    for target in find_targets_of_task(schema):
        with target.visit():
            if is_in_a_worker:
                peers.announce("tasks", 1)
            _run_delivery_and_others(delivery_id)
    outbox.flush(_FLUSH_SECONDS)


def runs_inline() -> bool:
    """Whether the default backend is immediate, and would run receivers in the outbox's thread."""
    backend = _framework.task_backends["default"]
    modules = [sys.modules[name] for name in _IMMEDIATE_MODULES if name in sys.modules]
    return any(isinstance(backend, module.ImmediateBackend) for module in modules)


def enqueue(ids: Sequence[int], at: datetime | None = None) -> None:
    run_after = at if at and at > timezone.now() else None
    task = process.using(queue_name=get_queue_name(), run_after=run_after)
    keywords = get_task_arguments()

    def publish() -> None:
        for pk in ids:
            task.enqueue(pk, **keywords)

    outbox.send(publish)


def _run_delivery_and_others(delivery_id: int) -> None:
    context = RunContext()
    own_results = run_queued([delivery_id], context)
    other_results = inline.sweep(context, {delivery_id}, (Burst, Delivery))
    has_made_progress = False
    for result in chain(own_results, other_results):
        has_made_progress |= not result.is_due_again_at_once
        _enqueue_next_run(result.job)
    if context.may_need_gate_check and not runs_inline():
        _enqueue_work_of_gates(has_made_progress)


def _enqueue_work_of_gates(has_made_progress: bool) -> None:
    """A call that a gate wakes has no task of its own, and neither has a probe."""
    if has_made_progress and is_anything_due():
        enqueue([_NO_DELIVERY])
    if process.get_backend().supports_defer:
        for check_at in gate_checks.claim_next_check_times():
            enqueue([_NO_DELIVERY], check_at)


def _enqueue_next_run(job: Job) -> None:
    if not process.get_backend().supports_defer:
        return
    # A job that waits for a remote receiver is for that receiver's process to find.
    if isinstance(job, Delivery) and job.next_attempt_at and job.reason != "elsewhere":
        enqueue([job.pk], job.next_attempt_at)
