"""Errors that only mean that two transactions met, so that the loser can simply try again."""

import random
import time
from collections.abc import Callable
from typing import TypeVar

from django.db import DatabaseError, transaction

from . import silence

T = TypeVar("T")

#: PostgreSQL's serialization_failure and deadlock_detected.
_POSTGRESQL_STATES = ("40001", "40P01")
#: MySQL's and MariaDB's "record has changed since last read" and "deadlock found".
_MYSQL_CODES = (1020, 1213)
_SQLITE_BUSY = 5

_GIVE_UP_AFTER_SECONDS = 5.0
_FIRST_PAUSE_SECONDS = 0.002
_LONGEST_PAUSE_SECONDS = 0.1


def is_conflict(error: BaseException) -> bool:
    """Whether `error` is a serialization failure or a deadlock. The connection is still good.

    SQLite reports both as a busy file, so a busy file counts as a conflict.
    """
    if not isinstance(error, DatabaseError):
        return False
    # Django raises its own exception from the driver's.
    cause = error.__cause__ or error
    if sqlite_code := getattr(cause, "sqlite_errorcode", None):
        primary_code: int = sqlite_code & 0xFF
        return primary_code == _SQLITE_BUSY
    # The state is `sqlstate` in psycopg 3, and `pgcode` in psycopg2.
    state = getattr(cause, "sqlstate", None) or getattr(cause, "pgcode", None)
    if state in _POSTGRESQL_STATES:
        return True
    return bool(error.args) and error.args[0] in _MYSQL_CODES


def retry_on_conflict(work: Callable[[], T], alias: str) -> T:
    """Do `work`, which is all or nothing, and repeat it for a few seconds while it conflicts.

    A single statement runs at the server's default isolation level, and above READ COMMITTED even
    a read can conflict. Inside a transaction nothing is repeated, because the conflict has ended
    the whole transaction.
    """
    deadline = time.monotonic() + _GIVE_UP_AFTER_SECONDS
    longest_pause = _FIRST_PAUSE_SECONDS
    while True:
        try:
            with silence.waiting_for(alias):
                return work()
        except DatabaseError as error:
            can_repeat = is_conflict(error) and transaction.get_autocommit(alias)
            if not can_repeat or time.monotonic() > deadline:
                raise
        # A random pause keeps the same two statements from meeting again.
        time.sleep(random.SystemRandom().uniform(0, longest_pause))
        longest_pause = min(2 * longest_pause, _LONGEST_PAUSE_SECONDS)
