"""The log as CSV or JSON Lines, a batch at a time."""

import csv
import json
from base64 import b64encode
from collections import defaultdict
from collections.abc import Callable, Iterator
from datetime import datetime
from io import StringIO
from typing import Any, NamedTuple, TypedDict

from django.core.serializers.json import DjangoJSONEncoder
from django.db.models import QuerySet

from ..common.text import printable
from ..models import Attempt, Delivery
from ..models.batches import in_batches, load_small_bodies, with_small_bodies
from .error_text import mask_error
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
_BATCH_SIZE = 500
_BATCH_SIZE_WITH_BODIES = 100
#: A spreadsheet runs a cell that starts like a formula, in ASCII or in full width.
_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")


class _FailureColumns(TypedDict):
    """The last two columns. Several receivers and their errors are in the same order."""

    failing_receiver: str
    error: str


class _ExportedAttempt(TypedDict):
    started_at: datetime
    trigger: str
    username: str
    results: list[object]


def write_csv(deliveries: QuerySet[Delivery]) -> Iterator[str]:
    """Yield a row for each delivery, without its body, which would not fit a spreadsheet's cell."""
    yield _format_csv([[*COLUMNS, *_describe_failures([])]])
    for batch in in_batches(deliveries.only(*COLUMNS), _BATCH_SIZE):
        failures = failing_calls([row.pk for row in batch])
        table = []
        for row in batch:
            values = [getattr(row, column) for column in COLUMNS]
            values.extend(_describe_failures(failures.get(row.pk, [])).values())
            table.append([_format_cell(value) for value in values])
        yield _format_csv(table)


def write_json_lines(deliveries: QuerySet[Delivery]) -> Iterator[str]:
    """Yield ASCII JSON for each delivery, with its headers, its exact body and its attempts."""
    for batch in in_batches(with_small_bodies(deliveries.defer(None)), _BATCH_SIZE_WITH_BODIES):
        load_small_bodies(batch)
        ids = [row.pk for row in batch]
        failures = failing_calls(ids)
        attempts = read_attempts(ids)
        for row in batch:
            record = {
                **{key: getattr(row, key) for key in (*COLUMNS, "method", "url", "headers")},
                **_describe_body(bytes(row.body)),
                "attempts": attempts[row.pk],
                **_describe_failures(failures.get(row.pk, [])),
            }
            # The batch would otherwise hold all its large bodies at once.
            del row.body
            yield json.dumps(record, cls=DjangoJSONEncoder) + "\n"


class ExportFormat(NamedTuple):
    write: Callable[[QuerySet[Delivery]], Iterator[str]]
    media_type: str


FORMATS = {
    "csv": ExportFormat(write_csv, "text/csv; charset=utf-8"),
    "jsonl": ExportFormat(write_json_lines, "application/x-ndjson"),
}


def read_attempts(delivery_ids: list[int]) -> dict[int | None, list[_ExportedAttempt]]:
    by_delivery: dict[int | None, list[_ExportedAttempt]] = defaultdict(list)
    for attempt in Attempt.objects.filter(delivery__in=delivery_ids):
        exported = _ExportedAttempt(
            started_at=attempt.started_at,
            trigger=attempt.trigger,
            username=attempt.username,
            results=[_mask_traceback(result) for result in attempt.results],
        )
        by_delivery[attempt.delivery_id].append(exported)
    return by_delivery


def _mask_traceback(result: dict[str, Any]) -> dict[str, Any]:
    traceback = result.get("traceback")
    return {**result, "traceback": mask_error(traceback)} if traceback else result


def _describe_failures(calls: list[FailingCall]) -> _FailureColumns:
    return _FailureColumns(
        failing_receiver=" | ".join(call.receiver for call in calls),
        error=" | ".join(call.error for call in calls),
    )


def _describe_body(body: bytes) -> dict[str, str]:
    try:
        return {"body": body.decode()}
    except UnicodeDecodeError:
        return {"body_base64": b64encode(body).decode()}


def _format_cell(value: object) -> str:
    if isinstance(value, datetime):
        return value.isoformat()
    text = "" if value is None else printable(value)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text


def _format_csv(rows: list[list[str]]) -> str:
    out = StringIO()
    # Quoting every cell keeps a semicolon from starting a new one in European spreadsheets.
    csv.writer(out, quoting=csv.QUOTE_ALL, lineterminator="\n").writerows(rows)
    return out.getvalue()
