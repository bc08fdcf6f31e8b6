"""The figures behind the status command and the Prometheus collector."""

from collections.abc import Iterator

from django.db.models import Count

from ..conf import Endpoint, get_config
from ..models import Burst, Delivery, Job, Process, Status
from ..receivers.description import describe_connected, describe_stored
from . import findings, health, outages, overdue, receivers, schedule_report
from .diagnosis import Diagnosis, diagnose
from .status_figures import (
    EndpointFigures,
    ErrorFigures,
    LoopFigures,
    NamedConnectionFigures,
    ProcessFigures,
    ReceiverFigures,
    StatusFigures,
)

_COUNT_LIMIT = receivers.MAX_COUNTED_CALLS + 1


def report(
    max_overdue: float, max_running: float, max_silence: float | None, *, count_all: bool
) -> StatusFigures:
    """The limits are in seconds."""
    config = get_config()
    diagnosis = diagnose(max_overdue, max_running)
    running = diagnosis.running
    counts = _count_deliveries(count_all)
    loops = health.looping_resources()
    tasks = schedule_report.report_tasks()
    endpoints = [_describe_endpoint(endpoint) for endpoint in config.endpoints.values()]
    found = [
        *findings.about_processes(diagnosis.processes),
        *findings.about_paused(health.paused_receivers(), diagnosis.catalog),
        *findings.about_holds(diagnosis.queues),
        *findings.about_loops(loops),
        *diagnosis.findings,
    ]
    warnings = [each.message for each in found if not each.is_problem]
    warnings += schedule_report.list_warnings(tasks)
    problems = [each.message for each in found if each.is_problem]
    problems += schedule_report.list_problems(tasks)
    for endpoint in endpoints:
        problems += _find_endpoint_problems(endpoint, max_silence)
    return {
        "runner": config.runner,
        "endpoints": endpoints,
        "receivers": _list_connections(),
        "counts": {status: counts.get(status, 0) for status in Status.values},
        "count_limit": None if count_all else _COUNT_LIMIT,
        "oldest_due_seconds": _measure_oldest_due(diagnosis, Delivery),
        "oldest_due_burst_seconds": _measure_oldest_due(diagnosis, Burst),
        "longest_running_seconds": health.age(running[0].changed_at) if running else None,
        "by_receiver": {
            summary.name: _describe_receiver(summary, diagnosis.outages.get(summary.name))
            for summary in receivers.reports(diagnosis.catalog, count_all=count_all)
        },
        "processes": [_describe_process(process) for process in diagnosis.processes],
        "looping": [_describe_loop(loop) for loop in loops],
        "schedule": tasks,
        "warnings": warnings,
        "problems": problems,
        "ok": not problems,
    }


def _count_deliveries(count_all: bool) -> dict[str, int]:
    if count_all:
        return dict(Delivery.objects.values_list("status").annotate(Count("pk")).order_by())
    # The order holds the database to the index, however common it believes the rows to be.
    times = Delivery.objects.order_by("received_at").values("received_at")
    return {status: times.filter(status=status)[:_COUNT_LIMIT].count() for status in Status.values}


def _measure_oldest_due(diagnosis: Diagnosis, model: type[Job]) -> float | None:
    work = overdue.find_oldest(diagnosis.due_work, model)
    return health.age(work.since) if work else None


def _find_endpoint_problems(endpoint: EndpointFigures, max_silence: float | None) -> Iterator[str]:
    name = endpoint["name"]
    for error in endpoint["errors"]:
        yield f"The endpoint {name} refuses everything: {error}"
    if max_silence is None:
        return
    silence = endpoint["silence_seconds"]
    if silence is None:
        yield f"The endpoint {name} has accepted no request yet."
    elif silence > max_silence:
        yield f"The endpoint {name} has accepted no request for {silence:.0f} s."


def _describe_endpoint(endpoint: Endpoint) -> EndpointFigures:
    times = health.requests_to(endpoint.name).values_list("received_at", flat=True)
    # A stranger's requests must not hide that Contentstack has gone quiet.
    last_accepted = times.exclude(status=Status.REJECTED).first()
    return {
        "name": endpoint.name,
        "checks": endpoint.checks,
        "errors": [problem.message for problem in endpoint.problems],
        "last_heard": times.first(),
        "last_accepted": last_accepted,
        "silence_seconds": health.age(last_accepted),
    }


def _list_connections() -> list[NamedConnectionFigures]:
    return [
        {"signal": receiver.signal, "name": receiver.name, "filters": filters}
        for receiver in describe_connected()
        for filters in receiver.filters
    ]


def _describe_receiver(
    summary: receivers.ReceiverSummary, outage: outages.Outage | None
) -> ReceiverFigures:
    return {
        "connections": [
            {"signal": signal, "filters": filters} for signal, filters in summary.connections
        ],
        "paused": summary.paused is not None,
        "down_since": outage.down_since if outage else None,
        "down_error": outage.error if outage else None,
        "next_probe_at": outage.next_probe_at if outage else None,
        "counts": summary.counts,
        "typical_seconds": summary.typical,
        "slowest_seconds": summary.slowest,
        "last_success": summary.last_success,
        "errors": [_describe_errors(group) for group in summary.errors],
    }


def _describe_errors(group: receivers.ErrorGroup) -> ErrorFigures:
    return {
        "type": group.type,
        "place": group.place,
        "message": group.message,
        "count": group.count,
        "first": group.first,
        "last": group.last,
        "capped": group.capped,
    }


def _describe_process(process: Process) -> ProcessFigures:
    return {
        "kind": process.kind,
        "host": process.host,
        "pid": process.pid,
        "threads": process.threads,
        "started_at": process.started_at,
        "seen_at": process.seen_at,
        "receivers": sorted({receiver.name for receiver in describe_stored(process.receivers)}),
    }


def _describe_loop(loop: health.Loop) -> LoopFigures:
    return {"uid": loop.uid, "title": loop.title, "count": loop.count, "latest_id": loop.latest_id}
