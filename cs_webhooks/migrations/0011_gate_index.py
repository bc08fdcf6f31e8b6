"""The index by which the oldest or newest call at a receiver's gate is found.

This migration runs outside a transaction and beside running servers. If it is cut short, it can be
run again.
"""

from typing import Any

from django.db import migrations, models

NAME = "cs_call_gate"
FIELDS = ["receiver", "state", "position"]
INDEX = models.Index(fields=FIELDS, name=NAME)
# The usual call is never parked, and so costs this index nothing. SQLite would not use it for
# queries that name one state.
PARTIAL_INDEX = models.Index(
    fields=FIELDS, name=NAME, condition=models.Q(state__in=["receiver_down", "throttled"])
)


def get_options(connection: Any) -> dict[str, bool]:
    # Otherwise PostgreSQL would keep calls from being stored meanwhile.
    online = connection.vendor == "postgresql" and not connection.in_atomic_block
    return {"concurrently": True} if online else {}


def remove_index(apps: Any, editor: Any) -> None:
    model = apps.get_model("cs_webhooks", "Call")
    connection = editor.connection
    with connection.cursor() as cursor:
        present = connection.introspection.get_constraints(cursor, model._meta.db_table)
    if NAME in present:
        editor.remove_index(model, INDEX, **get_options(connection))


def add_index(apps: Any, editor: Any) -> None:
    # A build that was cut short leaves an invalid index behind.
    remove_index(apps, editor)
    connection = editor.connection
    index = PARTIAL_INDEX if connection.vendor == "postgresql" else INDEX
    editor.add_index(apps.get_model("cs_webhooks", "Call"), index, **get_options(connection))


class Migration(migrations.Migration):
    atomic = False

    dependencies = [("cs_webhooks", "0010_gates")]

    operations = [
        migrations.SeparateDatabaseAndState(
            state_operations=[migrations.AddIndex("call", INDEX)],
            database_operations=[
                migrations.RunPython(add_index, remove_index, hints={"model_name": "call"})
            ],
        ),
    ]
