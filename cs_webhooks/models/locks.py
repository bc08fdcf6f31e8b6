"""Transactions that a frozen process can neither hold up nor keep open for long."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TypeVar

from django.db import Error, InterfaceError, OperationalError, connections, transaction

from .base import database, in_transaction

T = TypeVar("T")

#: The errors that may pass: a lost connection, a deadlock, a lock that is held, a busy SQLite file.
DATABASE_TROUBLE = (OperationalError, InterfaceError)
LOCK_SECONDS = 1
_IDLE_SECONDS = 10
PAUSES = (0.02, 0.2, 1, 2)


@contextmanager
def short_transaction() -> Iterator[None]:
    """`atomic`, for this app's own few statements. Inside another transaction it sets no limit."""
    nested = in_transaction()
    with ExitStack() as limits, transaction.atomic(database()):
        if not nested:
            limits.enter_context(lock_timeout())
        yield


@contextmanager
def lock_timeout(*, outwait: bool = False) -> Iterator[None]:
    """Enter it inside a transaction, and leave it after that has ended.

    With `outwait`, it waits for a lock until the database has ended a holder that is frozen.
    """
    connection, wait = connections[database()], 3 * _IDLE_SECONDS if outwait else LOCK_SECONDS
    if connection.vendor == "postgresql":
        # A bitmap scan reads all of a long line for its first row, where short ones are usual.
        _execute(
            f"SELECT set_config('lock_timeout', '{wait}s', true), "
            "set_config('enable_bitmapscan', 'off', true), "
            f"set_config('idle_in_transaction_session_timeout', '{_IDLE_SECONDS}s', true)"
        )
    if not getattr(connection, "mysql_is_mariadb", False):
        yield
        return
    # MariaDB has no setting that lasts for just a transaction.
    limits = {"innodb_lock_wait_timeout": wait, "idle_transaction_timeout": _IDLE_SECONDS}
    _execute("SET " + ", ".join(f"@cs_{k} = @@{k}, {k} = {v}" for k, v in limits.items()))
    session = connection.connection
    try:
        yield
    finally:
        if connection.connection is session:
            with suppress(Error):
                _execute("SET " + ", ".join(f"{name} = @cs_{name}" for name in limits))


def retry_on_db_error(work: Callable[[], T], pauses: Iterable[float] = PAUSES) -> T:
    """Do `work`, which is all or nothing, and again after each pause if the database fails it."""
    connection = connections[database()]
    if connection.in_atomic_block:
        # The savepoint keeps an error from breaking the caller's transaction.
        with transaction.atomic(connection.alias):
            return work()
    for pause in pauses:
        try:
            return work()
        except DATABASE_TROUBLE:
            connection.close()
            time.sleep(pause)
    return work()


def _execute(statement: str) -> None:
    with connections[database()].cursor() as cursor:
        cursor.execute(statement)
