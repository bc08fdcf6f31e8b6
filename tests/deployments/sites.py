"""The site in site/gated_urls.py, deployed with each runner and always on several processes."""

import os
import time
from contextlib import contextmanager, suppress
from http.client import HTTPException
from uuid import uuid4

import pytest
from django.db import connection
from kombu import Connection, Queue

from tests.support.running import wait_for
from tests.support.sending import body_of, post_to, signed

from .servers import visit

URLCONF = "tests.deployments.site.gated_urls"
CELERY = pytest.param("celery", marks=pytest.mark.needs(service="redis"))
CELERY_WORKER = "worker --without-gossip --without-mingle --without-heartbeat"
#: These run nothing unless a webhook arrives or cron starts them.
PASSIVE_RUNNERS = ["once", "inline", "before_response"]
QUEUE_RUNNERS = ["celery", "tasks"]
ALL_RUNNERS = ["web", "worker", CELERY, "tasks", *PASSIVE_RUNNERS]
_SETTINGS = {
    "web": {},
    "inline": {"THREADS": 0},
    "once": {"RUNNER": "worker"},
}


@contextmanager
def celery_commands(processes):
    """Yield a function that starts a Celery command, on a Redis queue of this test's own."""
    url = os.environ["TEST_REDIS_URL"]
    queue = f"cs-webhooks-{uuid4().hex}"
    processes.webhooks.update(RUNNER="celery")
    processes.settings.update(
        CELERY_BROKER_URL=url,
        CELERY_TASK_DEFAULT_QUEUE=queue,
        CELERY_WORKER_ENABLE_REMOTE_CONTROL=False,
    )

    def start(line, **options):
        return processes.start("celery", "-A", "tests.app.celery", *line.split(), **options)

    try:
        yield start
    finally:
        processes.stop_all()
        with Connection(url) as link:
            Queue(queue)(link).delete()


class Service:
    """What the receivers depend on. It is "up", "down" or "busy"."""

    def __init__(self, path, state):
        self.path = path
        self.become(state)

    def become(self, state):
        draft = self.path.with_suffix(".draft")
        draft.write_text(state)
        draft.replace(self.path)

    def kill_next_caller(self):
        self.path.with_suffix(".kill").touch()


class Site:
    def __init__(self, processes, runner, exit_stack, host="localhost", **options):
        """The `options` are for starting each process."""
        self.processes = processes
        self.runner = runner
        self.host = host
        self.options = options
        self.cron_jobs = []
        processes.settings["ROOT_URLCONF"] = URLCONF
        processes.webhooks.update(_SETTINGS.get(runner, {"RUNNER": runner}))
        self._start_workers(exit_stack)
        self.server = processes.server(workers=3 if runner in PASSIVE_RUNNERS else 2, **options)
        if runner == "web":
            self._start_both_dispatchers()

    def _start_workers(self, exit_stack):
        processes = self.processes
        if self.runner == "worker":
            for _ in range(2):
                processes.worker("--threads=3")
        elif self.runner == "celery":
            celery = exit_stack.enter_context(celery_commands(processes))
            celery(f"{CELERY_WORKER} --concurrency=3", **self.options)
        elif self.runner == "tasks":
            if connection.vendor == "sqlite":
                processes.database["OPTIONS"] = {"timeout": 20, "transaction_mode": "EXCLUSIVE"}
            backend = {"BACKEND": "django_tasks_db.DatabaseBackend"}
            processes.settings["TASKS"] = {"default": backend}
            arguments = ["--interval=0.1", "--no-reload", "--no-startup-delay"]
            for _ in range(3):
                processes.start("django", "db_worker", *arguments, **self.options)

    def _start_both_dispatchers(self):
        pids = set()
        while len(pids) < 2:
            pids.add(visit(self.server, self.host)["pid"])

    def post(self, event, uid, version=1, service=None, host=None, **fields):
        if service:
            fields["service"] = str(service.path)
        body = body_of(event, uid=uid, version=version, fields=fields)
        headers = {**signed(body), "Host": host or self.host}
        # A receiver may kill the process that was about to answer.
        with suppress(ConnectionError, HTTPException):
            assert post_to(self.server.port, body, headers, timeout=60)[0] == 200

    def wait_for(self, condition, *, with_traffic=False, seconds=45):
        """Meanwhile do what the runner needs. Traffic is webhooks that no receiver wants."""

        def check():
            if condition():
                return True
            if self.runner == "once":
                self._keep_two_cron_jobs_running()
            elif with_traffic or self.runner in PASSIVE_RUNNERS:
                self.post("asset_deleted", uuid4().hex)
                time.sleep(0.2)
            return False

        wait_for(check, seconds)

    def _keep_two_cron_jobs_running(self):
        self.cron_jobs = [job for job in self.cron_jobs if job.poll() is None]
        if len(self.cron_jobs) < 2:
            self.cron_jobs.append(self.processes.worker("--once", "--threads=2"))


def list_alerts(processes):
    return [note["signal"] for note in processes.trace("alert")]
