"""One thread renews all of a process's leases on jobs, for as long as the process has any."""

import logging
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from ...common.threads import start_thread
from ...conf import get_config
from ...models import Job
from ...models.locks import short_transaction
from ..host.databases import DatabaseTarget, close_connections, leave_the_pool
from ..storage.job_writer import lease_expiry

logger = logging.getLogger("cs_webhooks")

RENEWALS_PER_LEASE = 4
_LONGEST_SLEEP_SECONDS = 0.25


@dataclass(eq=False)
class _Lease:
    job: Job
    target: DatabaseTarget
    renewed_at: float = field(default_factory=time.monotonic)


class _LeaseRenewer:
    def __init__(self) -> None:
        self._leases: set[_Lease] = set()
        self._lock = threading.Lock()
        self._has_thread = False

    @contextmanager
    def renewing(self, job: Job, target: DatabaseTarget) -> Iterator[None]:
        """Keep the lease on a claimed job from running out while the block runs."""
        lease = _Lease(job, target)
        # Where no thread can be started, the lease is not renewed.
        with self._lock, suppress(RuntimeError):
            self._leases.add(lease)
            if not self._has_thread:
                start_thread("cs-lease", self._run)
                self._has_thread = True
        try:
            yield
        finally:
            with self._lock:
                self._leases.discard(lease)

    def _run(self) -> None:
        leave_the_pool()
        while True:
            interval = get_config().lease_seconds / RENEWALS_PER_LEASE
            time.sleep(min(interval / 2, _LONGEST_SLEEP_SECONDS))
            with self._lock:
                leases = list(self._leases)
                if not leases:
                    self._has_thread = False
                    return
            for lease in leases:
                if time.monotonic() - lease.renewed_at <= interval:
                    continue
                if _renew(lease):
                    lease.renewed_at = time.monotonic()
                else:
                    # The next try comes after a quarter of the interval.
                    lease.renewed_at += interval / 4
            close_connections()


def _renew(lease: _Lease) -> bool:
    """Return False if the database fails, or if the job's holder has just written to the row."""
    job = lease.job
    try:
        lease.target.enter()
        held = type(job).objects.filter(pk=job.pk, held_resource__isnull=False)
        with short_transaction():
            return bool(held.filter(revision=job.revision).update(next_attempt_at=lease_expiry()))
    except Exception as error:
        logger.warning("Could not renew the lease on %s: %s", job, error)
        close_connections()
        return False


_renewer = _LeaseRenewer()
beating = _renewer.renewing
if hasattr(os, "register_at_fork"):
    # The child has neither the thread nor the leases.
    os.register_at_fork(after_in_child=_renewer.__init__)  # type: ignore[misc]
