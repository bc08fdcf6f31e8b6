"""What a runner has to recognise about its host, and how others learn that a process lives."""

import os
import time
from uuid import uuid4

import pytest
from django.db import connection
from kombu import Connection, Exchange, Queue

from cs_webhooks.models import Process
from cs_webhooks.processing.host import peers
from cs_webhooks.processing.runners import tasks
from tests.deployments.servers import all_succeed, history, publish, serve, visit
from tests.support.running import outcomes, wait_for
from tests.support.sending import send

DB_WORKER = ("django", "db_worker", "--interval=0.1", "--no-reload", "--no-startup-delay")


def test_the_backports_immediate_backend_is_recognised(db, configure, settings):
    configure(RUNNER="tasks")
    settings.TASKS = {"default": {"BACKEND": "django_tasks.backends.immediate.ImmediateBackend"}}
    assert tasks.runs_inline()


@pytest.mark.processes
def test_a_server_that_has_sent_a_mail_to_the_locmem_backend_has_a_dispatcher(processes):
    server = serve(processes, env={"TEST_LOCMEM_MAIL": "1"})
    assert "cs-dispatcher" in visit(server)["threads"]


@pytest.mark.processes
def test_with_a_long_poll_a_process_stays_live_and_silent_and_keeps_due_times(
    processes, configure, advance
):
    configure(RUNNER="worker")
    processes.webhooks.update(POLL_SECONDS=3600, LEASE_SECONDS=1, RETRY_DELAYS=[0.5])
    server = serve(processes)
    publish(server, "retried", fail_once=True)
    all_succeed()
    time.sleep(1)
    send(uid="untold")
    # Without the setting, so short a lease would bring a poll every second.
    time.sleep(2.5)
    assert history(processes, "untold") == ""
    advance(3600)
    assert peers.live().count() == 1
    advance(61)
    assert peers.live().count() == 0


@pytest.mark.processes
def test_with_a_short_poll_a_process_soon_finds_what_nobody_told_it_of(processes, configure):
    configure(RUNNER="worker")
    processes.webhooks.update(POLL_SECONDS=0.5)
    visit(serve(processes))
    wait_for(Process.objects.exists)
    time.sleep(0.5)
    send()
    all_succeed(20)


@pytest.fixture
def tasks_in_the_database(processes):
    if connection.vendor == "sqlite":
        processes.database["OPTIONS"] = {"timeout": 20, "transaction_mode": "EXCLUSIVE"}
    processes.webhooks.update(RUNNER="tasks")
    processes.settings["TASKS"] = {"default": {"BACKEND": "django_tasks_db.DatabaseBackend"}}


@pytest.mark.processes
@pytest.mark.usefixtures("tasks_in_the_database")
def test_an_idle_db_worker_is_live_until_it_exits(processes):
    for_mail = processes.start(*DB_WORKER, "--queue-name=mail")
    wait_for(lambda: "Starting worker" in processes.output())
    worker = processes.start(*DB_WORKER)
    wait_for(lambda: peers.live().filter(pid=worker.pid, kind="tasks").exists(), 20)
    assert not Process.objects.filter(pid=for_mail.pid).exists()
    worker.terminate()
    assert worker.wait(30) == 0
    assert not Process.objects.exists()


@pytest.mark.processes
@pytest.mark.usefixtures("tasks_in_the_database")
def test_a_db_worker_that_has_finished_its_batch_is_not_live(processes, configure, settings):
    configure(RUNNER="tasks")
    settings.TASKS = processes.settings["TASKS"]
    row = send()
    processes.run(*DB_WORKER, "--batch")
    assert (outcomes(row), Process.objects.count()) == ([["succeeded", "succeeded"]], 0)


@pytest.fixture
def quorum_queue(processes):
    url = os.environ["TEST_RABBITMQ_URL"]
    name = f"cs-webhooks-{uuid4().hex}"
    processes.settings.update(
        CELERY_BROKER_URL=url,
        CELERY_TASK_DEFAULT_QUEUE=name,
        CELERY_TASK_DEFAULT_QUEUE_TYPE="quorum",
        CELERY_TASK_DEFAULT_EXCHANGE_TYPE="topic",
        CELERY_WORKER_ENABLE_REMOTE_CONTROL=False,
    )
    yield
    processes.stop_all()
    with Connection(url) as link:
        Queue(name)(link).delete()
        Exchange(name)(link).delete()


@pytest.mark.processes
@pytest.mark.needs(service="rabbitmq")
@pytest.mark.usefixtures("quorum_queue")
@pytest.mark.parametrize("delay", [0.7, 1.8])
def test_quorum_queues_take_a_retry_that_is_no_whole_number_of_seconds_away(processes, delay):
    processes.webhooks.update(RUNNER="celery", RETRY_DELAYS=[delay])
    quiet = ["--without-gossip", "--without-mingle", "--without-heartbeat", "--concurrency=1"]
    processes.start("celery", "-A", "tests.app.celery", "worker", *quiet)
    publish(serve(processes), "a", fail_once=True)
    wait_for(lambda: history(processes, "a"))
    all_succeed(15)
    assert "Could not enqueue" not in processes.output()
