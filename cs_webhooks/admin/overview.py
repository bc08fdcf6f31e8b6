"""What stands above the log: warnings, counts and a chart of the last 24 hours."""

from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any
from urllib.parse import urlencode

from django.db.models import Count
from django.db.models.functions import TruncHour
from django.http import HttpRequest
from django.utils import timezone

from ..conf import get_config
from ..intake.addresses import endpoint_path
from ..models import Delivery, Status
from ..operations.health import is_overdue, rejection_streak
from .banners import about_work, paused
from .base import ModelAdmin

_HOUR = timedelta(hours=1)
_HEIGHT, _STEP = 60, 20
# Counting a day of more rows than this is slow enough to be done only once a minute.
_BUSY_DAY = 20_000


@dataclass(frozen=True)
class _Day:
    end: datetime
    counts: dict[tuple[datetime, str], int]

    @property
    def start(self) -> datetime:
        return self.end - 24 * _HOUR

    @property
    def hours(self) -> list[datetime]:
        """When each begins. The first and the last are partial."""
        first = self.start.replace(minute=0, second=0, microsecond=0)
        return [first + index * _HOUR for index in range(25)]

    def stack(self, hour: datetime) -> list[tuple[Status, int]]:
        return [(status, n) for status in Status if (n := self.counts.get((hour, status)))]


class _Latest:
    busy_day: _Day | None = None


def overview(log: ModelAdmin, request: HttpRequest) -> dict[str, Any]:
    endpoints = get_config().endpoints
    if not Delivery.objects.exists():
        paths = {name: endpoint_path(name) for name in endpoints}
        urls = {name: path and request.build_absolute_uri(path) for name, path in paths.items()}
        return {"urls": urls, **paused(log, request)}
    day = _last_day()
    totals: Counter[str] = Counter()
    for (_, status), count in day.counts.items():
        totals[status] += count
    return {
        **paused(log, request),
        "warnings": about_work(log),
        "overdue": is_overdue(),
        "refusing": {name: row for name in endpoints if (row := rejection_streak(name))},
        "counted_at": day.end,
        "counts": [
            {
                "status": status,
                "count": totals[status],
                "query": urlencode({"status__exact": status, "received_at__gte": day.start}),
            }
            for status in Status
            if totals[status] or status in (Status.SUCCEEDED, Status.FAILED)
        ],
        "bars": _bars(day),
        "hours": _hours(day),
    }


def _last_day() -> _Day:
    now, kept = timezone.now(), _Latest.busy_day
    if kept and timedelta(0) <= now - kept.end < timedelta(minutes=1):
        return kept
    rows = Delivery.objects.filter(received_at__gte=now - 24 * _HOUR)
    # In UTC, MariaDB needs no time zone tables.
    hours = rows.values_list(TruncHour("received_at", tzinfo=UTC), "status").annotate(n=Count("*"))
    day = _Day(now, {(hour, status): count for hour, status, count in hours.order_by()})
    _Latest.busy_day = day if sum(day.counts.values()) > _BUSY_DAY else None
    return day


def _bars(day: _Day) -> list[dict[str, Any]]:
    """A stack of rectangles for each hour."""
    stacks = [day.stack(hour) for hour in day.hours]
    tallest = max(sum(count for _, count in stack) for stack in stacks)
    bars = []
    for index, stack in enumerate(stacks):
        # One failure among thousands still has to be seen.
        heights = [max(count / tallest * _HEIGHT, 2) for _, count in stack]
        scale, top = min(1, _HEIGHT / (sum(heights) or 1)), float(_HEIGHT)
        for (status, _), height in zip(stack, heights, strict=True):
            top -= height * scale
            shape = {"x": f"{index * _STEP}", "y": f"{top:.1f}", "height": f"{height * scale:.1f}"}
            bars.append({"status": status, **shape})
    return bars


def _hours(day: _Day) -> list[dict[str, Any]]:
    """A link over each stack, of the chart's whole height, so that a low one can be hit."""
    return [
        {
            "x": f"{index * _STEP}",
            "start": hour,
            "stack": stack,
            "query": urlencode({"since": max(hour, day.start), "until": hour + _HOUR}),
        }
        for index, hour in enumerate(day.hours)
        if (stack := day.stack(hour))
    ]
