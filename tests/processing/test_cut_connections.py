"""A connection that is cut once fails at most the delivery that was using it."""

from contextlib import suppress
from io import StringIO

import pytest
from django.db import Error, connection, connections

from tests.support.databases import needs_a_server
from tests.support.running import command, fresh, outcomes, statuses, work
from tests.support.sending import send

pytestmark = pytest.mark.django_db(transaction=True)

OWN_SESSION = "SELECT pg_terminate_backend(pg_backend_pid())"
CUT = "KILL CONNECTION_ID()" if connection.vendor == "mysql" else OWN_SESSION


@pytest.fixture(autouse=True)
def _queued(configure):
    needs_a_server()
    configure(RUNNER="worker")


@pytest.mark.parametrize("role", ["function", "when"])
def test_a_second_databases_cut_connection_fails_one_delivery(connect, monkeypatch, role):
    monkeypatch.setitem(connections.settings, "second", connection.settings_dict)
    second = connections["second"]
    monkeypatch.setattr(second, "ensure_connection", lambda: second.connection or second.connect())

    def ask(event, **kwargs):
        with second.cursor() as cursor:
            cursor.execute(CUT if event.uid == "bad" else "SELECT 1")
        return True

    connect(**{role: ask})
    for uid in ("a", "bad", "b", "c"):
        send(uid=uid)
    try:
        work()
    finally:
        second.close()
        del connections["second"]
    assert statuses() == ["succeeded", "retrying", "succeeded", "succeeded"]


def test_a_cut_while_a_large_body_is_read_is_no_receivers_failure(connect, advance):
    class CutsBetweenTurns(StringIO):
        def write(self, text):
            if not self.tell():
                with suppress(Error), connection.cursor() as cursor:
                    cursor.execute(CUT)
            return super().write(text)

    connect(latest_only=True), connect(content_type="another")
    send(uid="small")
    large = send(uid="large", concise=False, fields={"text": "x" * 70_000})
    command("worker", "--once", stdout=CutsBetweenTurns())
    advance(300)
    work()
    assert (fresh(large).status, outcomes(large)) == ("succeeded", [["succeeded"]])
