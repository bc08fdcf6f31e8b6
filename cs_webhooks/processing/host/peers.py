"""Which processes run receivers, and which receivers they have that this process lacks."""

import os
import socket
import time
from contextlib import suppress
from datetime import datetime, timedelta
from math import inf
from uuid import uuid4

from django.db import Error, IntegrityError
from django.db.models import Q, QuerySet
from django.utils import timezone

from ...common.hashing import short_hash
from ...common.text import storable
from ...models import Delivery, Process
from ...models.transactions import retry_on_db_error
from ...receivers.catalog import Catalog
from ...receivers.description import ReceiverDescription, describe_callable
from ...receivers.registry import all_receivers
from .databases import DatabaseTarget
from .lost_threads import lost_threads
from .project_code import load_project_code

#: How often a process renews its row, unless POLL_SECONDS is longer.
RENEW_SECONDS = 30
# A process counts as live until its renewal is this late.
_LATE_SECONDS = 60
_ONE_MORE_TRY = (0.02,)
# Containers share host names and pids, so a process's key needs this too. A fork shares it.
_BOOT_ID = uuid4().hex
# When each process's row was last written to each target. A fork inherits its parent's entries.
_renewed: dict[tuple[str, DatabaseTarget], float] = {}


def live() -> QuerySet[Process]:
    return Process.objects.filter(_is_live(timezone.now()))


def find_remote_receivers() -> list[ReceiverDescription]:
    """Return the receivers that a live process has and this process lacks."""
    load_project_code()
    announced = retry_on_db_error(_read_announced_receivers, _ONE_MORE_TRY)
    if not announced:
        return []
    local_keys = {receiver.key for receiver in all_receivers()}
    return [each for key, each in announced.items() if key not in local_keys]


def read_catalog() -> Catalog:
    """Return the receivers of this process and of the other live ones."""
    return Catalog(find_remote_receivers())


def announce(kind: str, threads: int, renew_seconds: float = RENEW_SECONDS) -> None:
    """Say that this process lives, and that it will say so again within `renew_seconds`.

    Nothing is written if the process has said so a moment ago.
    """
    if not load_project_code():
        # The list of receivers would be incomplete.
        return
    entry = (_get_process_key(), DatabaseTarget.current())
    if time.monotonic() - _renewed.get(entry, -inf) >= RENEW_SECONDS / 2:
        _write_process_row(kind, threads, renew_seconds)
        _renewed[entry] = time.monotonic()


def announce_lost_threads() -> None:
    """Update this process's row at once, if it has one. A later renewal makes up for an error."""
    written = None
    with suppress(Error):
        # This write may have replaced a later list, which another thread wrote meanwhile.
        while written != lost_threads:
            written = list(lost_threads)
            Process.objects.filter(key=_get_process_key()).update(lost_threads=written)


def withdraw() -> None:
    """Delete this process's row from the current target."""
    if _renewed.pop((_get_process_key(), DatabaseTarget.current()), None):
        Process.objects.filter(key=_get_process_key()).delete()


def withdraw_everywhere() -> None:
    """Delete this process's row from each target that it has announced itself in."""
    for _, target in list(_renewed):
        with suppress(Error), target.visit():
            withdraw()


def _is_live(now: datetime) -> Q:
    usual_limit = now - timedelta(seconds=RENEW_SECONDS + _LATE_SECONDS)
    # A row from a clock that was ahead says nothing until its process renews it.
    is_plausible = Q(seen_at__lt=now + timedelta(hours=1))
    return is_plausible & (Q(seen_at__gt=usual_limit) | Q(live_until__gt=now))


def _write_process_row(kind: str, threads: int, renew_seconds: float) -> None:
    now = timezone.now()
    live_until = None
    if renew_seconds > RENEW_SECONDS:
        live_until = now + timedelta(seconds=renew_seconds + _LATE_SECONDS)
    values = {
        "kind": kind,
        "threads": threads,
        "receivers": [receiver.to_stored() for receiver in describe_callable(Delivery)],
        "lost_threads": list(lost_threads),
        "seen_at": now,
        "live_until": live_until,
    }
    key = _get_process_key()
    if Process.objects.filter(key=key).update(**values):
        return
    Process.objects.exclude(_is_live(now)).delete()
    host = storable(socket.gethostname(), 255)
    # Another thread of this process may have just made the row.
    with suppress(IntegrityError):
        Process.objects.create(key=key, host=host, pid=os.getpid(), **values)


def _get_process_key() -> str:
    return short_hash(f"{_BOOT_ID}:{os.getpid()}".encode())


def _read_announced_receivers() -> dict[str, ReceiverDescription]:
    """Return the receivers of all live processes, by their keys."""
    announced = {}
    for stored_receivers in live().values_list("receivers", flat=True):
        for receiver in map(ReceiverDescription.from_stored, stored_receivers):
            announced[receiver.key] = receiver
    return announced
