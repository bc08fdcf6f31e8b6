"""What a web process's dispatcher asks of the database server."""

import time

import pytest
from django.db import connection

from cs_webhooks.models import Delivery
from tests.support.proxy import Relay
from tests.support.running import outcomes, wait_for
from tests.support.sending import send

from .servers import all_succeed, history, publish, serve, visit

pytestmark = pytest.mark.processes


@pytest.fixture
def relay(processes):
    """The servers reach the database through it."""
    if connection.vendor == "sqlite":
        pytest.skip("SQLite has no server.")
    relay = Relay(processes.database["HOST"], int(processes.database["PORT"]))
    processes.database.update(PORT=relay.port, CONN_MAX_AGE=None)
    yield relay
    relay.cut()


def test_an_idle_process_holds_no_connection_and_makes_few(processes, relay):
    for uid in "abcd":
        send(uid=uid, fields={"query": True, "sleep": 0.2})
    visit(serve(processes))
    all_succeed()
    assert relay.accepted
    wait_for(lambda: relay.ended == relay.accepted, 20)
    before = len(relay.accepted)
    time.sleep(2)
    assert len(relay.accepted) <= before + 1


@pytest.mark.heavy
def test_an_idle_process_finds_work_that_nobody_told_it_of(processes):
    send(uid="first")
    visit(serve(processes))
    all_succeed()
    time.sleep(1)
    send(uid="second")
    all_succeed(60)


def test_an_outage_loses_neither_a_result_nor_a_retry(processes, relay, gate):
    processes.webhooks.update(RETRY_DELAYS=[1])
    server = serve(processes)
    publish(server, "running", gate=str(gate))
    retried = publish(server, "retried", fail_once=True)
    wait_for(
        lambda: history(processes, "running") and Delivery.objects.get(pk=retried).attempt_count
    )
    wait_for(lambda: Delivery.objects.get(pk=retried).status != "processing")
    relay.cut()
    gate.touch()
    # Longer than the delay, and than a few quick tries to store the result.
    time.sleep(4)
    relay.open()
    all_succeed(60)
    assert history(processes, "running") == "start1 end1"
    assert history(processes, "retried") == "start1 error1 start1 end1"


def test_a_process_that_starts_during_an_outage_serves_and_then_catches_up(processes, relay):
    send(uid="left")
    relay.cut()
    server = serve(processes)
    visit(server)
    wait_for(lambda: "database" in processes.output())
    relay.open()
    all_succeed(60)


@pytest.mark.needs(service="postgresql")
def test_busy_receivers_leave_the_pool_enough_for_requests_and_heartbeats(processes, gate):
    processes.database["OPTIONS"] = {**processes.database["OPTIONS"], "pool": True}
    processes.webhooks.update(LEASE_SECONDS=4)
    server = serve(processes, "gunicorn-gthread")
    for uid in "abcdef":
        publish(server, uid, query=True, gate=str(gate))
    wait_for(lambda: len(processes.trace("start")) >= 2)
    running = Delivery.objects.filter(status="processing")
    for _ in range(2):
        leases = dict(running.values_list("pk", "next_attempt_at"))
        wait_for(
            lambda old=leases: all(row.next_attempt_at != old.get(row.pk) for row in running.all()),
            20,
        )
    publish(server, "meanwhile")
    assert processes.trace("end") == []
    gate.touch()
    all_succeed()
    assert [outcomes(row) for row in Delivery.objects.all()] == [[["succeeded"] * 2]] * 7
