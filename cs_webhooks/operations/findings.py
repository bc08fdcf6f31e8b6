"""What health.py has found, in the words that the admin and the status command share."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from django.utils.translation import gettext as _

from ..conf import get_config
from ..models import Call, Delivery, Process, Receiver
from ..processing.runners.location import Location, choose_location
from ..receivers.registry import SIGNALS, NoticeSignal, all_receivers
from .health import LOOP_MINUTES, Loop, age


class Finding(NamedTuple):
    code: str
    #: Plain text, which may hold users' own.
    message: str


def about_processes(processes: Sequence[Process]) -> list[Finding]:
    return [
        *(Finding("no_process", text) for text in _missing_runner(processes)),
        *(Finding("receivers_differ", text) for text in _missing_receivers(processes)),
    ]


def about_hung(calls: Iterable[Call]) -> list[Finding]:
    text = _(
        "The receiver {receiver} has been running for {seconds:.0f} s on {job}. "
        "If it hangs, restart its process."
    )
    found = []
    for call in calls:
        job = f"#{call.delivery_id}" if call.delivery_id else f"burst #{call.burst_id}"
        message = text.format(receiver=call.receiver, seconds=age(call.changed_at), job=job)
        found.append(Finding("hung", message))
    return found


def about_loops(loops: Iterable[Loop]) -> list[Finding]:
    text = _(
        "{uid} has had {count} deliveries in {minutes} minutes. If a receiver writes back to "
        "Contentstack, see how to end write-back loops: docs/how-to/write-back-loops.md."
    )
    return [
        Finding("looping", text.format(uid=loop.uid, count=loop.count, minutes=LOOP_MINUTES))
        for loop in loops
    ]


def about_paused(rows: Iterable[Receiver]) -> list[Finding]:
    text = _("The receiver {name} is paused. Its calls wait until it is resumed.")
    return [Finding("paused", text.format(name=row.name)) for row in rows]


def _missing_runner(processes: Sequence[Process]) -> Iterator[str]:
    # A worker takes whatever is due, whichever the runner.
    if (kind := _expected_kind()) and not any(each.kind in (kind, "worker") for each in processes):
        yield {
            "web": _("No dispatcher is running. A web process starts one at its first request."),
            "worker": _("No worker is running. Start manage.py cs_webhooks_worker."),
            "celery": _("No Celery worker has been heard from. Is one running, and beat?"),
            "tasks": _("No Tasks worker has been heard from. Is one running?"),
        }[kind]


def _expected_kind() -> str | None:
    """None where receivers run within the request."""
    runner = get_config().runner
    try:
        location = choose_location()
    except Exception:
        # A runner that cannot be loaded must not keep the report from being made.
        return runner
    if location in (Location.WORKER, Location.TASK_QUEUE):
        return runner
    return "web" if location is Location.DISPATCHER else None


def _missing_receivers(processes: Sequence[Process]) -> Iterator[str]:
    """This process's count too, or a lone worker that has imported none would seem right."""
    connected = [_calling((r["signal"], r["name"]) for r in each.receivers) for each in processes]
    # As in a process's row, one that waits for another sender is left out: it is never called.
    here = (each for each in all_receivers() if each.sender in (None, Delivery))
    everyones = _calling((each.signal.name, each.name) for each in here).union(*connected)
    lacking = defaultdict(list)
    for process, own in zip(processes, connected, strict=True):
        if missing := ", ".join(sorted(everyones - own)):
            lacking[missing].append(str(process))
    text = _(
        "Processes differ in their receivers. Not connected in {processes}: {receivers}. "
        "Import them in AppConfig.ready(), and restart every process."
    )
    for missing, names in lacking.items():
        yield text.format(processes=", ".join(names), receivers=missing)


def _calling(receivers: Iterable[tuple[str, str]]) -> set[str]:
    """Notices are sent wherever their cause arises, and make no calls."""
    return {
        f"{name} ({signal})"
        for signal, name in receivers
        if not isinstance(SIGNALS.get(signal), NoticeSignal)
    }
