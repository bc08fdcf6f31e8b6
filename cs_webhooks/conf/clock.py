"""Times in the form that the project's database keeps them."""

from datetime import UTC, datetime

from django.conf import settings


def moment(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC if settings.USE_TZ else None)
