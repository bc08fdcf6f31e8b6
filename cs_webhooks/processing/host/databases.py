"""Where a job's row is, for threads and tasks that have none of the request's state."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from django.conf import settings
from django.db import Error, connections

from ...models import Call, database
from ...models.base import pinned_database

#: This app's threads keep their connections for this long after their last work.
KEEP_CONNECTIONS_SECONDS = 1.5


@dataclass(frozen=True)
class DatabaseTarget:
    """A database, and with django-tenants one of its schemas."""

    alias: str
    schema: str | None = None
    tenant: Any = field(default=None, compare=False)

    @classmethod
    def current(cls) -> "DatabaseTarget":
        alias = database()
        connection: Any = connections[alias]
        if hasattr(connection, "set_tenant") and _is_tenant_app():
            return cls(alias, connection.schema_name, connection.tenant)
        return cls(alias)

    @property
    def connection(self) -> Any:
        return connections[self.alias]

    def enter(self) -> None:
        """Make this the target of one of this app's own threads, for good."""
        pinned_database.set(self.alias)
        self.restore()
        if self.schema is None and getattr(self.connection, "schema_name", "public") != "public":
            self.connection.set_schema_to_public()

    def restore(self) -> None:
        """Return to this target's schema, which a receiver may have left."""
        if self.schema and self.connection.schema_name != self.schema:
            self.connection.set_tenant(self.tenant)

    @contextmanager
    def visit(self) -> Iterator[None]:
        """Use this target's schema for a block, in a thread that is the project's."""
        before = DatabaseTarget.current()
        self.restore()
        try:
            yield
        finally:
            before.restore()

    def with_siblings(self) -> list["DatabaseTarget"]:
        """For the public schema, list each schema that has this app's tables. Else list this."""
        if self.schema is None or self.schema != _tenant_utils().get_public_schema_name():
            return [self]
        self.restore()
        with self.connection.cursor() as cursor:
            query = "SELECT schemaname FROM pg_tables WHERE tablename = %s"
            cursor.execute(query, [Call._meta.db_table])
            schemas = {name for (name,) in cursor.fetchall()}
        targets = set(self.find_tenants(schemas))
        if self.schema in schemas:
            targets.add(self)
        return list(targets)

    def find_tenants(self, schemas: set[str]) -> list["DatabaseTarget"]:
        tenants = _tenant_utils().get_tenant_model().objects.using(self.alias)
        return [
            DatabaseTarget(self.alias, tenant.schema_name, tenant)
            for tenant in tenants.filter(schema_name__in=schemas)
        ]


def find_targets_of_task(schema: str | None) -> list[DatabaseTarget]:
    """Return where a queued task has to work. The list is empty if its tenant has been deleted.

    A task that names no schema works in every one: it is a sweep, or an earlier release queued it.
    That is safe, because a task only ever runs what is due.
    """
    home = DatabaseTarget.current()
    if schema is None or home.schema is None:
        return home.with_siblings()
    if schema == home.schema:
        return [home]
    return home.find_tenants({schema})


def get_task_arguments() -> dict[str, str]:
    """Return the keyword arguments with which a task finds its way back to the current target."""
    schema = DatabaseTarget.current().schema
    # Without tenants there are none, so that workers of earlier releases can run the task.
    return {"schema": schema} if schema else {}


def leave_the_pool() -> None:
    """Give this thread connections of its own, so that it neither starves a pool nor waits."""
    for alias, config in connections.settings.items():
        if config["OPTIONS"].get("pool"):
            unpooled = {**config, "OPTIONS": {**config["OPTIONS"], "pool": False}}
            connections[alias] = type(connections[alias])(unpooled, alias)


def close_connections() -> None:
    for connection in connections.all(initialized_only=True):
        with suppress(Error):
            connection.close()


def _tenant_utils() -> Any:
    return import_module("django_tenants.utils")


def _is_tenant_app() -> bool:
    apps = getattr(settings, "TENANT_APPS", None)
    # With several types of tenant there is no such list.
    return apps is None or any(app.partition(".")[0] == "cs_webhooks" for app in apps)
