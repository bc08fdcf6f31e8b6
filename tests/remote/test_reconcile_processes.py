"""Real runs that are killed, or that race."""

from collections import Counter
from contextlib import suppress

import pytest
from django.conf import settings
from django.db import connection

from cs_webhooks.models import Delivery
from cs_webhooks.remote.reconcile import cursors, entries
from cs_webhooks.testing import fake_stack
from tests.support.processes import kill
from tests.support.running import command, wait_for

ENTRIES = 1000


def stored():
    return Counter(Delivery.objects.values_list("uid", flat=True))


@pytest.fixture
def backlog(configure):
    """Changes whose webhooks never came. The delete is listed in both environments."""
    configure(RUNNER="worker")
    with fake_stack(environments=["production", "staging"]) as stack:
        for number in range(ENTRIES):
            stack.publish(f"e{number}", webhook=False)
        stack.delete("gone", webhook=False)
        yield Counter(["gone", *(f"e{number}" for number in range(ENTRIES))])


@pytest.fixture
def start(backlog, processes):
    processes.webhooks = settings.CS_WEBHOOKS
    return lambda: processes.start("django", "cs_webhooks_reconcile", "--since=1h", "--grace=0")


@pytest.mark.processes
def test_runs_at_once_store_each_change_once(start, backlog):
    runs = [start() for _ in range(3)]
    assert ([run.wait(120) for run in runs], stored()) == ([0] * 3, backlog)


@pytest.mark.processes
def test_a_run_that_is_killed_while_storing_is_finished_by_the_next(start, backlog):
    run = start()
    wait_for(Delivery.objects.exists)
    kill(run)
    assert (start().wait(120), stored()) == (0, backlog)


@pytest.mark.django_db(transaction=True)
def test_a_run_that_dies_after_any_write_loses_and_doubles_nothing(configure, monkeypatch):
    configure(RUNNER="worker")
    monkeypatch.setattr(entries, "_BATCH_SIZE", 2)

    def dying(execute, sql, *arguments):
        """A dead process writes nothing more, not even the record of its interruption."""
        nonlocal writes_left
        if sql.startswith(("INSERT", "UPDATE", "DELETE")):
            writes_left -= 1
            if writes_left < 0:
                raise KeyboardInterrupt
        return execute(sql, *arguments)

    with fake_stack() as stack:
        for writes in range(100):
            for number in range(3):
                stack.publish(f"{writes}-{number}", webhook=False)
            writes_left = writes
            with suppress(KeyboardInterrupt), connection.execute_wrapper(dying):
                command("reconcile", "--since=1h", "--grace=0")
            command("reconcile", "--since=1h", "--grace=0")
            assert (len(stored()), set(stored().values())) == (3 * writes + 3, {1})
            if writes_left >= 0:
                break
    assert 5 < writes < 99


@pytest.mark.django_db(transaction=True)
def test_a_run_that_is_overtaken_between_comparing_and_storing_stores_nothing(stack, monkeypatch):
    def overtaken(endpoint, locked=cursors.locked):
        monkeypatch.setattr(cursors, "locked", locked)
        assert "1 stored" in command("reconcile", "--since=1h", "--grace=0")
        return locked(endpoint)

    stack.publish("a", webhook=False)
    monkeypatch.setattr(cursors, "locked", overtaken)
    assert "0 stored to run, 1 already held" in command("reconcile", "--since=1h", "--grace=0")
    assert stored() == {"a": 1}
