"""Makes a call's SQLite transactions wait for other writers, whatever the settings leave out.

By default a transaction takes the write lock only at its first write. If it has read by then, as
`update_or_create` has, and another connection is writing, it fails at once: no timeout applies.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from django.db import OperationalError, connections

# Python's default. Several threads that queue for the lock can take longer than that.
_DEFAULT_TIMEOUT_MILLISECONDS = 5000
_CALL_TIMEOUT_MILLISECONDS = 20_000

_is_sqlite_by_engine: dict[str, bool] = {}


def get_sqlite_connections() -> list[Any]:
    """Return this thread's connection for each SQLite alias. None is opened."""
    return [connections[alias] for alias in connections if _is_sqlite(alias)]


def wait_for_locks() -> list["LockWaiter"]:
    """Install a `LockWaiter` on each SQLite connection that has none. The caller removes them."""
    waiters = []
    for connection in get_sqlite_connections():
        if not any(isinstance(wrapper, LockWaiter) for wrapper in connection.execute_wrappers):
            waiters.append(LockWaiter(connection))
    return waiters


class LockWaiter:
    """An execute wrapper. Unlike a change of the options, it works on a connection that is open."""

    def __init__(self, connection: Any) -> None:
        self._connection = connection
        #: The driver's connection whose timeout has been looked at. Reconnecting makes a new one.
        self._checked_handle: Any = None
        self._has_raised_timeout = False
        # Not `execute_wrapper()`, which would remove a wrapper that the call added after this one.
        connection.execute_wrappers.insert(0, self)

    def remove(self) -> None:
        with suppress(ValueError):
            self._connection.execute_wrappers.remove(self)
        if self._checked_handle and self._has_raised_timeout:
            with suppress(self._connection.Database.Error):  # The call may have closed it.
                _set_timeout(self._checked_handle, _DEFAULT_TIMEOUT_MILLISECONDS)

    def __call__(self, execute: Callable[..., Any], sql: str, *arguments: Any) -> Any:
        if self._connection.connection is not self._checked_handle:
            self._raise_default_timeout()
        # Django names the mode if the settings do, and then the project has made its choice.
        if sql == "BEGIN" and not self._would_wait_for_itself():
            try:
                return execute("BEGIN IMMEDIATE", *arguments)
            except OperationalError as error:
                if "readonly" not in str(error):
                    raise
        return execute(sql, *arguments)

    def _raise_default_timeout(self) -> None:
        handle = self._connection.connection
        self._checked_handle = handle
        self._has_raised_timeout = False
        if handle is None or "timeout" in self._connection.settings_dict["OPTIONS"]:
            return
        # An `init_command` may have set a timeout too.
        [milliseconds] = handle.execute("PRAGMA busy_timeout").fetchone()
        if milliseconds == _DEFAULT_TIMEOUT_MILLISECONDS:
            _set_timeout(handle, _CALL_TIMEOUT_MILLISECONDS)
            self._has_raised_timeout = True

    def _would_wait_for_itself(self) -> bool:
        """Whether this thread has a transaction on the same file, under another alias."""
        name = self._connection.settings_dict["NAME"]
        return any(
            other.in_atomic_block and other.settings_dict["NAME"] == name
            for other in get_sqlite_connections()
        )


def _set_timeout(handle: Any, milliseconds: int) -> None:
    handle.execute(f"PRAGMA busy_timeout = {milliseconds}").close()


def _is_sqlite(alias: str) -> bool:
    engine = connections.settings[alias]["ENGINE"]
    if engine not in _is_sqlite_by_engine:
        try:
            _is_sqlite_by_engine[engine] = connections[alias].vendor == "sqlite"
        except ImproperlyConfigured:  # This process lacks the driver of a database it never uses.
            _is_sqlite_by_engine[engine] = False
    return _is_sqlite_by_engine[engine]
