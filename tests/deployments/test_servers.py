"""The default runner keeps its promises in each real server, with no worker."""

import time
from http.client import HTTPConnection

import pytest

from cs_webhooks.models import Delivery
from tests.app.models import Effect
from tests.settings import MIDDLEWARE
from tests.support.processes import kill
from tests.support.running import wait_for
from tests.support.sending import URL, body_of, send, signed

from .servers import COMMANDS, all_succeed, history, publish, serve, server_param, visit

pytestmark = pytest.mark.processes

RETRIED = "start1 error1 start1 end1"


@pytest.mark.parametrize("kind", [server_param(kind) for kind in COMMANDS])
def test_everything_runs_in_the_background_with_no_further_traffic(processes, gate, kind):
    processes.webhooks.update(RETRY_DELAYS=[1])
    processes.settings["MIDDLEWARE"] = [
        "tests.deployments.site.middleware.rebuild_the_response",
        *MIDDLEWARE,
    ]
    send(uid="left", version=1)
    server = serve(processes, kind)
    visit(server)
    all_succeed()

    # Both are answered on one connection, where the server keeps it, while the first still runs.
    link = HTTPConnection("127.0.0.1", server.port, timeout=20)
    for uid, fields in [("slow", {"gate": str(gate)}), ("quick", {})]:
        body = body_of(uid=uid, version=1, fields=fields)
        link.request("POST", URL, body, signed(body))
        response = link.getresponse()
        assert (response.status, b'"id"' in response.read()) == (200, True)
        wait_for(lambda uid=uid: history(processes, uid), 25)
    link.close()
    wait_for(lambda: history(processes, "quick") == "start1 end1", 25)
    assert history(processes, "slow") == "start1"
    gate.touch()

    publish(server, "gathered", release_uid="r1")
    publish(server, "line", 1, fail_once=True)
    publish(server, "line", 2)
    all_succeed()
    assert history(processes, "line") == f"{RETRIED} start2 end2"
    assert [note["uids"] for note in processes.trace("burst")] == [["gathered"]]
    assert Effect.objects.count() == Delivery.objects.count() == 6


def test_a_new_process_takes_over_from_one_that_was_killed(processes, gate):
    processes.webhooks.update(LEASE_SECONDS=3)
    first, second = serve(processes), serve(processes)
    row = Delivery.objects.get(pk=publish(first, "a", 1, gate=str(gate)))
    publish(first, "a", 2)
    wait_for(lambda: history(processes, "a"))
    kill(first)
    gate.touch()
    visit(second)
    all_succeed()
    assert history(processes, "a") == "start1 start1 end1 start2 end2"
    assert [attempt.trigger for attempt in row.attempts.all()] == ["received", "takeover"]


def test_no_more_than_threads_deliveries_run_at_once(processes, gate):
    server = serve(processes)
    for uid in "abcdef":
        publish(server, uid, gate=str(gate))
    wait_for(lambda: len(processes.trace("start")) >= 4, 25)
    time.sleep(0.5)
    assert len(processes.trace("start")) == 4
    gate.touch()
    all_succeed()


def test_a_worker_runs_one_delivery_at_a_time_or_as_many_as_it_has_threads(processes, gate):
    for uid in "abcdef":
        send(uid=uid, fields={"gate": str(gate)})
    one, three = processes.worker(), processes.worker("--threads=3")
    wait_for(lambda: len(processes.trace("start")) >= 4)
    time.sleep(0.5)
    pids = [note["pid"] for note in processes.trace("start")]
    assert (pids.count(one.pid), pids.count(three.pid)) == (1, 3)
    gate.touch()
    all_succeed()


def test_the_only_thread_outlives_any_receiver(processes):
    processes.webhooks.update(THREADS=1, RETRY_DELAYS=[0.2], LEASE_SECONDS=3)
    server = serve(processes)
    errors = ["SystemExit", "KeyboardInterrupt", "GeneratorExit", "MemoryError", "StopIteration"]
    pid = visit(server)["pid"]
    for error in errors:
        publish(server, error, fail_once=True, error=error)
    publish(server, "forks", fork=True, query=True)
    all_succeed()
    assert [history(processes, error) for error in errors] == [RETRIED] * len(errors)
    assert history(processes, "forks") == "start1 end1"
    assert {note["pid"] for note in processes.trace()} == {pid}


def test_a_worker_that_was_forked_from_a_running_dispatcher_gets_its_own(processes):
    processes.webhooks.update(RETRY_DELAYS=[0.5])
    server = serve(processes, "gunicorn", "--preload", env={"TEST_WARM_UP": "1"})
    worker = visit(server)["pid"]
    for uid in "abcdef":
        publish(server, uid, fail_once=True)
    all_succeed()
    assert [history(processes, uid) for uid in "abcdef"] == [RETRIED] * 6
    assert worker in {note["pid"] for note in processes.trace()} - {server.pid}
