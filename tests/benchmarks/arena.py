"""Scratch databases and the processes that use them. All are removed afterwards."""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack
from urllib.parse import urlsplit
from uuid import uuid4

import psycopg

from tests.support.ports import free_port, is_listening

from . import indexes

OURS, FLOOR = "/contentstack/", "/floor/"
UNFINISHED = (
    "SELECT EXISTS (SELECT FROM cs_webhooks_delivery "
    "WHERE status IN ('pending', 'processing', 'retrying'))"
)
SUCCEEDED = "SELECT count(*) FROM cs_webhooks_delivery WHERE status = 'succeeded'"
OTHER_CONNECTIONS = (
    "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() "
    "AND backend_type = 'client backend' AND pid <> pg_backend_pid()"
)


def wait_until(condition, pause=0.02, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"Still waiting after {seconds} s.")
        time.sleep(pause)


class Database:
    def __init__(self, server, name):
        self.name, self.url = name, urlsplit(server)._replace(path=name).geturl()
        self._connection = None

    def sql(self, statement):
        """The first value, if there is one."""
        cursor = self.execute(statement)
        return cursor.fetchone()[0] if cursor.description else None

    def execute(self, statement):
        self._connection = self._connection or psycopg.connect(self.url, autocommit=True)
        return self._connection.execute(statement)

    def disconnect(self):
        if self._connection:
            self._connection.close()
        self._connection = None

    def wait_until_finished(self):
        wait_until(lambda: not self.sql(UNFINISHED))

    def wait_for_results(self, succeeded):
        """Returns the clock's time when nothing was left to do."""
        self.wait_until_finished()
        moment = time.time()
        assert self.sql(SUCCEEDED) == succeeded
        return moment


class Arena(ExitStack):
    def __init__(self, options):
        super().__init__()
        self.options, self._templates = options, {}
        self._server = self.enter_context(psycopg.connect(options.server, autocommit=True))

    def size(self, full, least=2):
        return max(full // 10, least) if self.options.trial else full

    def database(self, role="worker"):
        """A new database with that role's tables, or with none for `None`."""
        if role and role not in self._templates:
            template = self._templates[role] = self.database(None)
            assert (
                self.start(template, role, "django", "migrate", "--run-syncdb", "-v0").wait() == 0
            )
        database = Database(self.options.server, f"cs_webhooks_bench_{uuid4().hex[:8]}")
        copy = f" TEMPLATE {self._templates[role].name}" if role else ""
        self._server.execute(f"CREATE DATABASE {database.name}{copy}")
        self.callback(self._server.execute, f"DROP DATABASE {database.name} WITH (FORCE)")
        self.callback(database.disconnect)
        if role:
            self.callback(self._count_scans, database)
        return database

    def start(self, database, role, *module, variables=(), **options):
        """`role` is a RUNNER, or "peers". settings.py and yardsticks/ read the `variables`."""
        environment = {
            **os.environ,
            "DJANGO_SETTINGS_MODULE": "tests.benchmarks.settings",
            "BENCH_DATABASE": database.url,
            "BENCH_ROLE": role,
            "BENCH_BROKER_URL": self.options.broker,
            **dict(variables),
        }
        python = (role == "peers" and self.options.peers) or sys.executable
        process = subprocess.Popen([python, "-m", *module], env=environment, text=True, **options)
        self.callback(stop, process)
        return process

    def contestant(self, database, role="worker", variables=()):
        """Returns a function that has the new process run one of steps/, as "module.function"."""
        options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "variables": variables}
        process = self.start(database, role, "tests.benchmarks.contestant", **options)

        def ask(*step):
            print(json.dumps(step), file=process.stdin, flush=True)
            if not (answer := process.stdout.readline()):
                raise RuntimeError(f"The step {step} failed.")
            return json.loads(answer)

        ask.process = process
        return ask

    def gunicorn(self, database, role, variables=()):
        """Two sync workers. Returns their port."""
        port = free_port()
        command = ["gunicorn", "django.core.wsgi:get_wsgi_application()", "--log-level=error"]
        self.start(database, role, *command, "-w2", f"-b127.0.0.1:{port}", variables=variables)
        wait_until(lambda: is_listening(port), seconds=60)
        return port

    def _count_scans(self, database):
        # A connection hands in its statistics when it ends.
        database.disconnect()
        wait_until(lambda: not database.sql(OTHER_CONNECTIONS), seconds=60)
        indexes.count_scans(database)


def stop(process):
    process.terminate()
    try:
        process.wait(20)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


def interleave(rounds, steps):
    """Each step's seconds in each round. A warm-up round is dropped, and the order rotates."""
    names, times = list(steps), {name: [] for name in steps}
    for number in range(rounds + 1):
        first = number % len(names)
        for name in names[first:] + names[:first]:
            times[name].append(steps[name]())
    return {name: values[1:] for name, values in times.items()}
