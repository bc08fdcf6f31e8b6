"""The index for the log's search by URL.

This migration runs outside a transaction and beside running servers. If it is cut short, it can be
run again.
"""

from typing import Any

from django.db import migrations, models

NAME = "cs_delivery_path"
INDEX = models.Index(fields=["content_path"], name=NAME)
# Without the rows that have no path, the index starts empty, and costs their INSERTs nothing.
PARTIAL_INDEX = models.Index(
    fields=["content_path"], name=NAME, condition=models.Q(content_path__isnull=False)
)


def get_options(connection: Any) -> dict[str, bool]:
    # Otherwise PostgreSQL would keep webhooks from being stored meanwhile.
    online = connection.vendor == "postgresql" and not connection.in_atomic_block
    return {"concurrently": True} if online else {}


def remove_index(apps: Any, editor: Any) -> None:
    model = apps.get_model("cs_webhooks", "Delivery")
    connection = editor.connection
    with connection.cursor() as cursor:
        present = connection.introspection.get_constraints(cursor, model._meta.db_table)
    if NAME in present:
        editor.remove_index(model, INDEX, **get_options(connection))


def add_index(apps: Any, editor: Any) -> None:
    # A build that was cut short leaves an invalid index behind.
    remove_index(apps, editor)
    connection = editor.connection
    index = PARTIAL_INDEX if connection.features.supports_partial_indexes else INDEX
    editor.add_index(apps.get_model("cs_webhooks", "Delivery"), index, **get_options(connection))


class Migration(migrations.Migration):
    atomic = False

    dependencies = [("cs_webhooks", "0006_version_and_path")]

    operations = [
        migrations.SeparateDatabaseAndState(
            state_operations=[migrations.AddIndex("delivery", INDEX)],
            database_operations=[
                migrations.RunPython(add_index, remove_index, hints={"model_name": "delivery"})
            ],
        ),
    ]
