"""This app's own transactions: their isolation level, their time limits, and their retries.

The app's locking is written for READ COMMITTED, where each statement sees all that was committed
before it began. So its transactions use that level whatever the project's is. Receivers keep the
project's level.
"""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeVar

from django.db import Error, InterfaceError, OperationalError, connections, transaction

from . import silence
from .base import database, in_transaction
from .conflicts import is_conflict as is_conflict
from .conflicts import retry_on_conflict as retry_on_conflict

T = TypeVar("T")

#: The errors that may pass: a lost connection, a deadlock, a lock that is held, a busy SQLite file.
DATABASE_TROUBLE = (OperationalError, InterfaceError)
#: How long a short transaction waits for a lock.
LOCK_SECONDS = 1
#: How long the database lets a short transaction sit idle before it ends the session.
_IDLE_SECONDS = 10
#: The seconds between the tries of `retry_on_db_error`.
PAUSES = (0.02, 0.2, 1, 2)


@contextmanager
def own_transaction(*, savepoint: bool = True) -> Iterator[None]:
    """`atomic` at READ COMMITTED. Inside another transaction, that transaction's level holds."""
    alias = database()
    if in_transaction():
        with transaction.atomic(alias, savepoint=savepoint):
            yield
        return
    connection = connections[alias]
    with silence.waiting_for(alias), ExitStack() as level:
        if _uses_psycopg3(connection):
            level.enter_context(_begin_at_read_committed(connection))
        with transaction.atomic(alias):
            if _needs_statement_for_level(connection):
                _execute("SET TRANSACTION ISOLATION LEVEL READ COMMITTED")
            yield


@contextmanager
def short_transaction() -> Iterator[None]:
    """`own_transaction` that a frozen process can neither hold up nor keep open for long.

    Inside another transaction, no time limit is set.
    """
    is_nested = in_transaction()
    with ExitStack() as limits, own_transaction():
        if not is_nested:
            limits.enter_context(lock_timeout())
        yield


@contextmanager
def lock_timeout(*, outwait: bool = False) -> Iterator[None]:
    """Limit a transaction's waits. Enter this inside it, and leave this after it has ended.

    With `outwait`, the transaction waits for a lock until the database has ended a frozen holder.
    """
    connection = connections[database()]
    wait_seconds = 3 * _IDLE_SECONDS if outwait else LOCK_SECONDS
    if connection.vendor == "postgresql":
        # A bitmap scan reads all of a long line for its first row, where short ones are usual.
        _execute(
            f"SELECT set_config('lock_timeout', '{wait_seconds}s', true), "
            "set_config('enable_bitmapscan', 'off', true), "
            f"set_config('idle_in_transaction_session_timeout', '{_IDLE_SECONDS}s', true)"
        )
    if connection.vendor != "mysql":
        yield
        return
    # MySQL has no limit for an idle transaction, but its limit for an idle session does the same.
    is_mariadb = getattr(connection, "mysql_is_mariadb", False)
    idle_limit = "idle_transaction_timeout" if is_mariadb else "wait_timeout"
    # Neither has a setting that lasts for just a transaction, so the session's are put back.
    limits = {"innodb_lock_wait_timeout": wait_seconds, idle_limit: _IDLE_SECONDS}
    changes = [f"@cs_{name} = @@{name}, {name} = {seconds}" for name, seconds in limits.items()]
    _execute("SET " + ", ".join(changes))
    session = connection.connection
    try:
        yield
    finally:
        if connection.connection is session:
            with suppress(Error):
                _execute("SET " + ", ".join(f"{name} = @cs_{name}" for name in limits))


def retry_on_db_error(work: Callable[[], T], pauses: Iterable[float] = PAUSES) -> T:
    """Do `work`, which is all or nothing, and again after each pause if the database fails it.

    A conflict is repeated at once on the same connection, and uses up none of the pauses.
    """
    alias = database()
    connection = connections[alias]
    if connection.in_atomic_block:
        # The savepoint keeps an error from breaking the caller's transaction.
        with transaction.atomic(alias):
            return work()
    for pause in pauses:
        try:
            return retry_on_conflict(work, alias)
        except DATABASE_TROUBLE as error:
            if not is_conflict(error):
                connection.close()
            time.sleep(pause)
    return retry_on_conflict(work, alias)


def _uses_psycopg3(connection: Any) -> bool:
    return bool(connection.vendor == "postgresql" and connection.Database.__name__ == "psycopg")


def _needs_statement_for_level(connection: Any) -> bool:
    if connection.vendor == "mysql":
        # Django puts each session at READ COMMITTED, unless this option says otherwise.
        level = connection.settings_dict["OPTIONS"].get("isolation_level", "read committed")
        return str(level).lower() != "read committed"
    return connection.vendor == "postgresql" and not _uses_psycopg3(connection)


@contextmanager
def _begin_at_read_committed(connection: Any) -> Iterator[None]:
    """Have psycopg 3 name the level in its BEGIN, which saves a round trip to the server."""
    connection.ensure_connection()
    driver = connection.connection
    projects_level = driver.isolation_level
    with connection.wrap_database_errors:
        driver.isolation_level = connection.Database.IsolationLevel.READ_COMMITTED
    try:
        yield
    finally:
        # A connection that was lost refuses the change, and is never used again.
        with suppress(connection.Database.Error):
            driver.isolation_level = projects_level


def _execute(statement: str) -> None:
    with connections[database()].cursor() as cursor:
        cursor.execute(statement)
