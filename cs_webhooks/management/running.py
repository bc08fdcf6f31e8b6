"""Getting the deliveries that a command has stored to their receivers."""

from collections.abc import Sequence

from django.core.management.base import OutputWrapper

from ..processing.dispatch.here import finish, run_deliveries, run_queues
from ..processing.runners.location import load_task_queue, runs_in_the_web
from ..processing.runners.outbox import outbox
from .progress_bar import ProgressBar

_BROKER_WAIT_SECONDS = 30
_TASKS_PUBLISHED_PER_SECOND = 100


def run_stored(ids: Sequence[int], bar: ProgressBar, errors: OutputWrapper) -> None:
    """Hand the deliveries, and the queues that are open, to the runner.

    No command can wake a web process, so what a web process would run is run here.
    """
    queue = load_task_queue()
    if queue:
        queue.enqueue(ids)
        if not outbox.flush(_BROKER_WAIT_SECONDS + len(ids) / _TASKS_PUBLISHED_PER_SECOND):
            errors.write("The broker is not answering. The sweep will run the deliveries.")
    if runs_in_the_web():
        for done, pk in enumerate(ids, 1):
            finish(run_deliveries([pk]))
            bar.show("Running", done, len(ids))
        finish(run_queues())
