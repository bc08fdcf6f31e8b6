"""Logging refused requests without letting strangers fill the disk, the logs or an inbox."""

import json
import logging
from typing import Any

from django.db import transaction
from django.db.models import F
from django.http import HttpRequest

from ..common.text import printable, storable
from ..common.throttle import Throttle
from ..models import Delivery, Status, database, sql
from ..security.base import Rejection

logger = logging.getLogger("cs_webhooks")

STRANGER_BYTES = 2000
STRANGER_ROWS_A_MINUTE = 30

_QUIET = "cs_webhooks_quiet"


class RejectionLog:
    def __init__(self) -> None:
        self._rows = Throttle(STRANGER_ROWS_A_MINUTE, 60)
        self._flood_warnings = Throttle(1, 60)
        self._storage_warnings = Throttle(1, 60)
        self._django_warnings = Throttle(STRANGER_ROWS_A_MINUTE, 60)
        self._errors = Throttle(1, 60)
        self._latest: int | None = None

    def may_report(self, request: HttpRequest, status: int) -> bool:
        """Whether this answer to a stranger may be logged. If not, Django's line is held back too.

        A 503 is a fault of the site, which its admins must hear of, but anyone can run into it.
        """
        allowed = (self._errors if status >= 500 else self._django_warnings).allow()
        setattr(request, _QUIET, not allowed)
        return allowed

    def record(
        self, rejection: Rejection, body: bytes, authentic: bool, **values: Any
    ) -> Delivery | None:
        """Returns the row, or None if it was only counted or could not be stored. Never raises."""
        try:
            if authentic or self._rows.allow():
                return self._store(rejection, body, authentic, values)
            if self._flood_warnings.allow():
                logger.warning("Too many rejected requests: the rest of this minute's are counted")
            with transaction.atomic(database()):
                latest = Delivery.objects.filter(pk=self._latest or 0, status=Status.REJECTED)
                latest.update(unlogged_rejections=F("unlogged_rejections") + 1)
        except Exception as error:
            if authentic or self._storage_warnings.allow():
                logger.warning("Could not store a rejected request: %s", printable(error))
        return None

    def _store(
        self, rejection: Rejection, body: bytes, authentic: bool, values: dict[str, Any]
    ) -> Delivery:
        logger.warning(
            "Rejected a request to the endpoint '%s' with HTTP %s (%s): %s",
            printable(values["endpoint"]),
            rejection.status,
            rejection.code,
            printable(rejection.detail),
        )
        if not authentic:
            body, values["headers"] = body[:STRANGER_BYTES], _first_headers(values["headers"])
        delivery = Delivery(
            status=Status.REJECTED,
            response_status=rejection.status,
            reason=rejection.code,
            detail=storable(rejection.detail, 500),
            body=body,
            **values,
        )
        with transaction.atomic(database()):
            sql.insert(delivery)
        self._latest = delivery.pk
        return delivery


def _first_headers(headers: dict[str, str]) -> dict[str, str]:
    """As many as fit, shortest first, measured as they are stored."""
    kept, size = {}, 0
    for name, value in sorted(headers.items(), key=lambda item: len(item[0]) + len(item[1])):
        size += len(json.dumps({name: value[:200]}))
        if size > STRANGER_BYTES:
            break
        kept[name] = value[:200]
    return kept


def _is_not_quiet(record: logging.LogRecord) -> bool:
    """Django logs every 4xx and 5xx answer, and mails ADMINS about a 5xx."""
    return bool(record.exc_info) or not getattr(getattr(record, "request", None), _QUIET, False)


rejection_log = RejectionLog()
logging.getLogger("django.request").addFilter(_is_not_quiet)
