"""The figures behind the status command and the Prometheus collector. They count the whole log."""

from dataclasses import asdict
from typing import Any

from django.db.models import Count

from ..conf import Endpoint, get_config
from ..models import Burst, Delivery, Process, Status
from . import findings, health, receivers


def report() -> dict[str, Any]:
    """Plain data. Its keys are those of `cs_webhooks_status --json`."""
    config, processes = get_config(), health.live_processes()
    counts = dict(Delivery.objects.values_list("status").annotate(Count("pk")).order_by())
    running, loops = health.hung_calls(0), health.looping_resources()
    warnings = [
        *findings.about_processes(processes),
        *findings.about_paused(health.paused_receivers()),
        *findings.about_loops(loops),
    ]
    return {
        "runner": config.runner,
        "endpoints": [_endpoint(endpoint) for endpoint in config.endpoints.values()],
        "receivers": [
            {"signal": receiver["signal"], "name": receiver["name"], "filters": filters}
            for receiver in health.connected_here()
            for filters in receiver["options"]
        ],
        "counts": {status: counts.get(status, 0) for status in Status.values},
        "oldest_due_seconds": health.oldest_due_seconds(Delivery),
        "oldest_due_burst_seconds": health.oldest_due_seconds(Burst),
        "longest_running_seconds": health.age(running[0].changed_at) if running else None,
        "by_receiver": {each.name: _receiver(each) for each in receivers.reports(count_all=True)},
        "processes": [_process(process) for process in processes],
        "looping": [asdict(loop) for loop in loops],
        "warnings": [finding.message for finding in warnings],
    }


def problems(
    figures: dict[str, Any],
    max_overdue: float,
    max_running: float,
    max_silence: float | None = None,
) -> list[str]:
    found = [finding.message for finding in findings.about_hung(health.hung_calls(max_running))]
    for key, what in (("oldest_due_seconds", "delivery"), ("oldest_due_burst_seconds", "burst")):
        if (figures[key] or 0) > max_overdue:
            cause = "The live processes are not keeping up."
            if not figures["processes"]:
                cause = "No dispatcher or worker is running it."
            found.append(f"A {what} has been due for {figures[key]:.0f} s. {cause}")
    for endpoint in figures["endpoints"]:
        name, silence = endpoint["name"], endpoint["silence_seconds"]
        found += [f"The endpoint {name} refuses everything: {each}" for each in endpoint["errors"]]
        if max_silence is not None and (silence is None or silence > max_silence):
            how_long = "yet" if silence is None else f"for {silence:.0f} s"
            found.append(f"The endpoint {name} has accepted no request {how_long}.")
    return found


def _endpoint(endpoint: Endpoint) -> dict[str, Any]:
    times = health.requests_to(endpoint.name).values_list("received_at", flat=True)
    # A stranger's requests must not hide that Contentstack has gone quiet.
    accepted = times.exclude(status=Status.REJECTED).first()
    return {
        "name": endpoint.name,
        "checks": endpoint.checks,
        "errors": [problem.message for problem in endpoint.problems],
        "last_heard": times.first(),
        "last_accepted": accepted,
        "silence_seconds": health.age(accepted),
    }


def _receiver(report: receivers.Report) -> dict[str, Any]:
    return {
        "connections": [connection._asdict() for connection in report.connections],
        "paused": report.paused is not None,
        "counts": report.counts,
        "typical_seconds": report.typical,
        "slowest_seconds": report.slowest,
        "last_success": report.last_success,
        "errors": [asdict(group) for group in report.errors],
    }


def _process(process: Process) -> dict[str, Any]:
    columns = ("kind", "host", "pid", "threads", "started_at", "seen_at")
    names = sorted({receiver["name"] for receiver in process.receivers})
    return {**{column: getattr(process, column) for column in columns}, "receivers": names}
