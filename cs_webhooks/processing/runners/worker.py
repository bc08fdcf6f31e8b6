"""Leave deliveries to `manage.py cs_webhooks_worker`, whose loop is here."""

import logging
from collections.abc import Callable, Sequence
from threading import Event

from django.db import close_old_connections, connections, reset_queries

from ...common.text import printable
from ...models import Delivery
from ..attempts import Turn
from ..leases import DATABASE_TROUBLE
from ..queue import run_due

logger = logging.getLogger("cs_webhooks")


def received(delivery: Delivery) -> None:
    """The worker polls, so it needs no waking."""


def wake(ids: Sequence[int]) -> None:
    """The worker polls, so it needs no waking."""


def drain(stop: Event, report: Callable[[Turn], None]) -> None:
    """Run what is due. Once `stop` is set, finish the current job and return."""
    for turn in run_due():
        report(turn)
        # With DEBUG on, Django keeps the text of every query.
        reset_queries()
        if stop.is_set():
            return


def serve(stop: Event, report: Callable[[Turn], None], interval: float) -> None:
    while not stop.is_set():
        try:
            drain(stop, report)
            close_old_connections()
        except DATABASE_TROUBLE as error:
            logger.warning("The database is unavailable, trying again: %s", printable(error))
            connections.close_all()
        stop.wait(interval)
