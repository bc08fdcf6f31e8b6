"""Prepares the thread's database connections for a call, and puts them right afterwards."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from django.db import Error, connections
from django.db.transaction import TransactionManagementError

from . import sqlite

# libpq's statuses for a connection that is in a transaction, and in one that has failed.
_POSTGRESQL_IN_TRANSACTION = (2, 3)


@contextmanager
def connections_restored() -> Iterator[None]:
    """Leave each connection usable and in autocommit, whatever the block does to it.

    A transaction that the block left open is rolled back, and then this raises. A connection that
    was in a transaction before the block is the caller's, and is left as it is.
    """
    callers_aliases = {each.alias for each in _get_open_connections() if not each.get_autocommit()}
    lock_waiters = sqlite.wait_for_locks()
    rolled_back_aliases = []
    try:
        yield
    finally:
        for waiter in lock_waiters:
            waiter.remove()
        for connection in _get_open_connections():
            if connection.alias not in callers_aliases and _restore_connection(connection):
                rolled_back_aliases.append(connection.alias)
    if rolled_back_aliases:
        aliases = ", ".join(rolled_back_aliases)
        raise TransactionManagementError(
            f"The receiver left a transaction open on {aliases}. It was rolled back."
        )


def _get_open_connections() -> list[Any]:
    """Where the settings switch autocommit off, transactions are the project's own business."""
    known = connections.all(initialized_only=True)
    return [each for each in known if each.connection and each.settings_dict["AUTOCOMMIT"]]


def _restore_connection(connection: Any) -> bool:
    """Leave it usable and in autocommit, or else closed. Return whether that undid any work."""
    if connection.in_atomic_block:
        # Django has no way back out of an `atomic` that was entered and never left.
        with suppress(Error):
            connection.close()
        connections[connection.alias] = type(connection)(connection.settings_dict, connection.alias)
        return True
    had_transaction = False
    try:
        autocommit_is_off = not connection.get_autocommit()
        had_transaction = _has_transaction(connection, autocommit_is_off)
        if had_transaction:
            connection.rollback()
        if autocommit_is_off:
            connection.set_autocommit(True)
        if connection.errors_occurred and not connection.is_usable():
            connection.close()
        connection.errors_occurred = False
    except Error:
        with suppress(Error):
            connection.close()
    return had_transaction


def _has_transaction(connection: Any, autocommit_is_off: bool) -> bool:
    if connection.vendor == "postgresql":
        return connection.connection.info.transaction_status in _POSTGRESQL_IN_TRANSACTION
    if autocommit_is_off and connection.vendor == "mysql":
        return _has_mysql_transaction(connection)
    return bool(getattr(connection.connection, "in_transaction", autocommit_is_off))


def _has_mysql_transaction(connection: Any) -> bool:
    """MySQL has no variable for this, but refuses SET TRANSACTION while a transaction is open."""
    try:
        with connection.cursor() as cursor:
            cursor.execute("SET TRANSACTION READ WRITE")
    except Error:
        return True
    # Otherwise the statement would apply to the next transaction.
    connection.rollback()
    return False
