"""Whether a receiver takes a call now, and if not, until when.

A receiver's gate is all that stops its calls as a whole:

    closed by                 call state      opened by
    an operator's pause       paused          Resume
    an outage                 receiver_down   any success. Meanwhile probes are let through
    `concurrency`             throttled       the end of one of the receiver's calls
    `rate_limit`, a 429       throttled       time
    too many abandoned calls  throttled       the end of one of them, or a restart

A call that finds its gate closed joins the receiver's queue. Opening a gate changes no call: each
poll asks `check_gate`, and takes calls from the queues that are open.
"""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import TYPE_CHECKING

from ...models.choices import CallState

if TYPE_CHECKING:
    from ...receivers.catalog import Limits
    from ...receivers.options import Rate

# A start that comes up to this late does not delay the following ones.
_RATE_TOLERANCE_SECONDS = 0.04
#: A receiver is taken to be called within this time of its start being counted.
RATE_MARGIN_SECONDS = 0.035
_LONGEST_LAG = timedelta(seconds=5)


@dataclass(frozen=True, slots=True)
class GateFacts:
    """What is known of one receiver. `models.Gate` describes the times."""

    is_paused: bool = False
    is_down: bool = False
    next_probe_at: datetime | None = None
    #: How many of its calls are running. A batch counts as one.
    running: int = 0
    next_start_at: datetime | None = None
    rate_limited_until: datetime | None = None
    #: Whether this process has as many of its abandoned calls as it may.
    has_lost_too_many_threads: bool = False


@dataclass(frozen=True, slots=True)
class Verdict:
    #: The state in which a call waits. None if the gate is open.
    state: CallState | None = None
    #: When a closed gate opens. None if that does not depend on time.
    until: datetime | None = None
    #: Whether the receiver is down, so that the call which passes is a probe.
    is_probe: bool = False


def check_gate(
    facts: GateFacts, limits: "Limits", now: datetime, *, is_manual: bool = False
) -> Verdict:
    """A manual retry or replay need not wait for the time of the next probe."""
    if facts.is_paused:
        return Verdict(CallState.PAUSED)
    is_down = facts.is_down and limits.has_outages
    closed = CallState.RECEIVER_DOWN if is_down else CallState.THROTTLED
    is_full = limits.concurrency is not None and facts.running >= limits.concurrency
    if is_full or facts.has_lost_too_many_threads:
        return Verdict(closed)
    waits = [facts.rate_limited_until]
    if limits.rate and facts.next_start_at:
        # A time that is further off than this was set under a slower rate.
        is_of_this_rate = facts.next_start_at <= now + 2 * _get_interval(limits.rate) + _LONGEST_LAG
        waits.append(facts.next_start_at if is_of_this_rate else None)
    if is_down and not is_manual:
        waits.append(facts.next_probe_at)
    until = max((time for time in waits if time), default=now)
    return Verdict(closed, until) if until > now else Verdict(is_probe=is_down)


def count_start(next_start_at: datetime | None, rate: "Rate", now: datetime) -> datetime:
    """Return the earliest time for the start after one that is made now.

    Starts are evenly spaced. The interval is longer than the rate needs by the tolerance for late
    starts, so that no period has more starts than the rate allows.
    """
    earliest = now - timedelta(seconds=_RATE_TOLERANCE_SECONDS)
    counted_from = min(max(next_start_at or now, earliest), now)
    return counted_from + _get_interval(rate)


def _get_interval(rate: "Rate") -> timedelta:
    period_seconds = rate.period_seconds + _RATE_TOLERANCE_SECONDS + RATE_MARGIN_SECONDS
    return timedelta(seconds=period_seconds / rate.starts)
