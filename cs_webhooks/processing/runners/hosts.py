"""The web process's dispatcher: where one can run, when it starts, and how it ends."""

import atexit
import os
import signal
import sys
import threading
import time
from typing import Any

from django.core import mail

from ...conf import get_config
from ..dispatcher import Dispatcher
from ..project_code import load_project_code

#: How long a receiver has to finish when its process is asked to end.
GRACE_SECONDS = 10
_IDLE_SECONDS = 30
# The request that made gunicorn recycle a worker has only just woken the dispatcher.
_LAST_ORDERS = 0.25


def freezes_after_answering() -> bool:
    return "AWS_LAMBDA_FUNCTION_NAME" in os.environ


def allows_threads() -> bool:
    # Django's test runners make the outbox. A thread would outlive its test, and its database.
    if hasattr(mail, "outbox") or freezes_after_answering():
        return False
    return bool(getattr(sys.modules.get("uwsgi"), "has_threads", True))


class _Web:
    def __init__(self) -> None:
        self.dispatcher: Dispatcher | None = None
        self._lock = threading.Lock()
        self._stopped = False

    def start(self) -> None:
        config = get_config()
        if not (config.threads and allows_threads()):
            return
        # In the request's thread, where the project expects its code to be imported. If this
        # fails, the dispatcher tries again at each poll.
        load_project_code()
        with self._lock:
            if self.dispatcher is None:
                # With a short lease, an abandoned row is meant to be noticed soon.
                interval = min(_IDLE_SECONDS, max(config.lease_seconds, 1))
                dispatcher = Dispatcher("web", config.threads, interval)
                dispatcher.start()
                self.dispatcher = dispatcher
                self._stop_with_the_host()

    def stop(self) -> None:
        if self.dispatcher and not self._stopped:
            self._stopped = True
            self.dispatcher.stop(_LAST_ORDERS)
            self.dispatcher.join(GRACE_SECONDS)

    def _stop_with_the_host(self) -> None:
        """The host owns the signal handlers, so none is changed."""
        # The first runs before thread pools are shut down, which a receiver may still be using.
        getattr(threading, "_register_atexit", atexit.register)(self.stop)
        atexit.register(self.stop)
        server = getattr(signal.getsignal(signal.SIGTERM), "__self__", None)
        if isinstance(getattr(getattr(server, "server_state", None), "tasks", None), set):
            threading.Thread(target=self._hold, args=[server], name="cs-host", daemon=True).start()

    def _hold(self, uvicorn: Any) -> None:
        """uvicorn runs no exit hook. It waits for its requests' tasks, so this poses as one."""
        task: Any = _Task()
        uvicorn.server_state.tasks.add(task)
        try:
            while not uvicorn.should_exit and all(each.is_serving() for each in uvicorn.servers):
                time.sleep(0.2)
            self.stop()
        finally:
            uvicorn.server_state.tasks.discard(task)


class _Task:
    def cancel(self, msg: str | None = None) -> None:
        """uvicorn calls it when its own time limit is up, and then goes on."""


web = _Web()
if hasattr(os, "register_at_fork"):
    # A thread does not survive a fork. The child starts its own at its first request.
    os.register_at_fork(after_in_child=web.__init__)  # type: ignore[misc]
