"""The status report, for people."""

from collections.abc import Iterator

from ..models import CallState
from ..operations.status_figures import EndpointFigures, ReceiverFigures, StatusFigures
from ..operations.times import format_time
from ..remote.management_api import WebhookState
from .schedule_text import list_task_lines


def describe_status(figures: StatusFigures) -> Iterator[str]:
    yield f"Runner: {figures['runner']}"
    yield "Endpoints:"
    for endpoint in figures["endpoints"]:
        yield from _describe_endpoint(endpoint, figures.get("remote", {}).get(endpoint["name"]))
    yield "Receivers:" if figures["by_receiver"] else "Receivers: none"
    for name, receiver in figures["by_receiver"].items():
        yield from _describe_receiver(name, receiver)
    yield "Processes:" if figures["processes"] else "Processes: none"
    for process in figures["processes"]:
        yield (
            f"  {process['kind']} {process['pid']} on {process['host']}: threads "
            f"{process['threads']}, receivers {len(process['receivers'])}, "
            f"last seen {format_time(process['seen_at'])}"
        )
    yield from list_task_lines(figures["schedule"])
    counts = [f"{count} {status}" for status, count in figures["counts"].items()]
    yield f"Deliveries: {', '.join(counts)}"
    for label, seconds in (
        ("Oldest due delivery", figures["oldest_due_seconds"]),
        ("Oldest due burst", figures["oldest_due_burst_seconds"]),
        ("Longest running call", figures["longest_running_seconds"]),
    ):
        yield f"{label}: " + ("none" if seconds is None else f"{seconds:.0f} s")
    for warning in figures["warnings"]:
        yield f"Warning: {warning}"


def _describe_endpoint(endpoint: EndpointFigures, remote: WebhookState | None) -> Iterator[str]:
    yield f"  {endpoint['name']}: checks {', '.join(endpoint['checks']) or 'nothing'}"
    yield f"    last heard: {format_time(endpoint['last_heard'])}"
    yield f"    last accepted: {format_time(endpoint['last_accepted'])}"
    if remote:
        faults = [key for key in ("disabled", "unhealthy") if remote[key]]
        yield f"    at Contentstack: {remote['name']} is {' and '.join(faults) or 'enabled'}"


def _describe_receiver(name: str, receiver: ReceiverFigures) -> Iterator[str]:
    for connection in receiver["connections"]:
        filters = " ".join(f"{key}={value}" for key, value in connection["filters"].items())
        yield f"  {connection['signal']}: {name} {filters}".rstrip()
    if not receiver["connections"]:
        yield f"  not connected: {name}"
    if receiver["paused"]:
        yield "    paused"
    if receiver["down_since"]:
        yield f"    down since {format_time(receiver['down_since'])}: {receiver['down_error']}"
        yield f"    next probe: {format_time(receiver['next_probe_at'])}"
    counts = [
        f"{count} {_name_state(state, receiver)}"
        for state, count in receiver["counts"].items()
        if count
    ]
    if counts:
        yield f"    calls: {', '.join(counts)}"
        yield f"    last success: {format_time(receiver['last_success'])}"
    if receiver["typical_seconds"] is not None:
        typical = receiver["typical_seconds"]
        slowest = receiver["slowest_seconds"]
        yield f"    duration: typically {typical:.3f} s, at most {slowest:.3f} s"
    yield from _describe_errors(receiver)


def _name_state(state: str, receiver: ReceiverFigures) -> str:
    """A call keeps its state when its receiver is resumed or recovers."""
    if state == CallState.PAUSED and not receiver["paused"]:
        return "left from a pause"
    if state == CallState.RECEIVER_DOWN and not receiver["down_since"]:
        return "left from an outage"
    return state


def _describe_errors(receiver: ReceiverFigures) -> Iterator[str]:
    for error in receiver["errors"]:
        count = f"{error['count']}{'+' if error['capped'] else ''}"
        what = " at ".join(filter(None, (error["type"], error["place"]))) or "no error recorded"
        period = f"received from {format_time(error['first'])}, last {format_time(error['last'])}"
        yield f"    {count} x {what}, {period}"
        if error["message"]:
            yield f"      {error['message']}"
