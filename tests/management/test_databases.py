"""The commands on a database that is not migrated, is down, or has a replica."""

import pytest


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
