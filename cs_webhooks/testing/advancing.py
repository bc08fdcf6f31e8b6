"""`advance`: letting time pass in a test, without sleeping."""

import math
from datetime import timedelta

from django.utils import timezone

from ..models import Gate
from ..processing.dispatch.backlog import Backlog, finish
from ..processing.dispatch.due_times import read_due_times
from ..processing.host.context import RunContext
from .shifted_clock import use_shifted_clock

# Work can stay due, as a call does that raises Postpone(0). Such work hides the due times
# behind it, so the clock then moves in steps that double from the first length to the second.
_FIRST_BLIND_STEP = timedelta(milliseconds=1)
_LONGEST_BLIND_STEP = timedelta(minutes=1)
# A week of outage has 10,000 probes, which would take minutes. So only the first ones are on time.
_PUNCTUAL_GATE_CHECKS = 100
_LATER_GATE_CHECK_INTERVAL = timedelta(hours=1)


def advance(seconds: float | timedelta) -> None:
    """Act as if this much time had passed, and run the work that falls due, in order.

    `django.utils.timezone.now()` stays that far ahead until the test ends, and calls add up.
    A receiver's error is not raised here: the call is retried or fails, as in production.

    When 100 probes have failed within one `advance`, its further probes come once an hour.
    The tasks in `SCHEDULE` are not run.
    """
    remaining = _as_timedelta(seconds)
    steps = _Steps()
    with use_shifted_clock() as clock:
        _run_due_work()
        while remaining:
            step = min(steps.choose_next(), remaining)
            clock.offset += step
            remaining -= step
            _run_due_work()


class _Steps:
    """Chooses how far the clock moves before the due work is run again."""

    def __init__(self) -> None:
        self._blind_step = _FIRST_BLIND_STEP
        self._gate_checks = 0

    def choose_next(self) -> timedelta:
        wait = self._find_time_until_work()
        if wait > timedelta():
            self._blind_step = _FIRST_BLIND_STEP
            return wait
        step = self._blind_step
        self._blind_step = min(2 * step, _LONGEST_BLIND_STEP)
        return step

    def _find_time_until_work(self) -> timedelta:
        now = timezone.now()
        waits = {model: time - now for model, time in read_due_times().items()}
        if Gate not in waits:
            self._gate_checks = 0
        elif self._gate_checks >= _PUNCTUAL_GATE_CHECKS:
            waits[Gate] = max(waits[Gate], _LATER_GATE_CHECK_INTERVAL)
        elif waits[Gate] == min(waits.values()):
            self._gate_checks += 1
        return min(waits.values(), default=timedelta.max)


def _as_timedelta(seconds: float | timedelta) -> timedelta:
    if isinstance(seconds, timedelta):
        seconds = seconds.total_seconds()
    if not isinstance(seconds, int | float):
        raise TypeError(f"advance() takes a number of seconds or a timedelta, not {seconds!r}.")
    if not 0 <= seconds < math.inf:
        raise ValueError(f"advance() takes a finite number of seconds from 0 up, not {seconds!r}.")
    return timedelta(seconds=seconds)


def _run_due_work() -> None:
    finish(Backlog(RunContext()).drain())
