"""Which characters the log's database cannot hold."""

import re
from time import monotonic
from typing import Any, NamedTuple

from django.db.backends.base.base import BaseDatabaseWrapper

_FULL_UNICODE = {"UTF8", "utf8mb4", "utf16", "utf32", "binary"}
# The characters that each set lacks, narrowest set first. An unlisted set is taken to be ASCII.
_MISSING_CHARACTERS = {
    "ascii": re.compile("[^\x00-\x7f]"),
    "LATIN1": re.compile("[^\x00-\xff]"),
    # MySQL's latin1 is Windows-1252.
    "latin1": re.compile(f"[^{re.escape(bytes(range(256)).decode('cp1252', 'ignore'))}]"),
    **dict.fromkeys(("utf8mb3", "utf8"), re.compile("[^\x00-\uffff]")),
}
_MYSQL_QUERY = (
    "SELECT @@character_set_database, @@character_set_client, @@character_set_connection, "
    "(SELECT GROUP_CONCAT(DISTINCT character_set_name) FROM information_schema.columns "
    "WHERE table_schema = DATABASE() AND table_name LIKE 'cs!_webhooks!_%' ESCAPE '!')"
)
# MySQL's tables can be converted under a running process, so its answer is kept only briefly.
_CACHE_SECONDS = 1.0


class _CachedCharsets(NamedTuple):
    names: set[str]
    expires_at: float


_cache_by_alias: dict[str, _CachedCharsets] = {}


def narrow_charsets(connection: BaseDatabaseWrapper) -> set[str]:
    """The character sets of the tables and of the connection that lack part of Unicode."""
    if connection.vendor == "postgresql":
        connection.ensure_connection()
        driver: Any = connection.connection
        return {driver.info.parameter_status("server_encoding") or "UTF8"} - _FULL_UNICODE
    if connection.vendor != "mysql":
        return set()
    cached = _cache_by_alias.get(connection.alias)
    if cached is None or monotonic() >= cached.expires_at:
        names = _query_mysql_charsets(connection) - _FULL_UNICODE
        cached = _CachedCharsets(names, monotonic() + _CACHE_SECONDS)
        _cache_by_alias[connection.alias] = cached
    return cached.names


def unstorable_characters(connection: BaseDatabaseWrapper) -> re.Pattern[str] | None:
    """A pattern that matches each character that cannot be stored. None if all can."""
    names = {
        name if name in _MISSING_CHARACTERS else "ascii" for name in narrow_charsets(connection)
    }
    for name, pattern in _MISSING_CHARACTERS.items():
        if name in names:
            return pattern
    return None


def _query_mysql_charsets(connection: BaseDatabaseWrapper) -> set[str]:
    with connection.cursor() as cursor:
        cursor.execute(_MYSQL_QUERY)
        default, client, session, columns = cursor.fetchone()
    # Tables that are yet to be made take the default.
    return {client, session, *(columns or default).split(",")}
