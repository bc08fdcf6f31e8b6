"""`advance`: letting time pass in a test, without sleeping."""

import math
from datetime import timedelta

from django.utils import timezone

from ..processing.dispatch.backlog import Backlog, Outlook
from ..processing.dispatch.here import finish
from ..processing.host.context import RunContext
from .shifted_clock import use_shifted_clock

# Work can stay due, as a call does that raises Postpone(0). The clock then moves in steps
# that double from the first length to the second.
_FIRST_BLIND_STEP = timedelta(milliseconds=1)
_LONGEST_BLIND_STEP = timedelta(minutes=1)
# A week of outage has 10,000 probes, which would take minutes. So only the first ones are on time.
_PUNCTUAL_PROBES = 100
_LATER_PROBE_INTERVAL = timedelta(hours=1)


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
        outlook = _run_due_work()
        while remaining:
            step = min(steps.choose_next(outlook), remaining)
            clock.offset += step
            remaining -= step
            outlook = _run_due_work()


class _Steps:
    """Chooses how far the clock moves before the due work is run again."""

    def __init__(self) -> None:
        self._blind_step = _FIRST_BLIND_STEP
        self._probes = 0

    def choose_next(self, outlook: Outlook) -> timedelta:
        wait = max(self._find_time_until_work(outlook), timedelta())
        if not outlook.has_blocked_work:
            self._blind_step = _FIRST_BLIND_STEP
            return wait
        step = self._blind_step
        self._blind_step = min(2 * step, _LONGEST_BLIND_STEP)
        return min(step, wait)

    def _find_time_until_work(self, outlook: Outlook) -> timedelta:
        now = timezone.now()
        wait = outlook.next_due_at - now if outlook.next_due_at else timedelta.max
        if outlook.next_probe_at is None:
            self._probes = 0
            return wait
        probe_wait = outlook.next_probe_at - now
        if self._probes >= _PUNCTUAL_PROBES:
            probe_wait = max(probe_wait, _LATER_PROBE_INTERVAL)
        elif probe_wait <= wait:
            self._probes += 1
        return min(wait, probe_wait)


def _as_timedelta(seconds: float | timedelta) -> timedelta:
    if isinstance(seconds, timedelta):
        seconds = seconds.total_seconds()
    if not isinstance(seconds, int | float):
        raise TypeError(f"advance() takes a number of seconds or a timedelta, not {seconds!r}.")
    if not 0 <= seconds < math.inf:
        raise ValueError(f"advance() takes a finite number of seconds from 0 up, not {seconds!r}.")
    return timedelta(seconds=seconds)


def _run_due_work() -> Outlook:
    backlog = Backlog(RunContext())
    finish(backlog.drain())
    return backlog.outlook
