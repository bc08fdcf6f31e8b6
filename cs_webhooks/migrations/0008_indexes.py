"""The indexes for the log's search by URL, and for the calls that are parked at a gate.

This migration runs outside a transaction and beside running servers. If it is cut short, it can be
run again.
"""

from typing import Any

from django.db import migrations, models

PATH_INDEX = models.Index(fields=["content_path"], name="cs_delivery_path")
GATE_INDEX = models.Index(fields=["receiver", "state", "position"], name="cs_call_gate")
# Where the database can, each index leaves out the usual rows, whose writes then cost it nothing.
HAS_PATH = models.Q(content_path__isnull=False)
IS_AT_A_GATE = models.Q(state__in=["receiver_down", "throttled"])


def get_options(connection: Any) -> dict[str, bool]:
    # Otherwise PostgreSQL would keep webhooks from being stored meanwhile.
    online = connection.vendor == "postgresql" and not connection.in_atomic_block
    return {"concurrently": True} if online else {}


def remove_indexes(apps: Any, editor: Any) -> None:
    connection = editor.connection
    for model_name, index in (("Delivery", PATH_INDEX), ("Call", GATE_INDEX)):
        model = apps.get_model("cs_webhooks", model_name)
        with connection.cursor() as cursor:
            present = connection.introspection.get_constraints(cursor, model._meta.db_table)
        if index.name in present:
            editor.remove_index(model, index, **get_options(connection))


def add_indexes(apps: Any, editor: Any) -> None:
    # A build that was cut short leaves an invalid index behind.
    remove_indexes(apps, editor)
    connection = editor.connection
    path_index = PATH_INDEX
    gate_index = GATE_INDEX
    if connection.features.supports_partial_indexes:
        path_index = narrow(PATH_INDEX, HAS_PATH)
    # SQLite would not use the narrow index for queries that name only one of the two states.
    if connection.vendor == "postgresql":
        gate_index = narrow(GATE_INDEX, IS_AT_A_GATE)
    options = get_options(connection)
    editor.add_index(apps.get_model("cs_webhooks", "Delivery"), path_index, **options)
    editor.add_index(apps.get_model("cs_webhooks", "Call"), gate_index, **options)


def narrow(index: models.Index, condition: models.Q) -> models.Index:
    return models.Index(fields=index.fields, name=index.name, condition=condition)


class Migration(migrations.Migration):
    atomic = False

    dependencies = [("cs_webhooks", "0007_call_columns")]

    operations = [
        migrations.SeparateDatabaseAndState(
            state_operations=[
                migrations.AddIndex("delivery", PATH_INDEX),
                migrations.AddIndex("call", GATE_INDEX),
            ],
            database_operations=[
                migrations.RunPython(add_indexes, remove_indexes, hints={"model_name": "delivery"})
            ],
        ),
    ]
