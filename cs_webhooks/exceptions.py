"""What a receiver may raise to steer its retries."""

import time
from collections.abc import Mapping
from datetime import UTC
from email.utils import parsedate_to_datetime
from typing import Any

__all__ = ["DoNotRetry", "PartialFailure", "Postpone", "RateLimited", "RetryAfter"]

_A_YEAR = 365 * 24 * 3600


class DoNotRetry(Exception):
    """Fail this receiver for good, whatever tries it has left."""


class _Timed(Exception):
    def __init__(self, seconds: float | str) -> None:
        """A Retry-After header can be passed as it came, with a number or with a date."""
        name = type(self).__name__
        try:
            self.seconds = _read_seconds(seconds)
        except ValueError:
            raise ValueError(f"{name} takes seconds or an HTTP date, not {seconds!r}.") from None
        if not 0 <= self.seconds <= _A_YEAR:
            raise ValueError(f"{name} takes from 0 seconds to a year, not {seconds!r}.")
        super().__init__(self.seconds)


class RetryAfter(_Timed):
    """Make this receiver's next try in `seconds`, not after the usual delay."""


class Postpone(_Timed):
    """Call this receiver again in `seconds`, using no try.

    It counts as a failure from a day after the delivery's arrival. A call that was parked, as by a
    pause or an outage, gets that day from when it was let go.
    """


class RateLimited(Postpone):
    """A `Postpone` for HTTP 429. The receiver's other calls wait for `seconds` too."""


class PartialFailure(Exception):
    """Give each of these deliveries of a batch its own exception. The others succeed."""

    def __init__(self, failures: Mapping[Any, Exception]) -> None:
        is_valid = isinstance(failures, Mapping) and all(
            hasattr(delivery, "pk") and isinstance(error, Exception)
            for delivery, error in failures.items()
        )
        if not is_valid:
            raise TypeError(
                f"PartialFailure takes a dict of deliveries and exceptions, not {failures!r}."
            )
        self.failures = dict(failures)
        super().__init__(self.failures)


def _read_seconds(value: float | str) -> float:
    try:
        return float(value)
    except ValueError:
        return _count_seconds_until(str(value))


def _count_seconds_until(http_date: str) -> float:
    date = parsedate_to_datetime(http_date)
    # HTTP dates are in UTC, and their oldest form does not say so.
    date = date.replace(tzinfo=date.tzinfo or UTC)
    return max(date.timestamp() - time.time(), 0.0)
