"""Measures of a database's work that do not depend on the machine's speed."""

from django.db import connection

from cs_webhooks.models import Burst, Call, Delivery

_POSTGRESQL_READS = """
    SELECT sum(seq_tup_read + coalesce(idx_tup_fetch, 0)) FROM pg_stat_xact_user_tables
"""


def count_changed_rows(action):
    """How many deliveries, bursts and calls `action` changes."""

    def read():
        return [row for model in (Delivery, Burst, Call) for row in model.objects.values()]

    before = read()
    action()
    return sum(row not in before for row in read())


def count_reads(action):
    """How many rows `action` reads, in the test's transaction. SQLite counts its steps instead."""
    if connection.vendor == "sqlite":
        steps = []
        connection.connection.set_progress_handler(lambda: steps.append(1), 1)
        try:
            action()
        finally:
            connection.connection.set_progress_handler(None, 1)
        return len(steps)
    before = _read_the_servers_counter()
    action()
    return _read_the_servers_counter() - before


def _read_the_servers_counter():
    with connection.cursor() as cursor:
        if connection.vendor == "postgresql":
            # In tables as small as a test's, the planner would rather read every row.
            cursor.execute("SET LOCAL enable_seqscan = off")
            cursor.execute(_POSTGRESQL_READS)
            return int(cursor.fetchone()[0])
        cursor.execute("SHOW SESSION STATUS LIKE 'Handler_read%'")
        return sum(int(value) for _, value in cursor.fetchall())
