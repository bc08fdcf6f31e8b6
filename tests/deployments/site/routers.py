from django.contrib.auth.backends import ModelBackend
from django.db.backends.signals import connection_created
from django.dispatch import receiver

from tests.app.models import Member
from tests.app.receivers import note


class ReadFromTheReplica:
    """All reads, the user table's too, but for what the host itself needs to see at once."""

    def db_for_read(self, model, **hints):
        return (
            "default"
            if model._meta.app_label.startswith(("sessions", "django_tasks"))
            else "replica"
        )

    def db_for_write(self, model, **hints):
        return "default"


class UserFromThePrimary(ModelBackend):
    def get_user(self, user_id):
        return Member.objects.using("default").get(pk=user_id)


@receiver(connection_created)
def watch_the_replica(connection, **kwargs):
    def watch(execute, sql, *arguments):
        # Django's own checks ask each server for its version.
        if "VERSION()" not in sql:
            note("replica", sql=sql)
        return execute(sql, *arguments)

    if connection.alias == "replica":
        connection.execute_wrappers[:] = [watch]
