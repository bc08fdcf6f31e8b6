"""A web process's dispatcher and scheduler: where they can run, and how they start and end."""

import atexit
import os
import signal
import threading
import time
from typing import Any

from ...common.threads import start_thread
from ...conf import Config, get_config
from ..dispatch.dispatcher import Dispatcher
from ..host import peers
from ..host.project_code import load_project_code
from ..host.threads import allows_threads
from ..schedule.scheduler import Scheduler

#: How long a receiver has to finish when its process is asked to end.
GRACE_SECONDS = 10
# The request that made gunicorn recycle a worker has only just woken the dispatcher.
_LAST_WAKE_UP_SECONDS = 0.25
_UVICORN_CHECK_SECONDS = 0.2
_LONGEST_WAIT_BEFORE_FORK_SECONDS = 5


class _WebProcess:
    def __init__(self) -> None:
        self.dispatcher: Dispatcher | None = None
        self._scheduler = Scheduler(after_run=lambda run: self.get_dispatcher().wake())
        self._lock = threading.Lock()
        self._has_stopped = False

    def get_dispatcher(self) -> Dispatcher:
        assert self.dispatcher is not None
        return self.dispatcher

    def start(self) -> None:
        if not allows_threads():
            return
        # The project expects its code to be imported in a request's thread. If that fails, the
        # dispatcher tries again at each poll.
        load_project_code()
        with self._lock:
            if self.dispatcher is None:
                dispatcher = _build_dispatcher(get_config())
                dispatcher.start()
                self.dispatcher = dispatcher
                self._stop_with_the_host()
                self._scheduler.start()

    def wait_for_first_poll(self) -> None:
        """A child that is forked while another thread imports a module can never import it."""
        if self.dispatcher:
            self.dispatcher.has_polled.wait(_LONGEST_WAIT_BEFORE_FORK_SECONDS)

    def stop(self) -> None:
        if self.dispatcher and not self._has_stopped:
            self._has_stopped = True
            self._scheduler.stop()
            self.dispatcher.stop(_LAST_WAKE_UP_SECONDS)
            self.dispatcher.join(GRACE_SECONDS)
            self._scheduler.close()

    def _stop_with_the_host(self) -> None:
        """Have `stop` called when the process ends. The host owns the signal handlers."""
        # This hook runs before thread pools are shut down, which a receiver may still be using.
        getattr(threading, "_register_atexit", atexit.register)(self.stop)
        atexit.register(self.stop)
        if uvicorn := _find_uvicorn():
            start_thread("cs-host", self._stop_with_uvicorn, uvicorn)

    def _stop_with_uvicorn(self, uvicorn: Any) -> None:
        """uvicorn runs no exit hook. It waits for its requests' tasks, so this poses as one."""
        request_task = _PretendRequestTask()
        uvicorn.server_state.tasks.add(request_task)
        try:
            while not uvicorn.should_exit and all(each.is_serving() for each in uvicorn.servers):
                time.sleep(_UVICORN_CHECK_SECONDS)
            self.stop()
        finally:
            uvicorn.server_state.tasks.discard(request_task)


class _PretendRequestTask:
    def cancel(self, msg: str | None = None) -> None:
        """uvicorn calls this when its own time limit is up, and then goes on."""


def _build_dispatcher(config: Config) -> Dispatcher:
    poll_seconds = config.poll_seconds
    if poll_seconds == Config.poll_seconds:
        # With a short lease, an abandoned job is meant to be noticed soon. A project that has
        # chosen its own POLL_SECONDS gets exactly that.
        poll_seconds = min(poll_seconds, max(config.lease_seconds, 1))
    # Renewing the process's row is a query too, so it must not wake a sleeping database.
    renew_seconds = max(poll_seconds, peers.RENEW_SECONDS)
    return Dispatcher("web", config.threads, poll_seconds, renew_seconds=renew_seconds, jitter=0)


def _find_uvicorn() -> Any:
    """Return uvicorn's server, if one of its methods handles SIGTERM."""
    server = getattr(signal.getsignal(signal.SIGTERM), "__self__", None)
    tasks = getattr(getattr(server, "server_state", None), "tasks", None)
    return server if isinstance(tasks, set) else None


web = _WebProcess()
if hasattr(os, "register_at_fork"):
    # A thread does not survive a fork. The child starts its own at its first request.
    os.register_at_fork(after_in_child=web.__init__)  # type: ignore[misc]
    os.register_at_fork(before=web.wait_for_first_poll)
