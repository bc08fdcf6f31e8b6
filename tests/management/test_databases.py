"""The commands on a database that is not migrated, is down, or has a replica."""

import pytest
from django.core.management import get_commands, load_command_class
from django.db import connections
from django.db.utils import ConnectionHandler

from cs_webhooks.management.base import WebhooksCommand
from tests.support.running import command, work
from tests.support.sending import body_of, post, send


def test_every_command_has_the_shared_base():
    names = [name for name, app in get_commands().items() if app == "cs_webhooks"]
    commands = [load_command_class("cs_webhooks", name) for name in names]
    assert {isinstance(each, WebhooksCommand) for each in commands} == {True}


def run(processes, *arguments):
    processes.log.unlink(missing_ok=True)
    assert processes.start("django", *arguments).wait(60) == 1
    output = processes.log.read_text()
    assert "Traceback" not in output
    return output


@pytest.mark.processes
@pytest.mark.parametrize("arguments", ["send entry_published", "status"])
def test_a_database_that_cannot_be_used_gets_one_line(processes, arguments):
    arguments = f"cs_webhooks_{arguments}".split()
    folder = processes.folder / "data"
    processes.database = {"ENGINE": "django.db.backends.sqlite3", "NAME": str(folder / "db")}
    assert "The database gave an error: unable to open" in run(processes, *arguments)
    folder.mkdir()
    assert "Run: python manage.py migrate" in run(processes, *arguments)


class ToAReplica:
    def db_for_read(self, model, **hints):
        return "replica" if model._meta.app_label == "cs_webhooks" else None


@pytest.fixture
def _replica(db, settings):
    """It has no tables, so any read from it raises."""
    empty = {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}
    connections["replica"] = ConnectionHandler({"default": empty})["default"]
    settings.DATABASE_ROUTERS = [ToAReplica()]
    yield
    del connections["replica"]


@pytest.mark.usefixtures("_replica")
def test_no_command_reads_from_a_replica(connect, advance):
    connect("entry_published burst_settled", errors=[ValueError()] * 9, dispatch_uid="index")
    large = {"fields": {"text": "x" * 99_000}}
    send(uid="a", **large), post(body_of(uid="a"), {}), advance(31), work()
    send({"module": "new", "event": "thing", "uid": "", **large})
    for line in (
        "send entry_published --uid=a",
        "status --max-overdue=1h",
        "export",
        "export --format=csv",
        "retry --receiver=index --replay",
        "pause index",
        "pause index --resume",
        "discard --receiver=index --no-input",
        "erase a --no-input",
    ):
        assert command(*line.split())
