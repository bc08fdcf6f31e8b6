"""The project's isolation level changes no result. Each level is set on the test's connections."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from django.db import OperationalError, connection, connections, transaction
from django.db.models import F

from cs_webhooks.models import Attempt, Burst, Call, Delivery
from cs_webhooks.models.transactions import (
    is_conflict,
    own_transaction,
    retry_on_db_error,
    short_transaction,
)
from cs_webhooks.testing.factories import DeliveryFactory
from tests.app.models import Effect
from tests.support.running import fresh, outcomes, wait_for, work
from tests.support.sending import send

from .servers import all_succeed, publish, serve

pytestmark = pytest.mark.django_db(transaction=True)

LEVELS = ["repeatable read", "serializable"]
#: Django's PostgreSQL backend takes psycopg's numbers for the levels.
POSTGRESQL_NUMBERS = {"repeatable read": 3, "serializable": 4}


def options_for(level, source):
    """The database's OPTIONS, with `level` as the session's default or as Django's own option."""
    options = dict(connection.settings_dict["OPTIONS"])
    if connection.vendor == "postgresql" and source == "default":
        escaped = level.replace(" ", r"\ ")
        options["options"] += f" -c default_transaction_isolation={escaped}"
    elif connection.vendor == "postgresql":
        options["isolation_level"] = POSTGRESQL_NUMBERS[level]
    elif source == "default":
        options["isolation_level"] = None
        options["init_command"] = f"SET SESSION TRANSACTION ISOLATION LEVEL {level}"
    else:
        options["isolation_level"] = level
    return options


@pytest.fixture(
    params=[(level, source) for level in LEVELS for source in ("default", "option")],
    ids=lambda param: "-".join(param).replace(" ", "_"),
)
def strict_options(request):
    if connection.vendor == "sqlite":
        pytest.skip("SQLite has one isolation level.")
    return options_for(*request.param)


@pytest.fixture
def strict_connection(strict_options, transactional_db):
    """This thread's default connection, and those of new threads, use the strict level."""
    usual_connection = connections["default"]
    usual_settings = connections.settings["default"]
    connections.settings["default"] = {**usual_settings, "OPTIONS": strict_options}
    connections["default"] = connections.create_connection("default")
    yield
    connections["default"].close()
    connections.settings["default"] = usual_settings
    connections["default"] = usual_connection


def in_thread(function):
    """Start `function` on a connection of its own, and return its future."""

    def run():
        try:
            return function()
        finally:
            connections.close_all()

    executor = ThreadPoolExecutor(1)
    future = executor.submit(run)
    executor.shutdown(wait=False)
    return future


def sees_later_commits():
    """Whether the open transaction is at READ COMMITTED."""
    if connection.vendor == "postgresql":
        query = "SHOW transaction_isolation"
    else:
        Effect.objects.exists()
        query = (
            "SELECT trx_isolation_level FROM information_schema.innodb_trx "
            "WHERE trx_mysql_thread_id = CONNECTION_ID()"
        )
        # InnoDB refreshes that table only after it has gone unread for a tenth of a second.
        time.sleep(0.15)

    def read_level():
        with connection.cursor() as cursor:
            cursor.execute(query)
            return cursor.fetchone()

    return wait_for(read_level)[0].lower() == "read committed"


def test_own_transactions_are_read_committed_and_the_projects_are_not(strict_connection):
    for own in (own_transaction, short_transaction):
        with own():
            assert sees_later_commits()
        with own():
            pass
        with transaction.atomic():
            assert not sees_later_commits()


def test_an_atomic_receiver_keeps_the_projects_level(strict_connection, connect):
    seen = []

    def note_level(**kwargs):
        seen.append(sees_later_commits())

    connect(function=note_level, atomic=True)
    delivery = send()
    work()
    assert (seen, fresh(delivery).status) == ([False], "succeeded")


def test_single_statements_that_meet_are_repeated_on_the_same_connection(strict_connection):
    rows = Delivery.objects.filter(pk=DeliveryFactory(attempt_count=0).pk)
    start = threading.Barrier(4)

    def count_up():
        connection.ensure_connection()
        session = connection.connection
        start.wait()
        for _ in range(25):
            rows.update(attempt_count=F("attempt_count") + 1)
        return connection.connection is session

    assert all(future.result() for future in [in_thread(count_up) for _ in range(4)])
    assert rows.get().attempt_count == 100


def test_a_deadlock_is_a_conflict_and_is_repeated_on_the_same_connection(strict_connection):
    ids = [row.pk for row in DeliveryFactory.create_batch(2, attempt_count=0)]
    both_hold_a_row = threading.Barrier(2)
    errors = []

    def count_up(first, second):
        sessions = []

        def update_both():
            with own_transaction():
                sessions.append(connection.connection)
                Delivery.objects.filter(pk=first).update(attempt_count=F("attempt_count") + 1)
                if len(sessions) == 1:
                    both_hold_a_row.wait()
                try:
                    Delivery.objects.filter(pk=second).update(attempt_count=F("attempt_count") + 1)
                except OperationalError as error:
                    errors.append(error)
                    raise

        retry_on_db_error(update_both)
        return len(set(map(id, sessions)))

    futures = [in_thread(lambda: count_up(*ids)), in_thread(lambda: count_up(*reversed(ids)))]
    assert [future.result() for future in futures] == [1, 1]
    assert errors
    assert all(map(is_conflict, errors))
    assert list(Delivery.objects.values_list("attempt_count", flat=True)) == [2, 2]


def test_other_errors_are_not_conflicts():
    with pytest.raises(Exception, match="no_such_table") as raised, connection.cursor() as cursor:
        cursor.execute("SELECT 1 FROM no_such_table")
    assert not is_conflict(raised.value)
    assert not is_conflict(OperationalError("The connection was lost."))
    assert not is_conflict(ValueError(1213))


@pytest.mark.processes
def test_a_release_of_60_is_acknowledged_and_run_without_a_lost_try(strict_options, processes):
    processes.database["OPTIONS"] = strict_options
    server = serve(processes, "gunicorn", "--threads=4", "--workers=2", "--preload")
    uids = [f"entry{number:02}" for number in range(60)]

    with ThreadPoolExecutor(6) as senders:
        list(senders.map(lambda uid: publish(server, uid, release_uid="r1"), uids))
    all_succeed(90)
    wait_for(lambda: not Burst.objects.exclude(status="succeeded").exists())

    assert sorted(uid for note in processes.trace("burst") for uid in note["uids"]) == uids
    assert sorted(note["uid"] for note in processes.trace("start")) == uids
    assert sorted(Effect.objects.values_list("uid", flat=True)) == uids
    assert set(Call.objects.values_list("tries", flat=True)) == {1}
    results = [result for attempt in Attempt.objects.all() for result in attempt.results]
    setbacks = {
        (result["receiver"], result["outcome"])
        for result in results
        if result["outcome"] not in ("succeeded", "gathered")
    }
    # An atomic receiver's transaction is at the project's level, so the database may roll it back.
    assert setbacks <= {("tests.app.receivers.take_effect", "interrupted")}
    assert "Traceback" not in processes.output()


@pytest.mark.processes
def test_renewing_the_lease_does_not_fail_a_long_atomic_receiver(strict_options, processes):
    processes.database["OPTIONS"] = strict_options
    processes.webhooks.update(LEASE_SECONDS=4)
    delivery = send(uid="slow", fields={"sleep_in_transaction": 3})

    processes.run("django", "cs_webhooks_worker", "--once")

    assert outcomes(delivery) == [["succeeded", "succeeded"]]
    assert (fresh(delivery).status, Effect.objects.count()) == ("succeeded", 1)
