"""The figures behind the status command, the Prometheus collector and the log's warnings."""

from datetime import datetime
from typing import Any

from django.db.models import Count, QuerySet
from django.utils import timezone

from ..conf import Endpoint, get_config
from ..models import Burst, Delivery, Job, Origin, Status
from ..receivers.registry import all_receivers

#: Work that has been due for longer than this is overdue: nothing seems to be running it.
OVERDUE_SECONDS = 60
_LATEST = 3


def oldest_due_seconds(model: type[Job]) -> float | None:
    """For how long the longest-waiting job has been due."""
    now = timezone.now()
    due = model.objects.filter(next_attempt_at__lte=now).order_by("next_attempt_at")
    return _age(due.values_list("next_attempt_at", flat=True).first(), now)


def is_overdue() -> bool:
    return max(oldest_due_seconds(model) or 0 for model in (Delivery, Burst)) > OVERDUE_SECONDS


def rejection_streak(endpoint: str) -> Delivery | None:
    """The newest of an endpoint's latest few POSTs, if all of those were rejected."""
    latest = list(_requests(endpoint).filter(method="POST").only("status", "detail")[:_LATEST])
    return latest[0] if latest and all(row.status == Status.REJECTED for row in latest) else None


def report() -> dict[str, Any]:
    """Plain data. Its keys are those of `cs_webhooks_status --json`."""
    config = get_config()
    counts = dict(Delivery.objects.values_list("status").annotate(Count("pk")).order_by())
    return {
        "runner": config.runner,
        "endpoints": [_endpoint(endpoint) for endpoint in config.endpoints.values()],
        "receivers": [
            {"signal": receiver.signal.name, "name": receiver.name, "filters": options.describe()}
            for receiver in all_receivers()
            for options in receiver.options
        ],
        "counts": {status: counts.get(status, 0) for status in Status.values},
        "oldest_due_seconds": oldest_due_seconds(Delivery),
        "oldest_due_burst_seconds": oldest_due_seconds(Burst),
    }


def problems(figures: dict[str, Any], max_overdue: float, max_silence: float | None) -> list[str]:
    found = []
    for key, what in (("oldest_due_seconds", "delivery"), ("oldest_due_burst_seconds", "burst")):
        if (figures[key] or 0) > max_overdue:
            found.append(
                f"A {what} has been due for {figures[key]:.0f} s. Is manage.py cs_webhooks_worker, "
                "or the beat task, running?"
            )
    for endpoint in figures["endpoints"]:
        name, silence = endpoint["name"], endpoint["silence_seconds"]
        found += [f"The endpoint {name} refuses everything: {each}" for each in endpoint["errors"]]
        if max_silence is not None and (silence is None or silence > max_silence):
            how_long = "yet" if silence is None else f"for {silence:.0f} s"
            found.append(f"The endpoint {name} has accepted no request {how_long}.")
    return found


def _endpoint(endpoint: Endpoint) -> dict[str, Any]:
    times = _requests(endpoint.name).values_list("received_at", flat=True)
    # A stranger's requests must not hide that Contentstack has gone quiet.
    accepted = times.exclude(status=Status.REJECTED).first()
    return {
        "name": endpoint.name,
        "checks": endpoint.checks,
        "errors": [problem.message for problem in endpoint.problems],
        "last_heard": times.first(),
        "last_accepted": accepted,
        "silence_seconds": _age(accepted, timezone.now()),
    }


def _requests(endpoint: str) -> QuerySet[Delivery]:
    requests = Delivery.objects.filter(endpoint=endpoint).exclude(origin=Origin.BACKFILL)
    return requests.order_by("-received_at")


def _age(time: datetime | None, now: datetime) -> float | None:
    return None if time is None else round((now - time).total_seconds(), 3)
