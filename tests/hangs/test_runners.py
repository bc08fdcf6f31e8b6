"""Under each runner, real processes go on past a call and an alert that hang, and can stop."""

import time
from contextlib import ExitStack

import pytest
from django.db import connection

from cs_webhooks.models import Call, Notice
from tests.app.models import Effect
from tests.deployments.sites import CELERY, CELERY_WORKER, celery_commands
from tests.support.ports import free_port
from tests.support.running import statuses, wait_for
from tests.support.sending import body_of, post_to, send

pytestmark = pytest.mark.processes

SETTINGS = {"web": {"THREADS": 1}, "inline": {"THREADS": 0}}


@pytest.fixture(autouse=True)
def _site(processes, configure):
    configure(RUNNER="worker")
    processes.settings["ROOT_URLCONF"] = "tests.hangs.site_urls"
    processes.webhooks["TIMEOUT"] = 60


@pytest.fixture
def exit_stack():
    with ExitStack() as stack:
        yield stack


def start_worker(processes, runner, exit_stack):
    if runner == "worker":
        return processes.worker()
    if runner == "celery":
        return exit_stack.enter_context(celery_commands(processes))(f"{CELERY_WORKER} -c 1")
    if runner == "tasks":
        if connection.vendor == "sqlite":
            processes.database["OPTIONS"] = {"timeout": 20, "transaction_mode": "EXCLUSIVE"}
        processes.settings["TASKS"] = {"default": {"BACKEND": "django_tasks_db.DatabaseBackend"}}
        flags = ["--interval=0.1", "--no-reload", "--no-startup-delay"]
        return processes.start("django", "db_worker", *flags)
    return None


@pytest.mark.parametrize("runner", ["web", "inline", "before_response", "worker", CELERY, "tasks"])
def test_one_thread_goes_on_past_a_hang_and_its_process_stops(
    processes, runner, exit_stack, tmp_path
):
    processes.webhooks.update(SETTINGS.get(runner, {"RUNNER": runner}))
    worker = start_worker(processes, runner, exit_stack)
    server = processes.server()
    post_to(server.port, body_of("entry_updated", fields={"gate": str(tmp_path / "never")}))
    wait_for(lambda: processes.trace("alert"), 30)
    post_to(server.port, body_of("entry_published"))
    wait_for(lambda: statuses() == ["failed", "succeeded"], 20)
    assert Call.objects.get(state="failed").error_place.endswith("in wait_at")
    assert Effect.objects.count() == 1
    runs_receivers = worker or server
    runs_receivers.terminate()
    # Celery's pool can wait 30 s for a task's result that arrives during its shutdown.
    assert runs_receivers.wait(50) == 0
    # The alert is still owed, and another process will send it.
    assert Notice.objects.get().tries == 1


def test_under_gevent_the_error_shows_where_the_call_was_stuck(processes, tmp_path):
    port = free_port()
    arguments = ["django.core.wsgi:get_wsgi_application()", "--worker-class=gevent"]
    processes.listening(processes.start("gunicorn", *arguments, f"--bind=127.0.0.1:{port}"), port)
    post_to(port, body_of("entry_updated", fields={"gate": str(tmp_path / "never")}))
    wait_for(lambda: statuses() == ["failed"], 20)
    assert Call.objects.get().error_place.endswith("in wait_at")


@pytest.mark.needs(service="redis")
def test_celery_lets_a_slow_alert_end_before_it_replaces_the_process(
    processes, exit_stack, tmp_path
):
    processes.settings["ALERT_SECONDS"] = 15
    gate = tmp_path / "gate"
    send("entry_updated", fields={"gate": str(gate)})
    celery = exit_stack.enter_context(celery_commands(processes))
    celery(f"{CELERY_WORKER} -c 1 --max-tasks-per-child=1")
    celery("call cs_webhooks.sweep")
    wait_for(lambda: processes.trace("alert"), 30)
    # The task waits for an alert for a second, and the pool then takes another to end its process.
    time.sleep(3)
    gate.touch()
    wait_for(lambda: not Notice.objects.exists(), 10)
    assert len(processes.trace("mailed")) == 1
