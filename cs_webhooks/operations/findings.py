"""What health.py has found, in the words that the admin and the status command share."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from django.utils.translation import gettext as _

from ..conf import get_config
from ..models import Call, Delivery, Process, Receiver
from ..processing.runners.location import Location, choose_location
from ..receivers.description import ReceiverDescription, describe_callable, describe_stored
from .health import LOOP_MINUTES, Loop, age


class Finding(NamedTuple):
    code: str
    #: Plain text, which may hold users' own.
    message: str


def about_processes(processes: Sequence[Process]) -> list[Finding]:
    return [
        *(Finding("no_process", text) for text in _find_missing_runner(processes)),
        *(Finding("receivers_differ", text) for text in _find_missing_receivers(processes)),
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


def _find_missing_runner(processes: Sequence[Process]) -> Iterator[str]:
    kind = _get_expected_kind()
    # A worker takes whatever is due, whichever the runner.
    if kind is None or any(process.kind in (kind, "worker") for process in processes):
        return
    messages = {
        "web": _("No dispatcher is running. A web process starts one at its first request."),
        "worker": _("No worker is running. Start manage.py cs_webhooks_worker."),
        "celery": _("No Celery worker has been heard from. Is one running, and beat?"),
        "tasks": _("No Tasks worker has been heard from. Is one running?"),
    }
    yield messages[kind]


def _get_expected_kind() -> str | None:
    """Return the kind of process that should be live, or None if requests run the receivers."""
    runner = get_config().runner
    try:
        location = choose_location()
    except Exception:
        # A runner that cannot be loaded must not keep the report from being made.
        return runner
    if location in (Location.WORKER, Location.TASK_QUEUE):
        return runner
    return "web" if location is Location.DISPATCHER else None


def _find_missing_receivers(processes: Sequence[Process]) -> Iterator[str]:
    """Name the processes that lack a receiver which another process has."""
    labels_by_process = [_label_receivers(describe_stored(each.receivers)) for each in processes]
    # This process's receivers count too, or a lone worker that has imported none would seem right.
    all_labels = _label_receivers(describe_callable(Delivery)).union(*labels_by_process)
    lacking = defaultdict(list)
    for process, labels in zip(processes, labels_by_process, strict=True):
        missing = ", ".join(sorted(all_labels - labels))
        if missing:
            lacking[missing].append(str(process))
    text = _(
        "Processes differ in their receivers. Not connected in {processes}: {receivers}. "
        "Import them in AppConfig.ready(), and restart every process. A process that has been "
        "killed can still be listed for a few minutes."
    )
    for missing, names in lacking.items():
        yield text.format(processes=", ".join(names), receivers=missing)


def _label_receivers(receivers: Iterable[ReceiverDescription]) -> set[str]:
    """Receivers of notices are left out. A notice is sent by whichever process has its cause."""
    return {f"{each.name} ({each.signal})" for each in receivers if not each.is_on_notice_signal}
