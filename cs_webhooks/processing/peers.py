"""Which processes run receivers, and which receivers they have that this one lacks."""

import os
import socket
import time
from dataclasses import dataclass
from datetime import timedelta
from math import inf
from typing import Any
from uuid import uuid4

from django.db.models import QuerySet
from django.utils import timezone

from ..common.hashing import short_hash
from ..common.text import storable
from ..events import Event
from ..models import Delivery, Process
from ..models.locks import retry_on_db_error
from ..receivers.options import Options, read_options
from ..receivers.registry import all_receivers
from .databases import DatabaseTarget
from .project_code import load_project_code

RENEW_SECONDS = 30
#: The options that a process needs, beside the filters, to plan the calls of another.
PLANNED_BY = ("delay", "latest_only")
_LIVE = timedelta(seconds=3 * RENEW_SECONDS)
# Containers share host names and pids, and a fork shares this.
_BOOT = uuid4().hex
_renewed: dict[tuple[str, DatabaseTarget], float] = {}


@dataclass(frozen=True)
class RemoteReceiver:
    """A receiver that only other processes have. They ask its `when` themselves."""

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
    return Process.objects.filter(seen_at__gt=timezone.now() - _LIVE)


def absent() -> list[RemoteReceiver]:
    load_project_code()
    lists = retry_on_db_error(lambda: list(live().values_list("receivers", flat=True)), (0.02,))
    theirs = {f"{each['signal']}:{each['name']}": each for listed in lists for each in listed}
    here = {receiver.key for receiver in all_receivers()} if theirs else ()
    return [
        RemoteReceiver(
            each["signal"], each["name"], each["line"], list(map(_options, each["options"]))
        )
        for key, each in theirs.items()
        if key not in here
    ]


def announce(kind: str, threads: int) -> None:
    """Say that this process lives. It writes only if the last time is long enough ago."""
    if not load_project_code():
        # Its list of receivers would be incomplete.
        return
    mine, now = (_key(), DatabaseTarget.current()), timezone.now()
    if time.monotonic() - _renewed.get(mine, -inf) < RENEW_SECONDS / 2:
        return
    receivers = [
        {
            "signal": receiver.signal.name,
            "name": receiver.name,
            "line": receiver.line,
            "options": [
                {**each.describe(), **{name: getattr(each, name) for name in PLANNED_BY}}
                for each in receiver.options
            ],
        }
        for receiver in all_receivers()
        if receiver.sender in (None, Delivery)
    ]
    values = {"kind": kind, "threads": threads, "receivers": receivers, "seen_at": now}
    if not Process.objects.filter(key=_key()).update(**values):
        Process.objects.filter(seen_at__lt=now - _LIVE).delete()
        host = storable(socket.gethostname(), 255)
        Process.objects.create(key=_key(), host=host, pid=os.getpid(), **values)
    _renewed[mine] = time.monotonic()


def withdraw() -> None:
    if _renewed.pop((_key(), DatabaseTarget.current()), None):
        Process.objects.filter(key=_key()).delete()


def _key() -> str:
    return short_hash(f"{_BOOT}:{os.getpid()}".encode())


def _options(described: dict[str, Any]) -> Options:
    try:
        return read_options(described, described)
    except (TypeError, ValueError):
        # From another version. In doubt it gets a call.
        return Options({})
