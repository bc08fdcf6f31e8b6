"""The Celery and Tasks runners, with real brokers and workers."""

import os
import socket
from collections import Counter
from urllib.parse import urlsplit
from uuid import uuid4

import pytest
from celery import current_app
from celery.exceptions import SoftTimeLimitExceeded
from django.db import connection
from django_tasks_db.models import DBTaskResult
from kombu import Connection, Exchange, Queue

from cs_webhooks.models import Delivery
from cs_webhooks.processing.dispatch.backlog import Backlog
from cs_webhooks.processing.host.context import RunContext
from tests.app.models import Effect
from tests.support.ports import free_port
from tests.support.proxy import Relay
from tests.support.running import fresh, outcomes, statuses, wait_for
from tests.support.sending import body_of, post_to, send


@pytest.fixture(
    params=[pytest.param(n, marks=pytest.mark.needs(service=n)) for n in ("redis", "rabbitmq")]
)
def broker(request, processes):
    url, queue = os.environ[f"TEST_{request.param.upper()}_URL"], f"cs-webhooks-{uuid4().hex}"
    processes.webhooks.update(RUNNER="celery", RETRY_DELAYS=[0.5])
    processes.settings.update(
        CELERY_BROKER_URL=url,
        CELERY_TASK_DEFAULT_QUEUE=queue,
        CELERY_WORKER_ENABLE_REMOTE_CONTROL=False,
        CELERY_BEAT_SCHEDULE={"sweep": {"task": "cs_webhooks.sweep", "schedule": 0.5}},
    )
    yield url
    for process in processes.started:
        process.terminate()
    for process in processes.started:
        # Celery's pool can wait 30 s for a task's result that arrives during its shutdown.
        process.wait(90)
    with Connection(url) as link:
        bound = Queue(queue, Exchange(queue), queue)(link)
        bound.declare()
        bound.delete()
        bound.exchange.delete()


def celery(processes, command, *arguments):
    quiet = ["--without-gossip", "--without-mingle", "--without-heartbeat", "--concurrency=2"]
    own = quiet if command == "worker" else ["--schedule", processes.folder / "beat"]
    return processes.start("celery", "-A", "tests.app.celery", command, *own, *arguments)


def run_events_and_a_retry(port):
    for version in range(10):
        for uid in "abc":
            fields = {"fail_once": (uid, version) == ("a", 4)}
            assert post_to(port, body_of(uid=uid, version=version, fields=fields))[0] == 200
    wait_for(lambda: statuses() == ["succeeded"] * 30)
    assert Effect.objects.count() == 30
    retried = [row for row in Delivery.objects.all() if "failed" in outcomes(row)[0]]
    assert [outcomes(row) for row in retried] == [[["failed", "succeeded"], ["succeeded"]]]


@pytest.mark.processes
def test_celery_workers_run_deliveries_in_order_and_retry_without_beat(processes, broker):
    celery(processes, "worker"), celery(processes, "worker")
    run_events_and_a_retry(processes.server().port)
    assert [n["version"] for n in processes.trace("end") if n["uid"] == "a"] == list(range(10))


@pytest.mark.processes
@pytest.mark.parametrize("fault", ["down", "hung"])
def test_with_the_broker_out_answers_are_prompt_and_the_sweep_recovers(processes, broker, fault):
    # It accepts connections, and never says a word.
    with socket.create_server(("127.0.0.1", 0)) as silent:
        port = silent.getsockname()[1] if fault == "hung" else free_port()
        processes.settings["CELERY_BROKER_URL"] = f"{broker.split(':')[0]}://127.0.0.1:{port}"
        server = processes.server()
        for number in range(20):
            body = body_of(uid=f"e{number:02}", release_uid="r1")
            assert post_to(server.port, body, timeout=3)[0] == 200
    assert statuses() == ["pending"] * 20
    processes.settings["CELERY_BROKER_URL"] = broker
    celery(processes, "worker"), celery(processes, "beat")
    wait_for(lambda: statuses() == ["succeeded"] * 20)
    assert [len(note["uids"]) for note in processes.trace("burst")] == [20]


def test_eager_celery_runs_inside_a_test_case(db, configure, connect, monkeypatch):
    configure(RUNNER="celery")
    monkeypatch.setitem(current_app.conf, "task_always_eager", True)
    spy = connect(errors=[ValueError()])
    assert (send().status, len(spy.calls)) == ("retrying", 1)


def start_tasks_worker(processes):
    if connection.vendor == "sqlite":
        processes.database["OPTIONS"] = {"timeout": 20, "transaction_mode": "EXCLUSIVE"}
    processes.settings["TASKS"] = {"default": {"BACKEND": "django_tasks_db.DatabaseBackend"}}
    options = ("--interval=0.1", "--no-reload", "--no-startup-delay")
    return processes.start("django", "db_worker", *options)


@pytest.mark.processes
def test_the_tasks_worker_runs_deliveries_and_deferred_retries(processes):
    processes.webhooks.update(RUNNER="tasks", RETRY_DELAYS=[0.5])
    worker = start_tasks_worker(processes)
    run_events_and_a_retry(processes.server().port)
    assert {note["pid"] for note in processes.trace()} == {worker.pid}


def test_the_default_tasks_backend_runs_after_the_response(db, configure, connect):
    configure(RUNNER="tasks")
    spy = connect(errors=[ValueError()])
    assert (send().status, len(spy.calls)) == ("retrying", 1)


def test_the_tasks_runner_needs_no_queue_named_default(db, configure, connect, settings):
    configure(RUNNER="tasks")
    backend = {"BACKEND": "django_tasks_db.DatabaseBackend", "QUEUES": ["web", "mail"]}
    settings.TASKS = {"default": backend}
    row = send()
    task = DBTaskResult.objects.get()
    assert (task.queue_name, task.args_kwargs["args"]) == ("mail", [row.pk])


@pytest.mark.processes
def test_celerys_time_limits_fail_no_healthy_receiver(processes, broker, configure):
    configure(RUNNER="worker")
    for number in range(12):
        send(uid=f"e{number}", fields={"sleep": 0.4})
    celery(processes, "worker", "--soft-time-limit=2", "--time-limit=4")
    processes.start("celery", "-A", "tests.app.celery", "call", "cs_webhooks.sweep").wait(60)
    wait_for(lambda: statuses() == ["succeeded"] * 12)
    assert {
        outcome for row in Delivery.objects.all() for each in outcomes(row) for outcome in each
    } <= {"succeeded", "interrupted"}


@pytest.mark.parametrize(("slow", "attempts"), [("first", 1), ("second", 0)])
def test_a_soft_limit_costs_a_try_only_if_the_call_had_all_the_time(
    db, configure, connect, slow, attempts
):
    configure(RUNNER="worker")
    connect(errors=[None] * (slow == "second") + [SoftTimeLimitExceeded()])
    rows = {uid: send(uid=uid) for uid in ("first", "second", "third")}
    list(Backlog(RunContext(interruptions=(SoftTimeLimitExceeded,))).drain())
    assert (fresh(rows[slow]).attempt_count, fresh(rows["third"]).attempt_count) == (attempts, 0)
    assert fresh(rows[slow]).status == ("retrying" if attempts else "pending")


@pytest.mark.processes
def test_a_dropped_idle_broker_connection_loses_no_wake_up(processes, broker):
    celery(processes, "worker")
    url = urlsplit(broker)
    relay = Relay(url.hostname, url.port)
    processes.settings["CELERY_BROKER_URL"] = broker.replace(f":{url.port}", f":{relay.port}")
    port = processes.server().port
    try:
        for count in (1, 2, 3):
            assert post_to(port, body_of(uid=f"e{count}"))[0] == 200
            wait_for(lambda count=count: statuses() == ["succeeded"] * count)
            relay.cut()
            relay.open()
    finally:
        relay.cut()


POSTPONING = 24


@pytest.fixture
def busy_celery(processes, broker, configure):
    """A worker that always has postponed calls due. What the test sends gets no task."""
    configure(RUNNER="worker")
    for number in range(POSTPONING):
        send_task(processes, "process", send("entry_updated", uid=f"e{number}").pk)
    processes.settings["CELERY_IMPORTS"] = ["tests.processing.runners.busy_site"]
    celery(processes, "worker")
    wait_for(lambda: len({note["uid"] for note in processes.trace("postponed")}) == POSTPONING)


def send_task(processes, name, *arguments):
    with Connection(processes.settings["CELERY_BROKER_URL"]) as link:
        queue = processes.settings["CELERY_TASK_DEFAULT_QUEUE"]
        current_app.send_task(f"cs_webhooks.{name}", arguments, connection=link, queue=queue)


@pytest.mark.processes
def test_a_delivery_whose_task_is_lost_runs_beside_postponed_calls(processes, busy_celery):
    send(uid="lost")
    # By then each postponed call has had three more turns.
    enough = len(processes.trace("postponed")) + 3 * POSTPONING
    send_task(processes, "sweep")
    wait_for(lambda: processes.trace("start") or len(processes.trace("postponed")) > enough)
    assert [note["uid"] for note in processes.trace("start")] == ["lost"]


@pytest.mark.processes
def test_postponed_calls_do_not_fill_the_broker_with_sweeps(processes, busy_celery):
    wait_for(lambda: len(processes.trace("postponed")) > 5 * POSTPONING)
    notes = Counter((note["what"], note.get("task")) for note in processes.trace())
    sweeps = notes["published", "cs_webhooks.sweep"] - notes["consumed", "cs_webhooks.sweep"]
    assert sweeps <= 5
    assert notes["published", "cs_webhooks.process"] <= notes["postponed", None]


def run_the_chain(processes, port):
    uids = [f"e{number:02}" for number in range(25)]
    for uid in uids:
        assert post_to(port, body_of("entry_updated", uid=uid))[0] == 200
    wait_for(lambda: statuses() == ["succeeded"] * 25)
    batches = [note["results"] for note in processes.trace("index")]
    assert sorted(uid for batch in batches for uid in batch) == uids
    assert max(map(len, batches)) <= 8
    assert sorted(note["uid"] for note in processes.trace("purge")) == uids
    times = sorted(note["time"] for note in processes.trace("purge"))
    # A busy machine can delay a note, so this allows for one start that is noted late.
    assert min(later - earlier for earlier, later in zip(times, times[11:], strict=False)) > 0.9


@pytest.mark.processes
@pytest.mark.parametrize("runner", ["after_response", "worker", "tasks"])
def test_a_chain_with_batches_and_a_rate_ends_with_no_further_webhook(processes, runner):
    processes.webhooks["RUNNER"] = runner
    processes.settings["ROOT_URLCONF"] = "tests.processing.runners.chain_site"
    if runner == "tasks":
        start_tasks_worker(processes)
    if runner == "worker":
        processes.worker("--threads=2"), processes.worker()
    run_the_chain(processes, processes.server().port)


@pytest.mark.processes
def test_celery_ends_a_chain_with_batches_and_a_rate_without_beat(processes, broker):
    processes.settings["ROOT_URLCONF"] = "tests.processing.runners.chain_site"
    celery(processes, "worker")
    run_the_chain(processes, processes.server().port)
