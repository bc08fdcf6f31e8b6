"""What a receiver may raise to steer its retries."""

__all__ = ["DoNotRetry", "RetryAfter"]

_A_YEAR = 365 * 24 * 3600


class DoNotRetry(Exception):
    """Fail this receiver for good, whatever attempts it has left."""


class RetryAfter(Exception):
    """Make this receiver's next attempt in `seconds`, not after the usual delay."""

    def __init__(self, seconds: float) -> None:
        # float() lets a Retry-After header be passed as it came.
        self.seconds = float(seconds)
        if not 0 <= self.seconds <= _A_YEAR:
            raise ValueError(f"RetryAfter takes from 0 seconds to a year, not {seconds!r}.")
        super().__init__(self.seconds)
