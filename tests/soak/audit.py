"""From the evidence of a soak to the promises that it broke. Nothing here needs a database."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from itertools import pairwise

# The last two are atomic, and are judged by what they committed.
RECEIVERS = ("plain", "atomic", "burst")
#: The receivers that take only some events, and the share that each takes.
FILTERED_RECEIVERS = {
    **dict.fromkeys(("limited", "outage", "batched", "atomic_batch"), 0.4),
    **dict.fromkeys(("dependant", "rated", "timed", "renamed"), 0.25),
}
NOT_ATOMIC = ("plain", "limited", "outage", "batched", "dependant", "rated", "renamed")
PREREQUISITES = {"dependant": ("plain", "atomic"), "batched": ("plain",)}
#: The `rate_limit` of the receiver "rated".
STARTS_A_SECOND = 5
#: How many runs of each may be under way at once. "task" is the scheduled task.
LIMITS = {"limited": 2, "batched": 1, "task": 1}
OUTAGE_SIGNALS = ("receiver_down", "receiver_recovered")


@dataclass
class Sent:
    """An event that was acknowledged, with the ids that the answers named."""

    uid: str
    step: int
    doomed: bool
    ids: list[int]
    #: Those of `FILTERED_RECEIVERS` that take this event.
    gated: tuple[str, ...] = ()


@dataclass
class Run:
    """One call of a receiver, as the receiver itself saw it, or one run of the scheduled task.

    The calls of a batch have the same `thread` and `began`.
    For an outage's signal, `receiver` is the signal's name and `uid` is its `since`.
    """

    receiver: str
    uid: str
    step: int
    pid: int
    thread: int
    began: float
    ended: float | None = None
    outcome: str = "killed"


@dataclass
class Fault:
    """A "kill" or "freeze" of one process, or a "cut" of every process from the database."""

    kind: str
    pid: int | None
    began: float
    ended: float

    def touches(self, pid, since, until):
        return self.pid in (None, pid) and self.began <= until and self.ended >= since


@dataclass
class Evidence:
    sent: list[Sent]
    # The status of each delivery, by "uid/step" and then by id.
    rows: dict[str, dict[int, str]]
    # In the order in which they began.
    runs: list[Run]
    # The (receiver, uid, step) that atomic receivers committed, in order.
    effects: list[tuple[str, str, int]]
    faults: list[Fault] = field(default_factory=list)
    # A line for each row that still had work or a lock, and each process that ended unasked.
    leftovers: list[str] = field(default_factory=list)
    # A line for each call that was still parked when every gate had long been open.
    parked: list[str] = field(default_factory=list)
    # When the app started each call of "rated", in seconds.
    starts: list[float] = field(default_factory=list)


def audit(evidence):
    """What is wrong, by kind. Every list is empty after a clean soak."""
    checks = (lost, doubled, misordered, early, stuck, over_limit, over_rate, parked, misannounced)
    return {check.__name__: list(check(evidence)) for check in checks}


def lost(evidence):
    """Every acknowledged event is in the log, has reached each receiver, and says so."""
    done = set(evidence.effects)
    for receiver in NOT_ATOMIC:
        done.update((receiver, *event) for event in successes(evidence, receiver))
    for sent in evidence.sent:
        name = f"{sent.uid}/{sent.step}"
        rows = evidence.rows.get(name, {})
        if missing := set(sent.ids) - set(rows):
            yield f"{name} was acknowledged as {sorted(missing)}, which the log does not have"
        elif ("failed" if sent.doomed else "succeeded") not in rows.values():
            yield f"{name} has ended as {rows}"
        for receiver in (*RECEIVERS, *sent.gated):
            if (receiver, sent.uid, sent.step) not in done:
                yield f"{name} never got through {receiver}"


def doubled(evidence):
    """An atomic effect happens once. A plain one is repeated only for a fault that hit its run."""
    for name, rows in evidence.rows.items():
        if sum(status != "duplicate" for status in rows.values()) > 1:
            yield f"copies of {name} were taken for two events: {rows}"
    for (receiver, uid, step), count in Counter(evidence.effects).items():
        if count > 1:
            yield f"{receiver} committed {uid}/{step} {count} times"
    for receiver in NOT_ATOMIC:
        for (uid, step), runs in successes(evidence, receiver).items():
            if _has_unexplained_repeat(runs, evidence):
                yield f"{receiver} ran {uid}/{step} again with no fault to explain it: {runs}"


def _has_unexplained_repeat(runs, evidence):
    if len(runs) < 2:
        return False
    # A process that was frozen before its call can make it before or after the takeover's.
    holders = [run for run in runs if not _is_former_holder(run, evidence)]
    return any(
        not any(fault.touches(run.pid, run.began, following.began) for fault in evidence.faults)
        for run, following in pairwise(holders)
    )


def misordered(evidence):
    """Each receiver is done with an entry's event before it begins a later one."""
    latest = {}
    for receiver, uid, step in evidence.effects:
        if step < latest.get((receiver, uid), 0):
            yield f"{receiver} committed {uid}/{step} after step {latest[receiver, uid]}"
        latest[receiver, uid] = step
    for receiver in NOT_ATOMIC:
        yield from _find_misordered_runs(evidence, receiver)


def _find_misordered_runs(evidence, receiver):
    lines = defaultdict(list)
    succeeded = successes(evidence, receiver)
    for run in evidence.runs:
        if run.receiver == receiver and run.ended is not None:
            lines[run.uid].append(run)
    for uid, runs in lines.items():
        # When the first of the later steps began.
        later = math.inf
        for run in sorted(runs, key=lambda run: (-run.step, -run.began)):
            if run.ended > later:
                done = any(each.ended <= later for each in succeeded.get((uid, run.step), ()))
                if not (done and _is_former_holder(run, evidence)):
                    yield f"{receiver} was at {uid}/{run.step} after a later step began: {run}"
            if run is next(each for each in runs if each.step == run.step):
                later = min(later, run.began)


def early(evidence):
    """No call begins before its prerequisites have returned."""
    for receiver, prerequisites in PREREQUISITES.items():
        runs = [run for run in evidence.runs if run.receiver == receiver]
        for prerequisite in prerequisites:
            succeeded = successes(evidence, prerequisite)
            for run in runs:
                if all(each.ended > run.began for each in succeeded.get((run.uid, run.step), ())):
                    yield f"{receiver} began before {prerequisite} had returned: {run}"


def stuck(evidence):
    """Once the faults are over, all work ends, and no process has given up."""
    yield from evidence.leftovers


def over_limit(evidence):
    """No more runs are under way than a limit allows, but for those that may have lost a lease."""
    for receiver, limit in LIMITS.items():
        under_way = []
        for run in list_invocations(evidence, receiver):
            under_way = [each for each in under_way if _find_end(each, evidence) > run.began]
            under_way.append(run)
            if len(under_way) > limit:
                holders = [each for each in under_way if not _is_former_holder(each, evidence)]
                if len(holders) > limit:
                    yield f"{receiver} had {len(holders)} runs at once: {holders}"


def over_rate(evidence):
    """No second has more starts than the rate allows.

    A call's time is read just after its start has been counted, and before the next one is. So one
    more than the rate can seem to fall into a second.
    """
    starts = sorted(set(evidence.starts))
    for first, last in zip(starts, starts[STARTS_A_SECOND + 1 :], strict=False):
        if last - first < 1:
            yield f"rated had {STARTS_A_SECOND + 2} starts from {first} to {last}"


def parked(evidence):
    """No call stays parked behind an open gate."""
    yield from evidence.parked


def misannounced(evidence):
    """Each outage has both signals. One is repeated only for a fault that hit its sender."""
    outages = {run.uid for run in evidence.runs if run.receiver in OUTAGE_SIGNALS}
    for signal in OUTAGE_SIGNALS:
        sent = successes(evidence, signal)
        for since in sorted(outages):
            runs = sent.get((since, 0), [])
            if not runs or _has_unexplained_repeat(runs, evidence):
                yield f"{signal} was sent {len(runs)} times for the outage since {since}"


def _find_end(run, evidence):
    """Return when the run ended, or when its process was killed."""
    if run.ended is not None:
        return run.ended
    kills = [f for f in evidence.faults if (f.kind, f.pid) == ("kill", run.pid)]
    return min((kill.ended for kill in kills), default=math.inf)


def list_invocations(evidence, receiver):
    """The receiver's runs, with only one of each batch."""
    runs = (run for run in evidence.runs if run.receiver == receiver)
    return list({(run.pid, run.thread, run.began): run for run in runs}.values())


def successes(evidence, receiver="plain"):
    """The receiver's runs that returned, by (uid, step)."""
    runs = defaultdict(list)
    for run in evidence.runs:
        if (run.receiver, run.outcome) == (receiver, "returned"):
            runs[run.uid, run.step].append(run)
    return dict(runs)


def _is_former_holder(run, evidence):
    """Whether its process may have lost the lease unawares.

    That excuses the call that a thread was in or about to make, and none after it.
    """
    same_thread = (
        each for each in evidence.runs if (each.pid, each.thread) == (run.pid, run.thread)
    )
    since = max((each.began for each in same_thread if each.began < run.began), default=-math.inf)
    until = _find_end(run, evidence)
    return any(
        fault.touches(run.pid, since if fault.kind == "freeze" else run.began, until)
        for fault in evidence.faults
        if fault.kind != "kill"
    )
