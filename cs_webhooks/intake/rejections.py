"""Logging refused requests without letting strangers fill the disk, the logs or an inbox."""

import json
import logging
from dataclasses import dataclass

from django.db.models import F
from django.http import HttpRequest

from ..common.text import printable, storable
from ..common.throttle import Throttle
from ..models import Delivery, Status, sql
from ..models.transactions import own_transaction
from ..security.base import Rejection
from .rows import RequestColumns

logger = logging.getLogger("cs_webhooks")

#: How much is stored of the body, and of the headers, of a request that is not authentic.
STRANGER_BYTES = 2000
STRANGER_ROWS_A_MINUTE = 30

_MAX_STRANGER_HEADER_CHARS = 200
# Set on a request whose answer Django is not to log.
_QUIET_ATTRIBUTE = "cs_webhooks_quiet"


@dataclass(frozen=True, repr=False)
class RejectedRequest:
    rejection: Rejection
    #: The name in the request's URL, which may be no endpoint's.
    endpoint: str
    body: bytes
    #: The whole body's size, even if it was not read.
    body_size: int
    columns: RequestColumns
    #: Whether the request is known to come from the user's stack, and so is always stored whole.
    is_authentic: bool


class RejectionLog:
    def __init__(self) -> None:
        self._rows = Throttle(STRANGER_ROWS_A_MINUTE, 60)
        self._flood_warnings = Throttle(1, 60)
        self._storage_warnings = Throttle(1, 60)
        self._django_warnings = Throttle(STRANGER_ROWS_A_MINUTE, 60)
        self._errors = Throttle(1, 60)
        self._latest_row_id: int | None = None

    def may_report(self, request: HttpRequest, status: int) -> bool:
        """Whether this answer to a stranger may be logged. If not, Django's line is held back too.

        A 503 is a fault of the site, which its admins must hear of, but anyone can run into it.
        """
        throttle = self._errors if status >= 500 else self._django_warnings
        allowed = throttle.allow()
        setattr(request, _QUIET_ATTRIBUTE, not allowed)
        return allowed

    def record(self, rejected: RejectedRequest) -> Delivery | None:
        """Return the row, or None if it was only counted or could not be stored. Never raise."""
        try:
            if rejected.is_authentic or self._rows.allow():
                return self._store(rejected)
            self._count_on_latest_row()
        except Exception as error:
            if rejected.is_authentic or self._storage_warnings.allow():
                logger.warning("Could not store a rejected request: %s", printable(error))
        return None

    def _store(self, rejected: RejectedRequest) -> Delivery:
        rejection = rejected.rejection
        logger.warning(
            "Rejected a request to the endpoint '%s' with HTTP %s (%s): %s",
            printable(rejected.endpoint),
            rejection.status,
            rejection.code,
            printable(rejection.detail),
        )
        delivery = Delivery(
            status=Status.REJECTED,
            response_status=rejection.status,
            reason=rejection.code,
            detail=storable(rejection.detail, 500),
            endpoint=rejected.endpoint,
            body=rejected.body,
            body_size=rejected.body_size,
            **rejected.columns,
        )
        if not rejected.is_authentic:
            delivery.body = rejected.body[:STRANGER_BYTES]
            delivery.headers = _shorten_headers(delivery.headers)
        with own_transaction():
            sql.insert(delivery)
        self._latest_row_id = delivery.pk
        return delivery

    def _count_on_latest_row(self) -> None:
        if self._flood_warnings.allow():
            logger.warning("Too many rejected requests: the rest of this minute's are counted")
        with own_transaction():
            latest = Delivery.objects.filter(pk=self._latest_row_id or 0, status=Status.REJECTED)
            latest.update(unlogged_rejections=F("unlogged_rejections") + 1)


def _shorten_headers(headers: dict[str, str]) -> dict[str, str]:
    """Keep as many headers as fit, shortest first, measured as they are stored."""
    kept = {}
    size = 0
    for name, value in sorted(headers.items(), key=lambda item: len(item[0]) + len(item[1])):
        shortened = value[:_MAX_STRANGER_HEADER_CHARS]
        size += len(json.dumps({name: shortened}))
        if size > STRANGER_BYTES:
            break
        kept[name] = shortened
    return kept


def silence_djangos_log(request: HttpRequest) -> None:
    """Hold back the line that Django logs for the status of this request's answer."""
    setattr(request, _QUIET_ATTRIBUTE, True)


def _is_not_quiet(record: logging.LogRecord) -> bool:
    """Django logs every 4xx and 5xx answer, and mails ADMINS about a 5xx."""
    request = getattr(record, "request", None)
    is_quiet = getattr(request, _QUIET_ATTRIBUTE, False)
    return bool(record.exc_info) or not is_quiet


rejection_log = RejectionLog()
logging.getLogger("django.request").addFilter(_is_not_quiet)
