"""A dispatcher's thread for the notices that its polls find due.

An alert's receiver may hang, as on a mail server that does not answer. In this thread it stops
neither the polling nor any delivery.
"""

import logging

from django.db import reset_queries

from ..host.databases import close_connections
from ..storage import notices
from .assignments import Assignment, DatabaseState
from .thread_pool import ThreadPool

logger = logging.getLogger("cs_webhooks")


class NoticeSender:
    def __init__(self) -> None:
        self._pool = ThreadPool(1, _send_due_notices)

    def request(self, state: DatabaseState) -> None:
        """Have the due notices of this target sent, without waiting for that."""
        with self._pool.changed:
            is_already_requested = any(each.state is state for each in self._pool.waiting)
            if not is_already_requested:
                self._pool.add(Assignment(state, function=notices.send_due_notices))

    def finish(self) -> None:
        """Wait until what has been requested is sent."""
        self._pool.stop()
        self._pool.join()


def _send_due_notices(assignment: Assignment) -> None:
    try:
        assignment.state.target.enter()
        notices.send_due_notices()
    except BaseException:
        logger.exception("Could not send the signals that are due, so they stay due")
        close_connections()
    # With DEBUG on, Django keeps the text of every query.
    reset_queries()
