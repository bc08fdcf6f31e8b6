"""Telling a host that ends its process from a receiver that calls `sys.exit()`.

Celery's hard time limit, gunicorn's timeout and a forced stop all raise `SystemExit` from a signal
handler, in whatever code is running, and send SIGKILL soon afterwards. No further receiver may be
started then. A receiver's own `sys.exit()` is only that receiver's failure.
"""

from itertools import pairwise
from traceback import walk_tb
from types import FrameType


def is_host_exit(error: BaseException) -> bool:
    """Whether the error is a `SystemExit` that a signal handler raised."""
    if not isinstance(error, SystemExit):
        return False
    frames = [frame for frame, _ in walk_tb(error.__traceback__)]
    return any(_is_signal_handler(frame, caller) for caller, frame in pairwise(frames))


def _is_signal_handler(frame: FrameType, caller: FrameType) -> bool:
    """Python passes a signal handler the frame that it interrupted, which shows as its caller."""
    for value in frame.f_locals.values():
        # A handler that takes *args has the frame in a tuple.
        arguments = value if type(value) is tuple else (value,)
        if any(argument is caller for argument in arguments):
            return True
    return False
