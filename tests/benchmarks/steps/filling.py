"""Long logs, made by copying one delivery that succeeded and one that failed."""

import json
from contextlib import contextmanager

from django.db import connection
from django.db.migrations.loader import MigrationLoader

from cs_webhooks.exceptions import DoNotRetry

from .. import bodies
from ..arena import OURS
from ..yardsticks import receivers
from .basics import command, post, sql

FIRST = ("cs_webhooks", "0001_initial")
# Row g copies the first delivery, or the second for one in 100. An entry has four rows.
_SAMPLE = "CASE WHEN g % 100 = 0 THEN 2 ELSE 1 END"
_ENTRY = "md5((g / 4)::text)"


def log(rows):
    """Finished deliveries over 90 days, with their calls and attempts."""
    for error in (None, DoNotRetry("The search index is down.")):
        receivers.error = error
        post(OURS, 1, 600)
        command("cs_webhooks_worker", "--once")
    receivers.error = None
    _multiply(rows, "attempt", "call")


def first_log(rows):
    """The same in the first migration's tables, as version 1.0.0 writes it."""
    command("migrate", *FIRST)
    models = MigrationLoader(connection).project_state(FIRST).apps
    for status in ("succeeded", "failed"):
        body, failed = bodies.body(600), status == "failed"
        state = {"state": status, "tries": 1, **({"outcome": status} if failed else {})}
        delivery = models.get_model("cs_webhooks", "Delivery").objects.create(
            status=status,
            reason="receiver_failed" * failed,
            attempt_count=1,
            progress={"receivers": {f"entry_published:{receivers.NAME}": state}},
            endpoint="default",
            headers=bodies.headers(body),
            body=body,
            event_type="entry_published",
            uid=json.loads(body)["data"]["entry"]["uid"],
            first_of_fingerprint=True,
            fingerprint=status,
        )
        result = {"receiver": receivers.NAME, "signal": "entry_published", "outcome": status}
        trace = 'Traceback (most recent call last):\n  File "a.py", line 1, in f\nOSError: down\n'
        result.update(duration=0.001, traceback=trace * failed)
        delivery.attempts.create(trigger="received", results=[result])
    _multiply(rows, "attempt")


def backlog(rows):
    """Small deliveries that have not been run, each of another entry."""
    post(OURS, 1, 600)
    _copy("delivery", "id = 1", rows, _entry("md5(g::text)"))


def copies_of_a_waiting_delivery(rows):
    """Multiply the log's one delivery and its call. Each copy is of another entry."""
    unique = {"fingerprint": "md5('f' || g)", "digest": "md5('d' || g)"}
    _copy("delivery", "id = 1", rows, {**_entry("md5(g::text)"), **unique})
    line = "md5('l' || g)"
    _copy("call", "delivery_id = 1", rows, {"delivery_id": "g", "position": "g", "line": line})
    sql("VACUUM ANALYZE")


def _multiply(rows, *children):
    time = f"now() - ({rows} - g) * interval '90 days' / {rows}"
    unique = {"fingerprint": "md5('f' || g)", "digest": "md5('d' || g)"}
    _copy("delivery", f"id = {_SAMPLE}", rows, {**_entry(_ENTRY), **unique, "received_at": time})
    changes = {"delivery_id": "g", "position": "g", "started_at": time, "changed_at": time}
    changes["duration"] = "(g % 97) / 1000.0"
    for child in children:
        _copy(child, f"delivery_id = {_SAMPLE}", rows, changes)
    sql("VACUUM ANALYZE")


def _entry(resource):
    uid = f"'blt' || left({resource}, 16)"
    text = f"replace(convert_from(body, 'UTF8'), uid, {uid})"
    body = f"convert_to(replace({text}, 'A title', 'Entry ' || g), 'UTF8')"
    return {
        "resource": resource,
        "uid": uid,
        "title": "'Entry ' || g",
        "version": "g % 4 + 1",
        "content_path": f"'/blog/' || {uid}",
        "body": body,
    }


def _copy(model, sample, rows, changes):
    """Leave the table with the ids 1 to `rows`, each a changed copy of its `sample`."""
    table, changes = f"cs_webhooks_{model}", {**changes, "id": "g"}
    with connection.cursor() as cursor:
        described = connection.introspection.get_table_description(cursor, table)
    values = ", ".join(changes.get(column.name, f'"{column.name}"') for column in described)
    sql(f"CREATE TEMPORARY TABLE samples AS SELECT * FROM {table}")
    with _indexed_afterwards(table):
        sql(f"DELETE FROM {table}")
        sql(
            f"INSERT INTO {table} SELECT {values} FROM generate_series(1, {rows}) g, "
            f"LATERAL (SELECT * FROM samples WHERE {sample} OFFSET 0) sample"
        )
    sql(f"SELECT setval(pg_get_serial_sequence('{table}', 'id'), {rows})")
    sql("DROP TABLE samples")


@contextmanager
def _indexed_afterwards(table):
    """Building indexes and checking foreign keys at the end is several times as fast."""
    constraints = (
        "SELECT format('ALTER TABLE %s DROP CONSTRAINT %I', conrelid::regclass, conname), "
        "format('ALTER TABLE %s ADD CONSTRAINT %I %s', conrelid::regclass, conname, "
        "pg_get_constraintdef(oid)) FROM pg_constraint WHERE contype IN ('f', 'u') "
        f"AND '{table}'::regclass IN (conrelid, confrelid)"
    )
    indexes = (
        "SELECT 'DROP INDEX ' || indexrelid::regclass, pg_get_indexdef(indexrelid) FROM pg_index "
        f"WHERE indrelid = '{table}'::regclass AND NOT indisprimary"
    )
    removed = []
    for query in (constraints, indexes):
        with connection.cursor() as cursor:
            cursor.execute(query)
            for drop, create in cursor.fetchall():
                sql(drop)
                removed.append(create)
    yield
    sql("SET maintenance_work_mem = '256MB'")
    for create in reversed(removed):
        sql(create)
    sql("RESET maintenance_work_mem")


def migrate():
    """Each later migration's seconds."""
    graph = MigrationLoader(connection).graph
    plan = graph.forwards_plan(*graph.leaf_nodes(FIRST[0]))
    later = [node for node in plan if node[0] == FIRST[0] and node != FIRST]
    return {name: command("migrate", app, name) for app, name in later}
