"""One thread renews all of a process's leases, for as long as it has any."""

import logging
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from ..conf import get_config
from ..models import Job
from ..models.locks import short_transaction
from .databases import DatabaseTarget, close_connections, leave_the_pool
from .store import lease_expiry

logger = logging.getLogger("cs_webhooks")


@dataclass(eq=False)
class _Lease:
    job: Job
    target: DatabaseTarget
    renewed_at: float = field(default_factory=time.monotonic)


class _Heart:
    def __init__(self) -> None:
        self._leases: set[_Lease] = set()
        self._lock = threading.Lock()
        self._running = False

    @contextmanager
    def beating(self, job: Job, target: DatabaseTarget) -> Iterator[None]:
        lease = _Lease(job, target)
        # Where no thread can be started, the lease simply is not renewed.
        with self._lock, suppress(RuntimeError):
            self._leases.add(lease)
            if not self._running:
                threading.Thread(target=self._run, name="cs-lease", daemon=True).start()
                self._running = True
        try:
            yield
        finally:
            with self._lock:
                self._leases.discard(lease)

    def _run(self) -> None:
        leave_the_pool()
        while True:
            interval = get_config().lease_seconds / 4
            time.sleep(min(interval / 2, 0.25))
            with self._lock:
                if not (leases := list(self._leases)):
                    self._running = False
                    return
            for lease in leases:
                if time.monotonic() - lease.renewed_at > interval:
                    _renew(lease)
            close_connections()


def _renew(lease: _Lease) -> None:
    job = lease.job
    try:
        lease.target.enter()
        held = type(job).objects.filter(pk=job.pk, held_resource__isnull=False)
        with short_transaction():
            # It misses if the holder has just written, and is then tried again soon.
            if held.filter(revision=job.revision).update(next_attempt_at=lease_expiry()):
                lease.renewed_at = time.monotonic()
                return
    except Exception as error:
        logger.warning("Could not renew the lease on %s: %s", job, error)
        close_connections()
    lease.renewed_at += get_config().lease_seconds / 16


_heart = _Heart()
beating = _heart.beating
if hasattr(os, "register_at_fork"):
    # The child has neither the thread nor the leases.
    os.register_at_fork(after_in_child=_heart.__init__)  # type: ignore[misc]
