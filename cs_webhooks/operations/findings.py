"""A finding is one thing that is wrong, in the words that the admin and the status share.

diagnosis.py gathers the findings. Those that need no module of their own are worded here.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta

from django.utils import timezone
from django.utils.translation import gettext as _

from ..conf import get_config
from ..models import Burst, Call, CallState, Delivery, Gate, Notice, Process, Receiver
from ..processing.run.late_calls import LateCall
from ..processing.runners.location import Location, choose_location
from ..receivers.catalog import Catalog
from ..receivers.description import ReceiverDescription, describe_callable, describe_stored
from .health import LOOP_MINUTES, Loop, age
from .times import format_time
from .waits import Cause, GateState

#: For how long a call that ended out of order is warned about.
LATE_CALL_PERIOD = timedelta(days=1)
_MAX_NOTICES_READ = 1000
# A lease is renewed at least four times in this time.
_SILENT_SECONDS = 60


@dataclass(frozen=True)
class Finding:
    code: str
    #: Plain text, which may hold users' own.
    message: str
    #: The receiver that is at fault, if one is.
    receiver: str = ""
    #: Whether it makes the status command exit with 1. Otherwise it is a warning.
    is_problem: bool = False
    #: The delivery to look at.
    delivery_id: int | None = None
    #: If discarding is a way out, the states of the receiver's calls that it is for.
    to_discard: Sequence[str] = ()


def about_processes(processes: Sequence[Process]) -> list[Finding]:
    return [
        *(Finding("no_process", text) for text in _find_missing_runner(processes)),
        *(Finding("receivers_differ", text) for text in _find_missing_receivers(processes)),
    ]


def about_hung(running: Iterable[Call], max_running: float) -> Iterator[Finding]:
    text = _(
        "The receiver {name} has been running for {seconds:.0f} s on {job}. "
        "If it hangs, restart its process, and give the receiver a timeout."
    )
    for call in running:
        seconds = age(call.changed_at)
        if seconds >= max_running:
            message = text.format(name=call.receiver, seconds=seconds, job=name_job(call))
            yield Finding(
                "hung", message, call.receiver, is_problem=True, delivery_id=call.delivery_id
            )


def about_silent_processes(running: Sequence[Call]) -> Iterator[Finding]:
    """A live process renews its leases. A killed one's calls look as if they were still running."""
    text = _(
        "The process that runs {name} on {job} has not been heard from for {seconds:.0f} s. If it "
        "has died, another takes the call over in {left:.0f} s."
    )
    long_running = [call for call in running if age(call.changed_at) > _SILENT_SECONDS]
    for model in (Delivery, Burst):
        calls = {c.position: c for c in long_running if bool(c.delivery_id) == (model is Delivery)}
        leases = model.objects.filter(pk__in=calls, next_attempt_at__isnull=False)
        for pk, lease_expires_at in leases.values_list("pk", "next_attempt_at"):
            left = -(age(lease_expires_at) or 0)
            seconds = get_config().lease_seconds - left
            if seconds > _SILENT_SECONDS:
                call = calls[pk]
                names = {"name": call.receiver, "job": name_job(call)}
                message = text.format(seconds=seconds, left=left, **names)
                yield Finding("silent", message, call.receiver, delivery_id=call.delivery_id)


def about_unsent_alerts(max_overdue: float) -> Iterator[Finding]:
    """Name the oldest notice of each signal that has been owed for too long."""
    unsent = _(
        "The alert {notice} has been due for {seconds:.0f} s, and no process has sent it. "
        "Is a dispatcher or worker running, and does an earlier alert hang?"
    )
    hung = _(
        "The alert {notice} was begun {seconds:.0f} s ago, and has not ended. A receiver of "
        "{signal} hangs, or its process died. Give that receiver's network requests a timeout."
    )
    reported = set()
    for notice in Notice.objects.order_by("pk")[:_MAX_NOTICES_READ]:
        # Each try at sending moves `due_at` on by a lease.
        seconds = age(notice.due_at) + notice.tries * get_config().lease_seconds
        if seconds > max_overdue and notice.signal not in reported:
            reported.add(notice.signal)
            text = hung if notice.tries else unsent
            message = text.format(notice=notice, seconds=seconds, signal=notice.signal)
            yield Finding("alert", message, is_problem=True, delivery_id=notice.delivery_id)


def about_late_calls(gates: Iterable[Gate], catalog: Catalog) -> Iterator[Finding]:
    """Warn for a day, or until the receiver has handled the later delivery again."""
    text = _(
        "An abandoned call of {name} on {job} ended after its call on {later_job} had started, "
        "and may have undone that. Replay {later_job} for this receiver."
    )
    oldest = timezone.now().timestamp() - LATE_CALL_PERIOD.total_seconds()
    for gate in gates:
        late_call: LateCall | None = gate.late_call
        if not late_call or late_call["ended"] < oldest:
            continue
        kind, _hash, later_id = late_call["later_job"].partition("#")
        delivery_id = None if kind else int(later_id)
        if not (delivery_id and _was_handled_since(delivery_id, gate, catalog)):
            message = text.format(name=gate.name, **late_call)
            yield Finding("late_call", message, gate.name, delivery_id=delivery_id)


def about_loops(loops: Iterable[Loop]) -> list[Finding]:
    text = _(
        "{uid} has had {count} deliveries in {minutes} minutes. If a receiver writes back to "
        "Contentstack, see how to end write-back loops: docs/how-to/write-back-loops.md."
    )
    return [
        Finding("looping", text.format(uid=loop.uid, count=loop.count, minutes=LOOP_MINUTES))
        for loop in loops
    ]


def about_paused(rows: Iterable[Receiver], catalog: Catalog) -> list[Finding]:
    text = _("The receiver {name} is paused. Its calls wait until it is resumed.")
    names = dict.fromkeys(catalog.get_present_name(row.name) for row in rows)
    return [Finding("paused", text.format(name=name), name) for name in names]


def about_holds(queues: Mapping[str, GateState]) -> Iterator[Finding]:
    text = _("The receiver {clause}. Its calls wait until {time}.")
    for name, queue in queues.items():
        if queue.wait.cause is Cause.HOLD:
            message = text.format(
                clause=queue.wait.describe(name), time=format_time(queue.wait.until)
            )
            yield Finding("hold", message, name)


def name_job(call: Call) -> str:
    return f"#{call.delivery_id}" if call.delivery_id else f"burst #{call.burst_id}"


def _was_handled_since(delivery_id: int, gate: Gate, catalog: Catalog) -> bool:
    """Whether a try that began after the gate's late call had ended has succeeded."""
    calls = Call.objects.filter(delivery=delivery_id, receiver__in=catalog.list_names(gate.name))
    return any(
        call.changed_at.timestamp() - (call.duration or 0) > gate.late_call["ended"]
        for call in calls.filter(state=CallState.SUCCEEDED)
    )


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
