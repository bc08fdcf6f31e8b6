"""On PostgreSQL, widen the index of the receivers' queues to every state that a queue has.

This migration runs outside a transaction and beside running servers. If it is cut short, it can be
run again. The other databases' index has all calls already.
"""

from functools import partial
from typing import Any

from django.db import migrations, models

STATES_BEFORE = ["receiver_down", "throttled"]
STATES_AFTER = ["paused", "receiver_down", "throttled", "batching"]


def build_index(states: list[str], apps: Any, editor: Any) -> None:
    connection = editor.connection
    if connection.vendor != "postgresql":
        return
    model = apps.get_model("cs_webhooks", "Call")
    index = models.Index(
        fields=["receiver", "state", "position"],
        name="cs_call_gate",
        condition=models.Q(state__in=states),
    )
    concurrently = not connection.in_atomic_block
    # The index may be missing or invalid, if an earlier run was cut short.
    editor.remove_index(model, index, concurrently=concurrently)
    editor.add_index(model, index, concurrently=concurrently)


class Migration(migrations.Migration):
    atomic = False

    dependencies = [("cs_webhooks", "0010_queues")]

    operations = [
        migrations.RunPython(
            partial(build_index, STATES_AFTER),
            partial(build_index, STATES_BEFORE),
            hints={"model_name": "call"},
        )
    ]
