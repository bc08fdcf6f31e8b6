"""Real processes, killed, frozen and cut off. Every loop is bounded in count and time."""

import random
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPException

import pytest
from django.db import connection

from cs_webhooks.models import UNFINISHED, Attempt, Delivery
from cs_webhooks.models.transactions import PAUSES
from tests.app.models import Effect
from tests.support.processes import kill
from tests.support.proxy import Relay
from tests.support.running import fresh, outcomes, statuses, wait_for
from tests.support.sending import body_of, post_to, send

pytestmark = pytest.mark.processes


@pytest.fixture(autouse=True)
def _only_the_other_processes_run_receivers(configure):
    configure(RUNNER="worker")


def settled():
    return not Delivery.objects.filter(status__in=UNFINISHED).exists()


@pytest.mark.needs(service="postgresql")
def test_no_acknowledged_event_is_lost_while_processes_are_killed(processes):
    total, kills, chance = 2000, 24, random.Random(4)
    processes.webhooks.update(LEASE_SECONDS=2, RETRY_DELAYS=[0.1] * 30)
    processes.database["CONN_MAX_AGE"] = 60
    server = processes.server(workers=2, threads=4)
    port, workers = server.port, [processes.worker(), processes.worker()]
    acknowledged, allowed, deadline = {}, [0], time.monotonic() + 300

    def send_until_acknowledged(number):
        # A resource's events are sent one after another, as Contentstack would retry them.
        for version in range(4):
            fields = {"sleep_in_transaction": 0.01}
            body = body_of(uid=f"e{number}", version=version, fields=fields)
            while (f"e{number}", version) not in acknowledged and time.monotonic() < deadline:
                try:
                    if len(acknowledged) >= allowed[0]:
                        raise OSError("Pause, so that the kills are spread over the whole run.")
                    status, answer = post_to(port, body)
                    if status == 200:
                        acknowledged[f"e{number}", version] = answer["id"]
                except (OSError, HTTPException, ValueError):
                    time.sleep(0.05)

    with ThreadPoolExecutor(8) as senders:
        sending = senders.map(send_until_acknowledged, range(total // 4))
        for round in range(1, kills + 1):
            allowed[0] = total * round // (kills + 1) + 40
            wait_for(lambda: len(acknowledged) >= allowed[0] - 40)
            if round % 2:
                kill(server)
                server = processes.server(port=port, workers=2, threads=4)
            else:
                kill(workers.pop(chance.randrange(2)))
                workers.append(processes.worker())
        allowed[0] = total
        list(sending)
    wait_for(settled, 120)
    assert len(acknowledged) == total
    assert Delivery.objects.filter(pk__in=acknowledged.values()).count() == total
    effects = list(Effect.objects.order_by("uid", "pk").values_list("uid", "version"))
    assert sorted(effects) == sorted(acknowledged)
    assert all(a[0] != b[0] or a[1] < b[1] for a, b in zip(effects, effects[1:]))  # noqa: B905, RUF007
    assert set(statuses()) <= {"succeeded", "duplicate"}
    # Otherwise the kills hit nothing, and the test has shown nothing.
    assert Attempt.objects.filter(trigger="takeover").count() >= 5


def test_four_workers_never_overlap_on_a_resource_and_keep_its_order(processes):
    processes.webhooks.update(RETRY_DELAYS=[0.2] * 4)
    for _ in range(4):
        processes.worker()
    wait_for(lambda: processes.log.read_text().count("Waiting for deliveries") == 4)
    for version in range(25):
        for uid in "abcdef":
            send(uid=uid, version=version, fields={"sleep": 0.02, "fail_once": version % 10 == 3})
    wait_for(settled)
    trace = processes.trace()
    assert len({note["pid"] for note in trace}) > 1
    for uid in "abcdef":
        line = [(note["what"], note["version"]) for note in trace if note["uid"] == uid]
        failed_once = ("start", "error", "start", "end")
        assert line == [
            (what, version)
            for version in range(25)
            for what in (failed_once if version % 10 == 3 else ("start", "end"))
        ]
    assert Effect.objects.count() == 150


def test_a_receiver_that_kills_its_process_fails_and_the_others_still_run(processes):
    processes.webhooks.update(LEASE_SECONDS=0.5, RETRY_DELAYS=[60, 60])
    deadly, bystander = send(uid="a", fields={"kill": True}), send(uid="b")
    for _ in range(3):
        assert processes.worker().wait(60) == -signal.SIGKILL
    processes.worker()
    wait_for(settled)
    assert (fresh(deadly).status, fresh(deadly).reason) == ("failed", "receiver_crashed")
    assert outcomes(deadly) == [["crashed"], ["succeeded", "crashed"], ["crashed"]]
    assert sorted(Effect.objects.values_list("uid", flat=True)) == ["a", "b"]
    assert outcomes(bystander) == [["succeeded", "succeeded"]]


@pytest.mark.parametrize("field", ["sleep", "sleep_in_transaction"])
def test_a_slow_but_living_receiver_keeps_its_lease(processes, field):
    processes.webhooks.update(LEASE_SECONDS=1.5)
    processes.worker(), processes.worker()
    row = send(fields={field: 5})
    wait_for(settled)
    assert (outcomes(row), len(processes.trace("start"))) == ([["succeeded", "succeeded"]], 1)


@pytest.mark.parametrize("field", ["sleep", "sleep_in_transaction"])
def test_a_holder_whose_lease_was_taken_cannot_write_a_result(processes, field):
    if connection.vendor == "sqlite" and field == "sleep_in_transaction":
        pytest.skip("On SQLite, a frozen transaction blocks every other writer.")
    processes.webhooks.update(LEASE_SECONDS=1)
    row = send(fields={field: 2})
    frozen = processes.worker()
    running = "act" if field == "sleep" else "take_effect"
    wait_for(row.calls.filter(receiver=f"tests.app.receivers.{running}", state="running").exists)
    frozen.send_signal(signal.SIGSTOP)
    processes.worker()
    wait_for(settled)
    before = list(Delivery.objects.values()), outcomes(row)
    frozen.send_signal(signal.SIGCONT)
    wait_for(lambda: "was taken over" in processes.log.read_text())
    assert (list(Delivery.objects.values()), outcomes(row)) == before
    assert (fresh(row).status, Effect.objects.count()) == ("succeeded", 1)


def test_a_worker_finishes_its_delivery_on_sigterm_and_takes_no_other(processes, tmp_path):
    gate = tmp_path / "gate"
    send(uid="a", fields={"gate": str(gate)})
    send(uid="b")
    worker = processes.worker()
    wait_for(lambda: processes.trace("start"))
    worker.terminate()
    time.sleep(0.2)
    gate.touch()
    assert (worker.wait(30), statuses()) == (0, ["succeeded", "pending"])


def test_worker_and_server_outlive_the_loss_of_their_database(processes):
    if connection.vendor == "sqlite":
        pytest.skip("SQLite has no server to lose.")
    relay = Relay(processes.database["HOST"], int(processes.database["PORT"]))
    processes.database.update(PORT=relay.port, CONN_MAX_AGE=None)
    processes.webhooks.update(RUNNER="worker")
    worker, port = processes.worker(), processes.server().port
    try:
        assert post_to(port, body_of(uid="before"))[0] == 200
        wait_for(settled)
        relay.cut()
        assert [post_to(port, body_of(uid="during"))[0] for _ in "12"] == [503, 503]
        wait_for(lambda: processes.log.read_text().count("database is unavailable") > 2)
        relay.open()
        assert post_to(port, body_of(uid="after"))[0] == 200
        wait_for(settled)
    finally:
        relay.cut()
    assert (worker.poll(), statuses()) == (None, ["succeeded"] * 2)


def test_a_result_waits_for_the_database_to_come_back(processes, tmp_path):
    if connection.vendor == "sqlite":
        pytest.skip("SQLite has no server to lose.")
    relay, gate = Relay(processes.database["HOST"], int(processes.database["PORT"])), tmp_path / "g"
    processes.database.update(PORT=relay.port)
    row = send(fields={"gate": str(gate)})
    processes.worker()
    try:
        wait_for(lambda: processes.trace("start"))
        relay.cut()
        gate.touch()
        time.sleep(sum(PAUSES) + 1)
        relay.open()
        wait_for(settled)
    finally:
        relay.cut()
    assert outcomes(row) == [["succeeded", "succeeded"]]


def test_a_burst_survives_a_restart(processes):
    for uid in "abc":
        send(uid=uid, release_uid="r1")
    assert processes.worker("--once").wait(60) == 0
    assert (statuses(), processes.trace("burst")) == (["pending"] * 3, [])
    processes.worker(), processes.worker()
    wait_for(settled)
    assert [note["uids"] for note in processes.trace("burst")] == [["a", "b", "c"]]


def test_concurrent_workers_put_each_event_in_exactly_one_burst(processes):
    for _ in range(3):
        processes.worker()
    expected = [send(uid=f"e{number:03}", release_uid="r1").uid for number in range(150)]
    wait_for(settled, 30)
    assert sorted(uid for note in processes.trace("burst") for uid in note["uids"]) == expected
