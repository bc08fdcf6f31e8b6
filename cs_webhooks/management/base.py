"""What all of this app's commands share: a database that cannot be used gets a plain message."""

from contextlib import suppress
from typing import Any

from django.core.management import BaseCommand, CommandError
from django.db import DEFAULT_DB_ALIAS, DatabaseError, InterfaceError, connections
from django.db.migrations.executor import MigrationExecutor

from ..common.text import printable
from ..models import database


class WebhooksCommand(BaseCommand):
    """The migrations are only looked at after a query has failed, so a run pays nothing for it."""

    _from_the_shell = False

    def execute(self, *args: Any, **options: Any) -> Any:
        try:
            return super().execute(*args, **options)
        except (DatabaseError, InterfaceError) as error:
            require_migrations()
            # A caller's own handling of database errors goes on working.
            if not self._from_the_shell:
                raise
            raise CommandError(f"The database gave an error: {printable(error)}") from error

    def run_from_argv(self, argv: list[str]) -> None:
        self._from_the_shell = True
        super().run_from_argv(argv)


def require_migrations() -> None:
    """For a command that deals with database errors itself, as the worker does."""
    if advice := migration_advice():
        raise CommandError(advice)


def migration_advice() -> str | None:
    """What to do if the database answers and lacks a migration. None if it is down, too."""
    alias, missing = database(), []
    with suppress(DatabaseError, InterfaceError):
        executor = MigrationExecutor(connections[alias])
        plan = executor.migration_plan(executor.loader.graph.leaf_nodes("cs_webhooks"))
        missing = [migration.name for migration, _ in plan if migration.app_label == "cs_webhooks"]
    if not missing:
        return None
    option = "" if alias == DEFAULT_DB_ALIAS else f" --database {alias}"
    return (
        f"The database lacks migrations of cs_webhooks ({', '.join(missing)}). "
        f"Run: python manage.py migrate{option}"
    )
