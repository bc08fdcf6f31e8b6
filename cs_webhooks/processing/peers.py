"""Which processes run receivers, and which receivers they have that this process lacks."""

import os
import socket
import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from math import inf
from typing import TypedDict
from uuid import uuid4

from django.db import Error, IntegrityError
from django.db.models import Q, QuerySet
from django.utils import timezone

from ..common.hashing import short_hash
from ..common.text import storable
from ..events import Event
from ..models import Delivery, Process
from ..models.locks import retry_on_db_error
from ..receivers.options import Options, read_options
from ..receivers.registry import Receiver, all_receivers
from .databases import DatabaseTarget
from .project_code import load_project_code

#: How often a process renews its row, unless POLL_SECONDS is longer.
RENEW_SECONDS = 30
#: The options that a process needs, beside the filters, to plan the calls of another.
PLANNED_BY = ("delay", "latest_only")
# A process counts as live until its renewal is this late.
_LATE_SECONDS = 60
_ONE_MORE_TRY = (0.02,)
# Containers share host names and pids, so a process's key needs this too. A fork shares it.
_BOOT_ID = uuid4().hex
# When each process's row was last written to each target. A fork inherits its parent's entries.
_renewed: dict[tuple[str, DatabaseTarget], float] = {}

#: The filters of one `connect` call and its options in `PLANNED_BY`, each under its own name.
AnnouncedOptions = dict[str, object]


class AnnouncedReceiver(TypedDict):
    """An item of `Process.receivers`. Other releases read it too, so no key may change."""

    signal: str
    name: str
    line: str
    options: list[AnnouncedOptions]


@dataclass(frozen=True)
class RemoteReceiver:
    """A receiver that only other processes have. Those processes ask its `when` themselves."""

    signal: str
    name: str
    line: str
    options: list[Options]

    @property
    def key(self) -> str:
        return f"{self.signal}:{self.name}"

    def options_for(self, event: Event, endpoint: str) -> Options | None:
        return next((each for each in self.options if each.matches(event, endpoint)), None)


def live() -> QuerySet[Process]:
    return Process.objects.filter(_is_live(timezone.now()))


def find_remote_receivers() -> list[RemoteReceiver]:
    """Return the receivers that a live process has and this process lacks."""
    load_project_code()
    announced = retry_on_db_error(_read_announced_receivers, _ONE_MORE_TRY)
    if not announced:
        return []
    local_keys = {receiver.key for receiver in all_receivers()}
    return [_as_remote_receiver(each) for key, each in announced.items() if key not in local_keys]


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
    return Q(seen_at__gt=usual_limit) | Q(live_until__gt=now)


def _write_process_row(kind: str, threads: int, renew_seconds: float) -> None:
    now = timezone.now()
    live_until = None
    if renew_seconds > RENEW_SECONDS:
        live_until = now + timedelta(seconds=renew_seconds + _LATE_SECONDS)
    # A receiver that waits for another sender is never called.
    callable_receivers = [each for each in all_receivers() if each.sender in (None, Delivery)]
    values = {
        "kind": kind,
        "threads": threads,
        "receivers": [_describe_receiver(receiver) for receiver in callable_receivers],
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


def _describe_receiver(receiver: Receiver) -> AnnouncedReceiver:
    return {
        "signal": receiver.signal.name,
        "name": receiver.name,
        "line": receiver.line,
        "options": [_describe_options(options) for options in receiver.options],
    }


def _describe_options(options: Options) -> AnnouncedOptions:
    return {**options.describe(), **{name: getattr(options, name) for name in PLANNED_BY}}


def _read_announced_receivers() -> dict[str, AnnouncedReceiver]:
    """Return the receivers of all live processes, by their keys."""
    announced = {}
    for receivers in live().values_list("receivers", flat=True):
        for receiver in receivers:
            announced[f"{receiver['signal']}:{receiver['name']}"] = receiver
    return announced


def _as_remote_receiver(announced: AnnouncedReceiver) -> RemoteReceiver:
    options = [_read_announced_options(each) for each in announced["options"]]
    return RemoteReceiver(announced["signal"], announced["name"], announced["line"], options)


def _read_announced_options(announced: AnnouncedOptions) -> Options:
    try:
        return read_options(announced, announced)
    except (TypeError, ValueError):
        # Another release wrote these options. In doubt, the receiver gets a call.
        return Options({})
