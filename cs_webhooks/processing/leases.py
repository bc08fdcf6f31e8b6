"""Holding a job: fenced writes, and a heartbeat for as long as the process lives."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from typing import Any, TypeVar

from django.db import InterfaceError, OperationalError, connections, transaction
from django.utils import timezone

from ..conf import get_config
from ..models import Attempt, Job, database, sql

logger = logging.getLogger("cs_webhooks")

T = TypeVar("T")

#: The errors that may pass: a lost connection, a deadlock, a busy SQLite file.
DATABASE_TROUBLE = (OperationalError, InterfaceError)


class LeaseLost(Exception):
    """Someone else has written to the job since it was read."""


def in_transaction() -> bool:
    """True in a `TestCase`, and where the caller has opened a transaction of its own."""
    return not transaction.get_autocommit(database())


def expiry() -> datetime:
    return timezone.now() + timedelta(seconds=get_config().lease_seconds)


class Lease:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.nested = in_transaction()
        self.renewed_at = time.monotonic()

    def write(
        self, *, only_alone: bool = False, record: Attempt | None = None, **values: Any
    ) -> None:
        """Change the row and the instance, unless the row has changed hands. See `sql.update`."""
        values["revision"] = self.job.revision + 1
        if not sql.update(self.job, values, only_alone=only_alone, record=record):
            raise LeaseLost
        vars(self.job).update(values)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """A transaction that rolls the instance back together with the row."""
        before = vars(self.job).copy()
        try:
            with transaction.atomic(database()):
                yield
        except BaseException:
            vars(self.job).update(before)
            raise

    def persist(self, work: Callable[[], T]) -> T:
        """Do `work`, which is all or nothing, and again after a deadlock or a lost connection."""
        if self.nested:
            # The savepoint keeps an error from breaking the caller's transaction.
            with self.transaction():
                return work()
        for pause in (0.02, 0.2, 2):
            try:
                return work()
            except DATABASE_TROUBLE:
                connections[database()].close()
                time.sleep(pause)
        return work()

    @contextmanager
    def kept_alive(self) -> Iterator[None]:
        # Inside the caller's transaction nobody else can see the claim, or take it.
        if not self.nested:
            _heartbeat.add(self)
        try:
            yield
        finally:
            _heartbeat.discard(self)


class _Heartbeat:
    """One thread renews all of a process's leases. It ends when there are none."""

    def __init__(self) -> None:
        self._leases: set[Lease] = set()
        self._lock = threading.Lock()
        self._thread: threading.Thread | None = None

    def add(self, lease: Lease) -> None:
        with self._lock:
            self._leases.add(lease)
            # A thread does not survive a fork.
            if self._thread is None or not self._thread.is_alive():
                self._thread = threading.Thread(target=self._run, name="cs-lease", daemon=True)
                self._thread.start()

    def discard(self, lease: Lease) -> None:
        with self._lock:
            self._leases.discard(lease)

    def _run(self) -> None:
        while True:
            interval = get_config().lease_seconds / 4
            time.sleep(min(interval / 2, 0.25))
            with self._lock:
                if not self._leases:
                    self._thread = None
                    return
                leases = list(self._leases)
            for lease in leases:
                if time.monotonic() - lease.renewed_at > interval:
                    self._renew(lease)

    def _renew(self, lease: Lease) -> None:
        job = lease.job
        try:
            held = type(job).objects.filter(
                pk=job.pk, revision=job.revision, held_resource__isnull=False
            )
            # Missing because the holder has just written costs only this beat.
            held.update(next_attempt_at=expiry())
        except Exception as error:
            logger.warning("Could not renew the lease on %s: %s", job, error)
        finally:
            lease.renewed_at = time.monotonic()
            connections.close_all()


_heartbeat = _Heartbeat()
