"""A pretend CDN and search service. They only write to the log, and each has a fault to show."""

import logging
from typing import Any

from django.conf import settings

logger = logging.getLogger(__name__)


def purge(paths: list[str], tags: list[str]) -> int:
    """Return an HTTP status, which is 429 once in each demo."""
    if settings.CDN_BUSY_FILE.exists():
        settings.CDN_BUSY_FILE.unlink()
        return 429
    logger.info("Purged %d paths and %d tags in one request", len(paths), len(tags))
    return 200


def replace_documents(documents: dict[str, dict[str, Any]]) -> None:
    """`documents` has each uid's documents by locale."""
    if settings.SEARCH_OUTAGE_FILE.exists():
        raise ConnectionError(
            f"The search service is down while {settings.SEARCH_OUTAGE_FILE.name} exists."
        )
    logger.info("Indexed %d entries in one request", len(documents))
