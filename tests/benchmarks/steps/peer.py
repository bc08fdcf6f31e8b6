"""django-tasks-db, with the same bodies."""

import json

from django_tasks import task

from .. import bodies
from .basics import command, sql


@task
def receive(payload):
    """As little as our own receiver does."""


def drain(count, size):
    for _ in range(count):
        receive.enqueue(json.loads(bodies.body(size)))
    seconds = command("db_worker", "--batch", "--no-startup-delay", "--no-reload", "-v0")
    table = "django_tasks_database_dbtaskresult"
    assert not sql(f"SELECT count(*) FROM {table} WHERE status <> 'SUCCESSFUL'")
    return seconds / count
