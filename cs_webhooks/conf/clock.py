"""Times in the form that the project's database keeps them."""

from datetime import UTC, datetime, timedelta

from django.conf import settings
from django.utils import timezone


def moment(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC if settings.USE_TZ else None)


def ago(length: timedelta) -> datetime:
    """Unlike a subtraction from a naive time, this is right across a change of summer time."""
    return moment(timezone.now().timestamp() - length.total_seconds())


def repeated_length(time: datetime) -> timedelta:
    """How far the clocks went back, if they showed this naive time twice. Otherwise zero."""
    if time.tzinfo:
        return timedelta()
    seconds = time.replace(fold=1).timestamp() - time.replace(fold=0).timestamp()
    return timedelta(seconds=max(round(seconds), 0))


def nearest_instant(time: datetime, near: float) -> float:
    """A stored time in seconds since the epoch. If it came twice, the one closer to `near`."""
    readings = [time.replace(fold=fold).timestamp() for fold in (0, 1)]
    return min(readings, key=lambda reading: abs(reading - near))
