"""What a receiver may raise to steer its retries."""

__all__ = ["DoNotRetry", "Postpone", "RetryAfter"]

_A_YEAR = 365 * 24 * 3600


class DoNotRetry(Exception):
    """Fail this receiver for good, whatever tries it has left."""


class _Timed(Exception):
    def __init__(self, seconds: float) -> None:
        # float() lets a Retry-After header be passed as it came.
        self.seconds = float(seconds)
        if not 0 <= self.seconds <= _A_YEAR:
            name = type(self).__name__
            raise ValueError(f"{name} takes from 0 seconds to a year, not {seconds!r}.")
        super().__init__(self.seconds)


class RetryAfter(_Timed):
    """Make this receiver's next try in `seconds`, not after the usual delay."""


class Postpone(_Timed):
    """Call this receiver again in `seconds`, using no try.

    It counts as a failure from a day after the delivery's arrival. A call that was parked, as by a
    pause or an outage, gets that day from when it was let go.
    """
