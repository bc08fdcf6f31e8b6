"""In a backlog on PostgreSQL, one wait for the disk serves a result and the next claim."""

import pytest
from django.db import connection, transaction
from django.test.utils import CaptureQueriesContext

from cs_webhooks.processing.dispatch.backlog import Backlog
from cs_webhooks.processing.host.context import RunContext
from cs_webhooks.testing.factories import DeliveryFactory
from tests.support.running import statuses, work

pytestmark = [
    pytest.mark.django_db(transaction=True),
    pytest.mark.skipif(connection.vendor != "postgresql", reason="Only PostgreSQL can do this."),
]


def ask(statement, *parameters):
    with connection.cursor() as cursor:
        cursor.execute(statement, parameters)
        return cursor.fetchone()[0]


@pytest.fixture(autouse=True)
def _commits_wait_for_the_disk():
    ask("SELECT set_config('synchronous_commit', 'on', false)")
    yield
    connection.close()


def test_no_call_starts_before_the_earlier_results_are_on_disk(connect):
    written, on_disk = [], []

    def look(**kwargs):
        if written:
            on_disk.append(ask("SELECT pg_current_wal_flush_lsn() >= %s::pg_lsn", written[-1]))

    connect(function=look)
    DeliveryFactory.create_batch(20, status="pending")
    for _ in Backlog(RunContext()).drain():
        written.append(ask("SELECT pg_current_wal_insert_lsn()"))
    assert on_disk == [True] * 19


def test_every_claim_and_the_last_result_wait_for_the_disk(connect):
    connect()
    DeliveryFactory.create_batch(3, status="pending")
    with CaptureQueriesContext(connection) as queries:
        list(Backlog(RunContext()).drain())
    writes = [query["sql"] for query in queries if query["sql"].startswith("WITH job")]
    waits = ["synchronous_commit" not in write for write in writes]
    assert waits == [True, False, True, False, True, True]


def test_a_transaction_of_the_caller_still_waits_for_the_disk(connect):
    connect()
    DeliveryFactory.create_batch(3, status="pending")
    with transaction.atomic():
        work()
        assert ask("SHOW synchronous_commit") == "on"
    assert statuses() == ["succeeded"] * 3
