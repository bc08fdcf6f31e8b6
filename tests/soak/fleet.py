"""gunicorn and two workers. All are forks of one loaded parent, so a kill costs no start-up."""

import gc
import logging
import multiprocessing
import os
import signal
import sys
import traceback
from contextlib import suppress

from django.conf import settings
from django.core.management import call_command, load_command_class
from django.core.wsgi import get_wsgi_application
from django.db import connection
from gunicorn.app.base import BaseApplication

from tests.support.ports import free_port

# One worker has a single thread, as by default, and the other has several.
WORKER_THREADS = (1, 4)


class Fleet:
    """Make it before any thread is started, because it forks."""

    def __init__(self, database_port):
        self.port, self.exits = free_port(), 0
        self._pids = settings.SOAK_FOLDER / "web"
        self._pids.mkdir()
        connection.close()
        self._pipe, theirs = multiprocessing.Pipe()
        if not (pid := os.fork()):
            self._pipe.close()
            _be_parent(theirs, database_port)
        theirs.close()
        self._group = pid
        self._start(_gunicorn, self.port, self._pids)
        self._workers = {self._start(_worker, threads): threads for threads in WORKER_THREADS}

    def members(self):
        """The processes that run receivers. One that has ended unasked is counted and replaced."""
        pids = [*self._workers, *sorted(int(path.name) for path in self._pids.iterdir())]
        living = [pid for pid in pids if self._is_ours(pid)]
        for pid in set(pids) - set(living):
            self.exits += 1
            self._replace(pid)
        return living

    def signal(self, pid, number):
        if self._is_ours(pid):
            os.kill(pid, number)
            if number == signal.SIGKILL:
                self._replace(pid)

    def close(self):
        os.killpg(self._group, signal.SIGKILL)
        os.waitpid(self._group, 0)

    def _is_ours(self, pid):
        with suppress(ProcessLookupError):
            return os.getpgid(pid) == self._group
        return False

    def _replace(self, pid):
        if threads := self._workers.pop(pid, None):
            self._workers[self._start(_worker, threads)] = threads
        else:
            # gunicorn starts the next one itself.
            (self._pids / str(pid)).unlink()

    def _start(self, function, *arguments):
        self._pipe.send((function, arguments))
        return self._pipe.recv()


def _be_parent(pipe, database_port):
    """Fork on request. When the soak ends, however it does, take every child along."""
    os.setsid()
    try:
        with open(settings.SOAK_FOLDER / "processes.log", "a") as log:
            for stream in (sys.stdout, sys.stderr):
                os.dup2(log.fileno(), stream.fileno())
        logging.basicConfig(format="%(asctime)s %(process)d %(threadName)s %(message)s")
        connection.settings_dict.update(HOST="127.0.0.1", PORT=database_port)
        load_command_class("cs_webhooks", "cs_webhooks_worker")
        gc.freeze()
        # With this the system reaps the children.
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)
        while True:
            function, arguments = pipe.recv()
            if not (pid := os.fork()):
                _be_child(function, arguments)
            pipe.send(pid)
    finally:
        os.killpg(0, signal.SIGKILL)


def _be_child(function, arguments):
    try:
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        function(*arguments)
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)


def _worker(threads):
    call_command("cs_webhooks_worker", "--interval=0.1", f"--threads={threads}", verbosity=0)


def _gunicorn(port, pids):
    options = {
        "bind": f"127.0.0.1:{port}",
        "workers": 2,
        "preload_app": True,
        "loglevel": "warning",
        "control_socket_disable": True,
        "post_fork": lambda server, worker: (pids / str(os.getpid())).touch(),
    }

    class Server(BaseApplication):
        def load_config(self):
            for name in options.keys() & self.cfg.settings.keys():
                self.cfg.set(name, options[name])

        def load(self):
            return get_wsgi_application()

    Server().run()
