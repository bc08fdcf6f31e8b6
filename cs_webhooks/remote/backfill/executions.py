"""An execution that Contentstack lists, cut to what backfill needs. Its headers are unread."""

import json
import zlib
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from ...common.text import storable
from ...conf.clock import moment
from ...events import parse_event
from ...events.encoding import encode, timestamp
from ...events.lookup import dig, integer, several
from ...events.parsing import parse_time
from ...intake.rows import new_delivery
from ...models import Delivery, Origin
from ...models.history import COLUMNS
from ...processing.planning.duplicates import fingerprint


@dataclass(frozen=True, slots=True)
class Execution:
    """Its times are in seconds since the epoch."""

    uid: str
    #: When the first try left, which is the order of events.
    sent_at: float
    #: When the first try ended, which is what the API selects by.
    created_at: float
    updated_at: float
    #: Whether Contentstack saw a 2xx. The status is null when no connection was made.
    delivered: bool
    endpoint: str
    api_key: str | None
    resource: str
    fingerprint: str
    #: The values of the columns by which deliveries supersede one another.
    columns: tuple[Any, ...]
    #: A month of executions is in memory at once, so only a missed one has a body, compressed.
    packed_body: bytes

    def is_between(self, since: float, until: float | None) -> bool:
        return since <= self.created_at and (until is None or self.created_at <= until)

    def as_row(self) -> Delivery:
        """Enough of a delivery to compare with others."""
        return Delivery(**dict(zip(COLUMNS, self.columns, strict=True)))

    def as_delivery(self) -> Delivery:
        body = zlib.decompress(self.packed_body)
        return _new_delivery(body, self.endpoint, self.uid, self.sent_at)


def read_execution(raw: dict[str, Any], endpoint: str) -> Execution:
    """Read a listed execution. Raises `ValueError` with the cause if it holds no event."""
    created_at = parse_time(raw.get("created_at"))
    payload = raw.get("event_data")
    if created_at is None:
        raise ValueError("It has no readable created_at.")
    if isinstance(payload, str):
        payload = json.loads(payload)
    if not isinstance(payload, dict):
        raise ValueError("It has no event_data.")
    # The log leaves the time out of the body.
    sent_at = _read_first_try_time(raw) or created_at
    body = encode({"triggered_at": timestamp(sent_at), **payload})
    uid = storable(raw["uid"], 255)
    delivery = _new_delivery(body, endpoint, uid, sent_at.timestamp())
    delivered = 200 <= (integer(raw.get("status")) or 0) < 300
    return Execution(
        uid=uid,
        sent_at=sent_at.timestamp(),
        created_at=created_at.timestamp(),
        updated_at=(parse_time(raw.get("updated_at")) or created_at).timestamp(),
        delivered=delivered,
        endpoint=endpoint,
        api_key=delivery.event.api_key,
        resource=delivery.resource,
        fingerprint=fingerprint(delivery.event, delivery.resource),
        columns=tuple(getattr(delivery, column) for column in COLUMNS),
        packed_body=b"" if delivered else zlib.compress(body),
    )


def _read_first_try_time(raw: dict[str, Any]) -> datetime | None:
    for each in several(raw.get("request_details")):
        if integer(dig(each, "retry_number")) == 0:
            body = dig(each, "request", "body")
            with suppress(ValueError, RecursionError):
                body = json.loads(body) if isinstance(body, str) else body
            return parse_time(dig(body, "triggered_at"))
    return None


def _new_delivery(body: bytes, endpoint: str, uid: str, time: float) -> Delivery:
    values = {"origin": Origin.BACKFILL.value, "received_at": moment(time), "execution_uid": uid}
    return new_delivery(parse_event(body), body, endpoint, method="", **values)
