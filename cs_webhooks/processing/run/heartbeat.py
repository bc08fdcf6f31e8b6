"""One thread renews all of a process's leases on jobs, for as long as the process has any."""

import logging
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from ...common.threads import start_thread
from ...conf import get_config
from ...models import Job, silence
from ...models.transactions import short_transaction
from ..host import peers
from ..host.databases import DatabaseTarget, close_connections, leave_the_pool
from ..host.lost_threads import LostThread, lost_threads
from ..storage.job_writer import lease_expiry

logger = logging.getLogger("cs_webhooks")

RENEWALS_PER_LEASE = 4
# A renewal is also how a process learns that its job has been discarded.
_LONGEST_INTERVAL_SECONDS = 15
_LONGEST_SLEEP_SECONDS = 0.25

#: Takes the name of the receiver that the lease's thread is about to call.
NoteRunning = Callable[[str], None]


@dataclass(eq=False)
class _Lease:
    """The jobs that one thread holds: one, or those of a batch."""

    jobs: Sequence[Job]
    target: DatabaseTarget
    renewed_at: float = field(default_factory=time.monotonic)
    receiver: str = ""
    #: How many renewals in a row have found none of the jobs as this process left it.
    misses: int = 0
    lost_thread: LostThread | None = None

    def note_running(self, receiver: str) -> None:
        self.receiver = receiver


class _LeaseRenewer:
    def __init__(self) -> None:
        self._leases: set[_Lease] = set()
        self._lock = threading.Lock()
        self._has_thread = False

    @contextmanager
    def renewing(self, jobs: Sequence[Job], target: DatabaseTarget) -> Iterator[NoteRunning]:
        """Keep the leases on claimed jobs from running out while the block runs."""
        lease = _Lease(jobs, target)
        # Where no thread can be started, the lease is not renewed.
        with self._lock, suppress(RuntimeError):
            self._leases.add(lease)
            if jobs and not self._has_thread:
                start_thread("cs-lease", self._run)
                self._has_thread = True
        try:
            yield lease.note_running
        finally:
            with self._lock:
                self._leases.discard(lease)
            if lease.lost_thread:
                lost_threads.remove(lease.lost_thread)
                peers.announce_lost_threads()

    @silence.watched()
    def _run(self) -> None:
        leave_the_pool()
        while True:
            interval = get_config().lease_seconds / RENEWALS_PER_LEASE
            interval = min(interval, _LONGEST_INTERVAL_SECONDS)
            time.sleep(min(interval / 2, _LONGEST_SLEEP_SECONDS))
            with self._lock:
                leases = [lease for lease in self._leases if lease.jobs]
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
                    self._report_if_lost(lease)
            close_connections()

    def _report_if_lost(self, lease: _Lease) -> None:
        """One miss can be the holder's own write, which has not reached its instance yet."""
        with self._lock:
            if lease.misses < 2 or lease.lost_thread or lease not in self._leases:
                return
            lease.lost_thread = LostThread(receiver=lease.receiver, cause="discard")
            lost_threads.append(lease.lost_thread)
        peers.announce_lost_threads()


def _renew(lease: _Lease) -> bool:
    """Return False if the database fails, or if a job's row is not as this process left it."""
    try:
        lease.target.enter()
        renewed = [_renew_job(job) for job in lease.jobs]
    except Exception as error:
        logger.warning("Could not renew the lease on %s: %s", lease.jobs[0], error)
        close_connections()
        return False
    lease.misses = 0 if any(renewed) else lease.misses + 1
    return all(renewed)


@short_transaction()
def _renew_job(job: Job) -> bool:
    held = type(job).objects.filter(pk=job.pk, held_resource__isnull=False, revision=job.revision)
    return bool(held.update(next_attempt_at=lease_expiry()))


_renewer = _LeaseRenewer()
beating = _renewer.renewing
if hasattr(os, "register_at_fork"):
    # The child has neither the thread nor the leases.
    os.register_at_fork(after_in_child=_renewer.__init__)  # type: ignore[misc]
