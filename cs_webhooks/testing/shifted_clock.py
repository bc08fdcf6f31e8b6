"""Putting `django.utils.timezone.now()` ahead until the running test ends.

`advance` is a plain function, so no fixture or base class says when its test is over. This module
finds the test on the call stack, and registers a cleanup with it.
"""

import inspect
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from types import FrameType

from django.utils import timezone

from ..samples.payloads import forget_timestamps

AddCleanup = Callable[[Callable[[], None]], object]

# The documented functions by which unittest and pytest run a test or its set-up. For each: the
# argument that stands for the test, and that argument's method for registering a cleanup.
_CLEANUP_METHODS = {
    "run": ("self", "addCleanup"),
    "setUpClass": ("cls", "addClassCleanup"),
    "pytest_runtest_call": ("item", "addfinalizer"),
    "pytest_fixture_setup": ("request", "addfinalizer"),
}


class ShiftedClock:
    """Stands in for `timezone.now`, and adds an offset to whatever that was.

    freezegun and time-machine work below `timezone.now`, so their time and the offset add up.
    """

    def __init__(self, add_cleanup: AddCleanup | None) -> None:
        self.add_cleanup = add_cleanup
        self.offset = timedelta()
        self._unshifted_now = timezone.now

    def __call__(self) -> datetime:
        return self._unshifted_now() + self.offset

    def install(self) -> None:
        timezone.now = self
        if self.add_cleanup:
            self.add_cleanup(self.uninstall)

    def uninstall(self) -> None:
        # A mock that was put over this clock will put the clock back, so it must do no harm then.
        self.offset = timedelta()
        if timezone.now is self:
            timezone.now = self._unshifted_now
        forget_timestamps()


@contextmanager
def use_shifted_clock() -> Iterator[ShiftedClock]:
    """Yield the running test's clock. Outside any test, the clock lasts as long as the process."""
    add_cleanup = _find_cleanup_method()
    clock = timezone.now
    if not (isinstance(clock, ShiftedClock) and clock.add_cleanup == add_cleanup):
        clock = ShiftedClock(add_cleanup)
        clock.install()
    try:
        yield clock
    finally:
        # pytest takes no more cleanups once it is tearing a test down.
        if add_cleanup is None and _is_in_teardown():
            clock.uninstall()


def _find_cleanup_method() -> AddCleanup | None:
    for frame in _walk_stacks():
        if frame.f_code.co_name in _CLEANUP_METHODS:
            argument, method_name = _CLEANUP_METHODS[frame.f_code.co_name]
            method: AddCleanup | None = getattr(frame.f_locals.get(argument), method_name, None)
            if method:
                return method
    return None


def _is_in_teardown() -> bool:
    return any(frame.f_code.co_name == "pytest_runtest_teardown" for frame in _walk_stacks())


def _walk_stacks() -> Iterator[FrameType]:
    """Yield this thread's frames and then the main thread's, where an async test was started."""
    main_frame = sys._current_frames().get(threading.main_thread().ident or 0)
    for frame in (inspect.currentframe(), main_frame):
        while frame:
            yield frame
            frame = frame.f_back
