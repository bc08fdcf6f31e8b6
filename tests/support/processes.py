"""Real servers and workers on the test's database. All of them end with the test."""

import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from django.db import connection

from tests.settings import CS_WEBHOOKS

from .ports import free_port, is_listening
from .running import wait_for

ROOT = Path(__file__).resolve().parents[2]
_DATABASE_KEYS = ("ENGINE", "NAME", "USER", "PASSWORD", "HOST", "PORT", "OPTIONS")


def kill(process):
    """SIGKILL a process together with its children."""
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


class Processes:
    def __init__(self, folder):
        self.folder, self.started = folder, []
        self.log = folder / "processes.log"
        self.trace_file = folder / "trace.jsonl"
        self.trace_file.touch()
        self.database = {key: connection.settings_dict[key] for key in _DATABASE_KEYS}
        self.webhooks = dict(CS_WEBHOOKS)
        self.settings = {"TRACE_FILE": str(self.trace_file)}
        self.other_databases, self.path = {}, [ROOT]

    def start(self, *module_and_arguments, **options):
        return self.spawn(sys.executable, "-m", *module_and_arguments, **options)

    def run(self, *module_and_arguments, **options):
        """Wait for it, and expect success."""
        assert self.start(*module_and_arguments, **options).wait(180) == 0, self.output()[-6000:]

    def spawn(self, *command, env=None, cwd=ROOT, stdin=subprocess.DEVNULL):
        settings = {**self.settings, "CS_WEBHOOKS": self.webhooks}
        settings["DATABASES"] = {"default": self.database, **self.other_databases}
        environment = {
            **os.environ,
            "DJANGO_SETTINGS_MODULE": "tests.settings",
            "TEST_CHILD_SETTINGS": json.dumps(settings),
            "PYTHONUNBUFFERED": "1",
            "PYTHONPATH": os.pathsep.join(map(str, self.path)),
            **(env or {}),
        }
        with self.log.open("ab") as log:
            process = subprocess.Popen(
                list(map(str, command)),
                cwd=cwd,
                env=environment,
                stdin=stdin,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self.started.append(process)
        return process

    def worker(self, *arguments):
        return self.start("django", "cs_webhooks_worker", "--interval=0.1", *arguments)

    def server(self, kind="gunicorn", port=None, workers=1, threads=1, **options):
        """Returns the process, with its `port`, once it is listening."""
        port = port or free_port()
        arguments = {
            "gunicorn": f"gunicorn django.core.wsgi:get_wsgi_application() --preload "
            f"--bind 127.0.0.1:{port} --workers {workers} --threads {threads}",
            "uvicorn": f"uvicorn --factory django.core.asgi:get_asgi_application --port {port} "
            "--lifespan off",
            "runserver": f"django runserver 127.0.0.1:{port} --noreload",
        }
        return self.listening(self.start(*arguments[kind].split(), **options), port)

    def listening(self, process, port):
        process.port = port
        wait_for(lambda: is_listening(port) or process.poll() is not None)
        assert process.poll() is None, self.output()
        return process

    def output(self):
        return self.log.read_text(errors="replace")

    def trace(self, what=None):
        lines = self.trace_file.read_text().split("\n")[:-1]
        return [note for note in map(json.loads, lines) if what in (None, note["what"])]

    def stop_all(self):
        for process in self.started:
            if process.poll() is None:
                kill(process)
