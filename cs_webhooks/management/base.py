"""What all of this app's commands share: the project's receivers, and plain database errors."""

import sys
from contextlib import suppress
from typing import Any

from django.core.management import BaseCommand, CommandError
from django.db import DEFAULT_DB_ALIAS, DatabaseError, InterfaceError, connections
from django.db.migrations.executor import MigrationExecutor

from ..common.text import printable
from ..models import database, silence
from ..processing.host.project_code import load_project_code


class WebhooksCommand(BaseCommand):
    """The migrations are only checked after a query has failed, so a run pays nothing for it."""

    _from_the_shell = False

    def execute(self, *args: Any, **options: Any) -> Any:
        # Without the system checks, nothing has imported the receivers that the URLconf connects.
        load_project_code()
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

    def is_run_at_a_terminal(self) -> bool:
        """Whether a person typed the command. Code that uses `call_command` is never one."""
        return self._from_the_shell and sys.stdin is not None and sys.stdin.isatty()

    def warn(self, text: str) -> None:
        self.stderr.write(printable(text))


def require_migrations() -> None:
    """Raise if a migration is missing. The worker, which handles database errors, calls this."""
    advice = migration_advice()
    if advice:
        raise CommandError(advice)


def migration_advice() -> str | None:
    """What to do if the database answers and lacks a migration. None if it is down, too."""
    alias = database()
    missing = []
    with suppress(DatabaseError, InterfaceError):
        with silence.waiting_for(alias):
            connections[alias].ensure_connection()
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
