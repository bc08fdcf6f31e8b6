"""Getting the deliveries that a command has stored to their receivers."""

from collections.abc import Sequence

from django.core.management.base import OutputWrapper

from ..processing.queue import run_deliveries
from ..processing.runners.location import load_task_queue, runs_in_the_web
from ..processing.runners.outbox import outbox
from .progress_bar import ProgressBar


def run_stored(ids: Sequence[int], bar: ProgressBar, errors: OutputWrapper) -> None:
    """Here and now if the runner is the web process's, which no command can wake."""
    if queue := load_task_queue():
        queue.enqueue(ids)
        if not outbox.flush(30 + len(ids) / 100):
            errors.write("The broker is not answering. The sweep will run the deliveries.")
    for done, pk in enumerate(ids if runs_in_the_web() else (), 1):
        list(run_deliveries([pk]))
        bar.show("Running", done, len(ids))
