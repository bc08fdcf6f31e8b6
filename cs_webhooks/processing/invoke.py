"""Calls one receiver, reports how that went, and puts right whatever it did to the connections."""

import sysconfig
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import PurePath
from types import TracebackType
from typing import Any

from django.db import DatabaseError, Error, connections, transaction
from django.db.transaction import TransactionManagementError

from ..common.text import storable
from ..exceptions import DoNotRetry, RetryAfter
from ..models import database, in_transaction
from ..receivers.event_loop import CouldNotStart as CouldNotStart
from .transitions import ErrorSummary, Outcome, TryResult

_TRACEBACK_LIMIT = 20_000
_OURS = (__package__, "cs_webhooks.receivers")
_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_GONE = (
    "This receiver is no longer connected, or its filters no longer match. Connect it again and "
    "retry, or replay to start afresh with the receivers that are connected now."
)
MISSING = TryResult(
    Outcome.MISSING, traceback=_GONE, error=ErrorSummary("No longer connected", "", _GONE)
)


def call_plainly(run: Callable[[], object]) -> None:
    if not in_transaction():
        run()
        return
    # A failed query would break the caller's transaction, so it needs a savepoint. After any
    # other error the receiver's writes stay, as they would outside a transaction.
    with transaction.atomic(database()):
        try:
            run()
            return
        except DatabaseError:
            raise
        except Exception as error:
            failure = error
    raise failure


@contextmanager
def connections_restored() -> Iterator[None]:
    """Raises if the block left writes uncommitted, because they are rolled back here."""
    callers = {each.alias for each in _open_connections() if not each.get_autocommit()}
    try:
        yield
    finally:
        used = [each for each in _open_connections() if each.alias not in callers]
        abandoned = [each.alias for each in used if _restore(each)]
    if abandoned:
        raise TransactionManagementError(
            f"The receiver left a transaction open on {', '.join(abandoned)}. It was rolled back."
        )


def failure(error: BaseException, duration: float | None) -> TryResult:
    frames = _from_the_receiver_down(error.__traceback__)
    text = "".join(traceback.format_exception(type(error), error, frames))
    if len(text) > _TRACEBACK_LIMIT:
        half = _TRACEBACK_LIMIT // 2 - 5
        text = f"{text[:half]}\n[...]\n{text[-half:]}"
    message = ""
    with suppress(Exception):
        message = str(error)
    return TryResult(
        Outcome.FAILED,
        duration,
        storable(text, _TRACEBACK_LIMIT),
        ErrorSummary(
            storable(type(error).__name__, 200),
            storable(_place(frames), 200),
            storable(message, 500),
        ),
        wait=error.seconds if isinstance(error, RetryAfter) else None,
        final=isinstance(error, DoNotRetry),
    )


def _from_the_receiver_down(frames: TracebackType | None) -> TracebackType | None:
    while frames and frames.tb_next and frames.tb_frame.f_globals.get("__package__") in _OURS:
        frames = frames.tb_next
    return frames


def _place(frames: TracebackType | None) -> str:
    """The deepest line of the project's own code, since a library's is the same for many faults."""
    stack = [(frame.f_code, line) for frame, line in traceback.walk_tb(frames)]
    own = [each for each in stack if not each[0].co_filename.startswith(_LIBRARIES)]
    for code, line in (own or stack)[-1:]:
        return f"{'/'.join(PurePath(code.co_filename).parts[-2:])}:{line} in {code.co_name}"
    return ""


def _open_connections() -> list[Any]:
    """Where the settings switch autocommit off, transactions are the project's own business."""
    known = connections.all(initialized_only=True)
    return [each for each in known if each.connection and each.settings_dict["AUTOCOMMIT"]]


def _restore(connection: Any) -> bool:
    """Leave it usable and in autocommit, or else closed. True if that undid a transaction."""
    if connection.in_atomic_block:
        # Django has no way back out of an `atomic` that was entered and never left.
        with suppress(Error):
            connection.close()
        connections[connection.alias] = type(connection)(connection.settings_dict, connection.alias)
        return True
    uncommitted = False
    try:
        manual = not connection.get_autocommit()
        if uncommitted := _has_begun(connection, manual):
            connection.rollback()
        if manual:
            connection.set_autocommit(True)
        if connection.errors_occurred and not connection.is_usable():
            connection.close()
        connection.errors_occurred = False
    except Error:
        with suppress(Error):
            connection.close()
    return uncommitted


def _has_begun(connection: Any, manual: bool) -> bool:
    if connection.vendor == "postgresql":
        # In a transaction, or in one that has failed.
        return connection.connection.info.transaction_status in (2, 3)
    if manual and getattr(connection, "mysql_is_mariadb", False):
        with connection.cursor() as cursor:
            cursor.execute("SELECT @@in_transaction")
            return bool(cursor.fetchone()[0])
    return bool(getattr(connection.connection, "in_transaction", manual))
