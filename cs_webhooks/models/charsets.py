"""Which characters the log's database cannot hold."""

import re
from time import monotonic
from typing import Any

from django.db.backends.base.base import BaseDatabaseWrapper

_FULL = {"UTF8", "utf8mb4", "utf16", "utf32", "binary"}
# What each lacks, narrowest first. Of any other, only ASCII is taken for granted.
_LACKS = {
    "ascii": re.compile("[^\x00-\x7f]"),
    "LATIN1": re.compile("[^\x00-\xff]"),
    # MySQL's latin1 is Windows-1252.
    "latin1": re.compile(f"[^{re.escape(bytes(range(256)).decode('cp1252', 'ignore'))}]"),
    **dict.fromkeys(("utf8mb3", "utf8"), re.compile("[^\x00-\uffff]")),
}
_MYSQL = (
    "SELECT @@character_set_database, @@character_set_client, @@character_set_connection, "
    "(SELECT GROUP_CONCAT(DISTINCT character_set_name) FROM information_schema.columns "
    "WHERE table_schema = DATABASE() AND table_name LIKE 'cs!_webhooks!_%' ESCAPE '!')"
)
# MySQL's tables can be converted under a running process, so its answer is kept only briefly.
_SECONDS = 1.0
_answers: dict[str, tuple[float, set[str]]] = {}


def narrow_charsets(connection: BaseDatabaseWrapper) -> set[str]:
    """Those of the tables and of the connection that lack part of Unicode."""
    if connection.vendor == "postgresql":
        connection.ensure_connection()
        driver: Any = connection.connection
        return {driver.info.parameter_status("server_encoding") or "UTF8"} - _FULL
    if connection.vendor != "mysql":
        return set()
    expires, names = _answers.get(connection.alias, (0, set()))
    if monotonic() >= expires:
        with connection.cursor() as cursor:
            cursor.execute(_MYSQL)
            default, client, session, columns = cursor.fetchone()
        # Tables that are yet to be made take the default.
        names = {client, session, *(columns or default).split(",")} - _FULL
        _answers[connection.alias] = (monotonic() + _SECONDS, names)
    return names


def lacking(connection: BaseDatabaseWrapper) -> re.Pattern[str] | None:
    """Matches each character that cannot be stored. None if all can."""
    names = {name if name in _LACKS else "ascii" for name in narrow_charsets(connection)}
    return next((pattern for name, pattern in _LACKS.items() if name in names), None)
