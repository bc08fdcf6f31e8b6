"""Loading the log that a release wrote into the tables that it had, and migrating that."""

from datetime import datetime

from django.core.management import call_command
from django.core.management.color import no_style
from django.db import connection, models, transaction
from django.db.migrations.loader import MigrationLoader
from django.utils import timezone


def rows_of(log, model):
    def value(field, stored):
        return stored.encode() if isinstance(field, models.BinaryField) else field.to_python(stored)

    return [
        {name: value(model._meta.get_field(name), stored) for name, stored in row.items()}
        for row in log["tables"][model._meta.label]
    ]


def load_and_migrate(release, advance):
    """The clock is set to the moment when the release stopped."""
    log = release.read_log()
    old_apps = MigrationLoader(connection).project_state(release.migration).apps
    old_models = [old_apps.get_model(label) for label in log["tables"]]
    with transaction.atomic(), connection.constraint_checks_disabled():
        for model in old_models:
            model._base_manager.bulk_create(model(**row) for row in rows_of(log, model))
    with connection.cursor() as cursor:
        for statement in connection.ops.sequence_reset_sql(no_style(), old_models):
            cursor.execute(statement)
    set_clock_to_end_of(log, advance)
    call_command("migrate", verbosity=0)


def set_clock_to_end_of(log, advance):
    advance((datetime.fromisoformat(log["written_at"]) - timezone.now()).total_seconds())
