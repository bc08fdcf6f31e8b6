"""What stands above the log: warnings, counts and a chart of the last 24 hours."""

from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import TypedDict
from urllib.parse import urlencode

from django.db.models import Count
from django.db.models.functions import TruncHour
from django.http import HttpRequest
from django.utils import timezone

from ...conf import get_config
from ...intake.addresses import endpoint_path
from ...models import Delivery, Receiver, Status
from ...operations import health, schedule_report
from ...operations.diagnosis import diagnose
from ..shared.banner_causes import BannerCauses, find_banner_causes
from ..shared.banners import (
    Banner,
    build_banner,
    get_resume_url,
    warn_about_loops,
    warn_about_schedule,
)
from ..shared.base import ModelAdmin

_HOUR = timedelta(hours=1)
_LOOP_WINDOW = timedelta(minutes=health.LOOP_MINUTES)
# The chart's measures, in the units of its SVG viewBox.
_CHART_HEIGHT = 60
_HOUR_WIDTH = 20
_MIN_BAR_HEIGHT = 2
# Counting a day of more rows than this is slow enough to be done only once a minute.
_BUSY_DAY_ROWS = 20_000


class StatusCount(TypedDict):
    status: Status
    count: int
    #: The query string that lists the counted rows.
    query: str


class ChartBar(TypedDict):
    """One status in one hour. The numbers are text, which a template does not localise."""

    status: Status
    x: str
    y: str
    height: str


class ChartHour(TypedDict):
    """A link over one hour's bars, of the chart's whole height, so that a low bar can be hit."""

    x: str
    start: datetime
    stack: list[tuple[Status, int]]
    query: str


class Overview(TypedDict, total=False):
    paused: list[Receiver]
    resume_url: str | None
    warnings: list[Banner]
    #: By endpoint, the newest of its latest requests, if all of them were rejected.
    rejection_streaks: dict[str, Delivery]
    #: Each endpoint's URL. Only an empty log has this key, and it has none of those below.
    endpoint_urls: dict[str, str | None]
    counted_at: datetime
    counts: list[StatusCount]
    bars: list[ChartBar]
    hours: list[ChartHour]


@dataclass(frozen=True)
class _DayCounts:
    end: datetime
    #: The number of deliveries, by the start of their hour and by status.
    counts: dict[tuple[datetime, str], int]

    @property
    def start(self) -> datetime:
        return self.end - 24 * _HOUR

    @property
    def hours(self) -> list[datetime]:
        """The start of each hour. The first and the last hour are partial."""
        first = self.start.replace(minute=0, second=0, microsecond=0)
        return [first + index * _HOUR for index in range(25)]

    def count_since(self, time: datetime) -> int:
        """Count the deliveries of the hour in which `time` falls, and of all later hours."""
        return sum(count for (hour, _status), count in self.counts.items() if hour + _HOUR > time)

    def get_stack(self, hour: datetime) -> list[tuple[Status, int]]:
        """Return the statuses that occur in this hour, each with its count."""
        return [
            (status, self.counts[hour, status])
            for status in Status
            if (hour, status) in self.counts
        ]


class _Latest:
    """The latest counts of a busy day, which this process reuses for a minute."""

    busy_day: _DayCounts | None = None


def build_overview(log_admin: ModelAdmin, request: HttpRequest) -> Overview:
    causes = find_banner_causes()
    overview = Overview(
        paused=health.paused_receivers() if causes.may_have_paused_receiver else [],
        resume_url=get_resume_url(log_admin, request),
        warnings=_collect_warnings(log_admin, request, causes),
        rejection_streaks=_find_rejection_streaks(causes.rejecting_endpoints),
    )
    if causes.log_is_empty:
        overview["endpoint_urls"] = _list_endpoint_urls(request)
        return overview

    day = _count_last_day()
    # No resource can have had more deliveries lately than the whole log, which is counted already.
    if day.count_since(timezone.now() - _LOOP_WINDOW) > health.LOOP_DELIVERIES:
        overview["warnings"] += warn_about_loops(log_admin)
    overview["counted_at"] = day.end
    overview["counts"] = _total_by_status(day)
    overview["bars"] = _draw_bars(day)
    overview["hours"] = _link_hours(day)
    return overview


def _collect_warnings(
    log_admin: ModelAdmin, request: HttpRequest, causes: BannerCauses
) -> list[Banner]:
    findings = diagnose().findings if causes.may_have_findings else []
    warnings = [
        build_banner(log_admin, request, finding, is_on_log=True)
        for finding in findings
        # That comes and goes within seconds, so only the receiver's card has it.
        if finding.code != "fills_threads"
    ]
    if get_config().schedule:
        warnings += warn_about_schedule(log_admin, request, schedule_report.report_tasks())
    return warnings


def _list_endpoint_urls(request: HttpRequest) -> dict[str, str | None]:
    urls = {}
    for name in get_config().endpoints:
        path = endpoint_path(name)
        urls[name] = request.build_absolute_uri(path) if path else None
    return urls


def _find_rejection_streaks(endpoints: list[str]) -> dict[str, Delivery]:
    newest = {name: health.rejection_streak(name) for name in endpoints}
    return {name: row for name, row in newest.items() if row}


def _count_last_day() -> _DayCounts:
    now = timezone.now()
    cached = _Latest.busy_day
    if cached and timedelta(0) <= now - cached.end < timedelta(minutes=1):
        return cached
    rows = Delivery.objects.filter(received_at__gte=now - 24 * _HOUR).order_by()
    # In UTC, MariaDB needs no time zone tables.
    groups = rows.values_list(TruncHour("received_at", tzinfo=UTC), "status").annotate(n=Count("*"))
    day = _DayCounts(now, {(hour, status): count for hour, status, count in groups})
    is_busy = sum(day.counts.values()) > _BUSY_DAY_ROWS
    _Latest.busy_day = day if is_busy else None
    return day


def _total_by_status(day: _DayCounts) -> list[StatusCount]:
    totals: Counter[str] = Counter()
    for (_hour, status), count in day.counts.items():
        totals[status] += count
    always_shown = (Status.SUCCEEDED, Status.FAILED)
    return [
        StatusCount(
            status=status,
            count=totals[status],
            query=urlencode({"status__exact": status, "since": day.start}),
        )
        for status in Status
        if totals[status] or status in always_shown
    ]


def _draw_bars(day: _DayCounts) -> list[ChartBar]:
    """Return a stack of rectangles for each hour."""
    stacks = [day.get_stack(hour) for hour in day.hours]
    busiest_hour_count = max(sum(count for _status, count in stack) for stack in stacks)
    bars = []
    for index, stack in enumerate(stacks):
        # A single failure among thousands still has to be seen.
        heights = [
            max(count / busiest_hour_count * _CHART_HEIGHT, _MIN_BAR_HEIGHT)
            for _status, count in stack
        ]
        scale = _CHART_HEIGHT / max(sum(heights), _CHART_HEIGHT)
        x = str(index * _HOUR_WIDTH)
        top = float(_CHART_HEIGHT)
        for (status, _count), height in zip(stack, heights, strict=True):
            top -= height * scale
            bars.append(
                ChartBar(status=status, x=x, y=f"{top:.1f}", height=f"{height * scale:.1f}")
            )
    return bars


def _link_hours(day: _DayCounts) -> list[ChartHour]:
    links = []
    for index, hour in enumerate(day.hours):
        stack = day.get_stack(hour)
        if stack:
            query = urlencode({"since": max(hour, day.start), "until": hour + _HOUR})
            links.append(
                ChartHour(x=str(index * _HOUR_WIDTH), start=hour, stack=stack, query=query)
            )
    return links
