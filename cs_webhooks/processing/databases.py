"""Where a job's row is, for threads that have none of the request's state."""

from contextlib import suppress
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from django.conf import settings
from django.db import Error, connections

from ..models import Call, database
from ..models.base import pinned_database


@dataclass(frozen=True)
class DatabaseTarget:
    """A database, and with django-tenants one of its schemas."""

    alias: str
    schema: str | None = None
    tenant: Any = field(default=None, compare=False)

    @classmethod
    def current(cls) -> "DatabaseTarget":
        connection: Any = connections[alias := database()]
        if hasattr(connection, "set_tenant") and _is_tenant_app():
            return cls(alias, connection.schema_name, connection.tenant)
        return cls(alias)

    @property
    def connection(self) -> Any:
        return connections[self.alias]

    def enter(self) -> None:
        """For this app's own threads. Any other already is in its place."""
        pinned_database.set(self.alias)
        self.restore()
        if self.schema is None and getattr(self.connection, "schema_name", "public") != "public":
            self.connection.set_schema_to_public()

    def restore(self) -> None:
        """A receiver may have gone to another schema."""
        if self.schema and self.connection.schema_name != self.schema:
            self.connection.set_tenant(self.tenant)

    def with_siblings(self) -> list["DatabaseTarget"]:
        """Each schema that has this app's tables, unless this place is one tenant's."""
        if self.schema is None:
            return [self]
        tenants = import_module("django_tenants.utils")
        if self.schema != tenants.get_public_schema_name():
            return [self]
        self.restore()
        with self.connection.cursor() as cursor:
            query = "SELECT schemaname FROM pg_tables WHERE tablename = %s"
            cursor.execute(query, [Call._meta.db_table])
            schemas = {name for (name,) in cursor.fetchall()}
        others = (
            tenants.get_tenant_model().objects.using(self.alias).filter(schema_name__in=schemas)
        )
        found = {DatabaseTarget(self.alias, tenant.schema_name, tenant) for tenant in others}
        return list(found | {self} if self.schema in schemas else found)


def leave_the_pool() -> None:
    """Give this thread connections of its own, so that it neither starves a pool nor waits."""
    for alias, config in connections.settings.items():
        if config["OPTIONS"].get("pool"):
            own = {**config, "OPTIONS": {**config["OPTIONS"], "pool": False}}
            connections[alias] = type(connections[alias])(own, alias)


def close_connections() -> None:
    for connection in connections.all(initialized_only=True):
        with suppress(Error):
            connection.close()


def _is_tenant_app() -> bool:
    apps = getattr(settings, "TENANT_APPS", None)
    # With several types of tenant there is no such list.
    return apps is None or any(app.partition(".")[0] == "cs_webhooks" for app in apps)
