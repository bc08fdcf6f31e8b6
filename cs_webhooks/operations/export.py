"""The log as CSV or JSON Lines, a batch at a time."""

import csv
import json
from base64 import b64encode
from collections.abc import Callable, Iterator
from datetime import datetime
from io import StringIO
from typing import Any

from django.core.serializers.json import DjangoJSONEncoder
from django.db.models import QuerySet

from ..common.text import printable
from ..models import Attempt, Delivery
from ..models.batches import in_batches, load_small_bodies, with_small_bodies
from .receivers import FailingCall, failing_calls

COLUMNS = (
    "id",
    "received_at",
    "endpoint",
    "origin",
    "response_status",
    "status",
    "reason",
    "detail",
    "event_type",
    "module",
    "action",
    "uid",
    "title",
    "content_type",
    "environment",
    "locale",
    "branch",
    "release_uid",
    "request_id",
    "attempt_count",
    "next_attempt_at",
    "duplicate_of_id",
    "unlogged_rejections",
    "remote_address",
    "body_size",
)


def csv_lines(deliveries: QuerySet[Delivery]) -> Iterator[str]:
    """One row per delivery, without its body, which would not fit a spreadsheet's cell."""
    yield _csv([[*COLUMNS, *_failure([])]])
    for batch in in_batches(deliveries.only(*COLUMNS), 500):
        failures, lines = failing_calls([row.pk for row in batch]), []
        for row in batch:
            own = [getattr(row, column) for column in COLUMNS]
            lines.append([*map(_cell, [*own, *_failure(failures.get(row.pk, [])).values()])])
        yield _csv(lines)


def json_lines(deliveries: QuerySet[Delivery]) -> Iterator[str]:
    """One line of ASCII per delivery, with its headers, its exact body and its attempts."""
    for batch in in_batches(with_small_bodies(deliveries.defer(None)), 100):
        load_small_bodies(batch)
        failures = failing_calls([row.pk for row in batch])
        attempts: dict[int | None, list[dict[str, Any]]] = {row.pk: [] for row in batch}
        for attempt in Attempt.objects.filter(delivery__in=list(attempts)):
            fields = ("started_at", "trigger", "username", "results")
            attempts[attempt.delivery_id].append({key: getattr(attempt, key) for key in fields})
        for row in batch:
            record = {key: getattr(row, key) for key in (*COLUMNS, "method", "url", "headers")}
            record.update(_body(bytes(row.body)), attempts=attempts[row.pk])
            record.update(_failure(failures.get(row.pk, [])))
            del row.body
            yield json.dumps(record, cls=DjangoJSONEncoder) + "\n"


#: Each format's writer and media type.
FORMATS: dict[str, tuple[Callable[[QuerySet[Delivery]], Iterator[str]], str]] = {
    "csv": (csv_lines, "text/csv; charset=utf-8"),
    "jsonl": (json_lines, "application/x-ndjson"),
}


def _failure(calls: list[FailingCall]) -> dict[str, str]:
    """The last two columns. Several receivers and their errors are in the same order."""
    return {
        "failing_receiver": " | ".join(call.receiver for call in calls),
        "error": " | ".join(call.error for call in calls),
    }


def _body(body: bytes) -> dict[str, str]:
    try:
        return {"body": body.decode()}
    except UnicodeDecodeError:
        return {"body_base64": b64encode(body).decode()}


def _cell(value: object) -> str:
    if isinstance(value, datetime):
        return value.isoformat()
    text = "" if value is None else printable(value)
    # A spreadsheet runs a cell that starts like a formula, in ASCII or in full width.
    return f"'{text}" if text.lstrip().startswith(tuple("=+-@\uff1d\uff0b\uff0d\uff20")) else text


def _csv(rows: list[list[str]]) -> str:
    out = StringIO()
    # Quoting every cell keeps a semicolon from starting a new one in European spreadsheets.
    csv.writer(out, quoting=csv.QUOTE_ALL, lineterminator="\n").writerows(rows)
    return out.getvalue()
