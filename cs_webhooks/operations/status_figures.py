"""The shape of `cs_webhooks_status --json`. Every key is public, so none may be renamed."""

from datetime import datetime
from typing import NotRequired, TypedDict

from ..receivers.description import PlainOptions
from ..remote.management_api import WebhookState


class EndpointFigures(TypedDict):
    name: str
    #: The settings by which it verifies a request.
    checks: list[str]
    errors: list[str]
    last_heard: datetime | None
    last_accepted: datetime | None
    silence_seconds: float | None


class ConnectionFigures(TypedDict):
    signal: str
    filters: PlainOptions


class NamedConnectionFigures(ConnectionFigures):
    name: str


class ErrorFigures(TypedDict):
    """See `ErrorGroup` in receivers.py."""

    type: str
    place: str
    message: str
    count: int
    first: datetime
    last: datetime
    capped: bool


class ReceiverFigures(TypedDict):
    connections: list[ConnectionFigures]
    paused: bool
    #: These three are None while the receiver is up.
    down_since: datetime | None
    down_error: str | None
    next_probe_at: datetime | None
    #: Its calls, by state.
    counts: dict[str, int]
    typical_seconds: float | None
    slowest_seconds: float | None
    last_success: datetime | None
    errors: list[ErrorFigures]


class ProcessFigures(TypedDict):
    kind: str
    host: str
    pid: int
    threads: int
    started_at: datetime
    seen_at: datetime
    #: The names of its receivers.
    receivers: list[str]


class LoopFigures(TypedDict):
    uid: str
    title: str
    count: int
    latest_id: int


class TaskRunFigures(TypedDict):
    started_at: datetime
    #: None if the process died.
    ended_at: datetime | None
    #: "schedule" or "command".
    started_by: str
    #: A value of `TaskOutcome`.
    outcome: str
    found: str
    error: str


class TaskFigures(TypedDict):
    #: None if the task is not in SCHEDULE.
    interval_seconds: float | None
    running_since: datetime | None
    last_run: TaskRunFigures | None
    last_success: datetime | None
    #: None if the task is not in SCHEDULE, or is running.
    next_run: datetime | None
    problem: str | None


class StatusFigures(TypedDict):
    runner: str
    endpoints: list[EndpointFigures]
    #: What is connected in the process that reports.
    receivers: list[NamedConnectionFigures]
    #: The deliveries, by status.
    counts: dict[str, int]
    #: The number at which each count of deliveries or calls stopped. None if they are whole.
    count_limit: int | None
    oldest_due_seconds: float | None
    oldest_due_burst_seconds: float | None
    longest_running_seconds: float | None
    by_receiver: dict[str, ReceiverFigures]
    processes: list[ProcessFigures]
    looping: list[LoopFigures]
    #: The housekeeping tasks that are scheduled or have run, by name.
    schedule: dict[str, TaskFigures]
    warnings: list[str]
    problems: list[str]
    ok: bool
    #: By endpoint. Only the command's --remote adds this.
    remote: NotRequired[dict[str, WebhookState]]
