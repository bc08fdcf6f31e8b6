"""Listing a worker of the Tasks framework as live, from its start until it exits.

The framework tells of neither. So django-tasks-db's `db_worker` is recognised by its command line,
and any other worker by its first task.
"""

import atexit
import logging
import os
import sys
import threading
from argparse import ArgumentParser
from importlib import import_module
from typing import Any

from django.db.backends.signals import connection_created

from ...common.text import printable
from ...common.threads import start_thread
from ..host import peers
from ..host.databases import DatabaseTarget, close_connections, leave_the_pool
from ..host.threads import allows_threads

logger = logging.getLogger("cs_webhooks")

_EXIT_SECONDS = 2


class _TasksWorker:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._thread: threading.Thread | None = None
        self._exiting = threading.Event()

    def stay_live(self) -> None:
        """Renew this process's row from now on, and delete it when the process exits."""
        with self._lock:
            if self._thread or not allows_threads():
                return
            home = DatabaseTarget.current()
            self._thread = start_thread("cs-tasks-worker", self._keep_announcing, home)
            atexit.register(self._withdraw)

    def _keep_announcing(self, home: DatabaseTarget) -> None:
        leave_the_pool()
        while not self._exiting.is_set():
            try:
                home.enter()
                for target in home.with_siblings():
                    target.enter()
                    peers.announce("tasks", 1)
            except Exception as error:
                logger.warning("Could not record that this worker lives: %s", printable(error))
            close_connections()
            self._exiting.wait(peers.RENEW_SECONDS)

    def _withdraw(self) -> None:
        self._exiting.set()
        if self._thread:
            self._thread.join(_EXIT_SECONDS)
        peers.withdraw_everywhere()


def watch_for_db_worker() -> None:
    """If this process is `db_worker`, list it as live from its first query on.

    No query is made by `--help`, or by the autoreloader's parent process.
    """
    if sys.argv[1:2] == ["db_worker"]:
        connection_created.connect(_on_first_connection)


def _on_first_connection(**kwargs: Any) -> None:
    connection_created.disconnect(_on_first_connection)
    # tasks.py needs the Tasks framework, which `db_worker` is sure to have.
    tasks = import_module(f"{__package__}.tasks")
    if _serves_queue(sys.argv[2:], tasks.get_queue_name()):
        tasks_worker.stay_live()


def _serves_queue(arguments: list[str], queue_name: str) -> bool:
    """Whether `db_worker` with these arguments takes tasks from the default backend's queue."""
    parser = ArgumentParser(add_help=False)
    parser.add_argument("--backend", nargs="?", default="default")
    parser.add_argument("--queue-name", nargs="?", default="default", const="")
    parser.add_argument("--exclude-queues", nargs="?", default="", const="")
    options, _ = parser.parse_known_args(arguments)
    is_included = not {"*", queue_name}.isdisjoint(options.queue_name.split(","))
    is_excluded = queue_name in options.exclude_queues.split(",")
    return options.backend == "default" and is_included and not is_excluded


tasks_worker = _TasksWorker()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=tasks_worker.__init__)  # type: ignore[misc]
