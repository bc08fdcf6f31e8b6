"""The audit can fail in each of its ways, and excuses only what the manual allows."""

import pytest

from .audit import Evidence, Fault, Run, Sent, audit


def run(step, began, pid=1, outcome="returned", seconds=1):
    return Run("plain", "a", step, pid, pid, began, began + seconds, outcome)


def with_runs(receiver, *times):
    """The clean runs, and one of `receiver` at each time, each in a process of its own."""
    runs = [run(1, 10), run(2, 20)]
    for pid, began in enumerate(times, 11):
        runs.append(Run(receiver, "b", 0, pid, pid, began, began + 5, "raised"))
    return runs


def with_dependant(began):
    return [run(1, 10), Run("batched", "a", 1, 2, 2, began, began + 1, "returned"), run(2, 20)]


def signal(name, began):
    return Run(name, "noon", 0, 1, 1, began, began + 1, "returned")


def evidence(**changes):
    """Two events of one entry, each of which ran once and in order."""
    clean = {
        "sent": [Sent("a", 1, False, [1]), Sent("a", 2, True, [2, 3])],
        "rows": {"a/1": {1: "succeeded"}, "a/2": {2: "failed", 3: "duplicate"}},
        "runs": [run(1, 10), run(2, 20)],
        "effects": EFFECTS,
    }
    return Evidence(**{**clean, **changes})


EFFECTS = [("atomic", "a", 1), ("atomic", "a", 2), ("burst", "a", 1), ("burst", "a", 2)]
SECOND = {2: "failed", 3: "duplicate"}
REPEATED = [run(1, 10), run(1, 15, pid=2), run(2, 20, pid=2)]
# The first process wakes at 30, and makes the call that it had claimed.
WOKEN = [run(1, 10, pid=2), run(2, 20, pid=2), run(1, 31)]
FREEZE = Fault("freeze", 1, 5, 30)
BATCH = [Run("limited", uid, 1, 2, 2, 1, 2, "returned") for uid in "xyz"]
KILLED_TASK = Run("task", "prune", 0, 9, 9, 0)
ANNOUNCED = [run(1, 10), run(2, 20), signal("receiver_down", 30), signal("receiver_recovered", 40)]

CASES = {
    "a clean soak": ({}, ""),
    "a missing row": ({"rows": {"a/2": SECOND}}, "lost"),
    "a wrong status": ({"rows": {"a/1": {1: "failed"}, "a/2": SECOND}}, "lost"),
    "a call that only raised": ({"runs": [run(1, 10), run(2, 20, outcome="raised")]}, "lost"),
    "an event in no burst": ({"effects": EFFECTS[:-1]}, "lost"),
    "a copy taken for an event": (
        {"rows": {"a/1": {1: "succeeded", 4: "succeeded"}, "a/2": SECOND}},
        "doubled",
    ),
    "an atomic effect twice, whatever the faults": (
        {"effects": [*EFFECTS, ("atomic", "a", 2)], "faults": [Fault("cut", None, 0, 99)]},
        "doubled",
    ),
    "a repeat with no fault": ({"runs": REPEATED}, "doubled"),
    "a repeat after its process was killed": (
        {"runs": REPEATED, "faults": [Fault("kill", 1, 11, 11)]},
        "",
    ),
    "a repeat after another process was killed": (
        {"runs": REPEATED, "faults": [Fault("kill", 3, 11, 11)]},
        "doubled",
    ),
    "a repeat after a cut that was over": (
        {"runs": REPEATED, "faults": [Fault("cut", None, 1, 2)]},
        "doubled",
    ),
    "a repeat of a call that a frozen process made late": (
        {"runs": REPEATED, "faults": [Fault("freeze", 1, 5, 9)]},
        "",
    ),
    "atomic effects swapped": ({"effects": EFFECTS[::-1]}, "misordered"),
    "calls swapped": ({"runs": [run(2, 10), run(1, 20)]}, "misordered"),
    "calls that overlap": ({"runs": [run(1, 10, seconds=11), run(2, 20, pid=2)]}, "misordered"),
    "a retry overtaken, whatever the faults": (
        {"runs": [run(1, 1, outcome="raised"), run(2, 20, pid=2), run(1, 31)], "faults": [FREEZE]},
        "misordered",
    ),
    "a late call": ({"runs": WOKEN}, "doubled misordered"),
    "a late call by a process that was frozen": ({"runs": WOKEN, "faults": [FREEZE]}, ""),
    "a second late call by it": (
        {"runs": [*WOKEN, run(1, 33)], "faults": [FREEZE]},
        "doubled misordered",
    ),
    "unfinished work": ({"leftovers": ["Burst 1 is pending"]}, "stuck"),
    "an event that a gate kept from its receiver": (
        {"sent": [Sent("a", 1, False, [1], ("outage",))]},
        "lost",
    ),
    "calls up to the limit": ({"runs": with_runs("limited", 1, 2, 6.5)}, ""),
    "calls over the limit": ({"runs": with_runs("limited", 1, 2, 3)}, "over_limit"),
    "a call over the limit beside a frozen one": (
        {"runs": with_runs("limited", 1, 2, 3), "faults": [Fault("freeze", 11, 1.5, 4)]},
        "",
    ),
    "a task that runs twice at once": ({"runs": with_runs("task", 1, 2)}, "over_limit"),
    "a task that is taken over after a kill": (
        {"runs": [KILLED_TASK, *with_runs("task", 3)], "faults": [Fault("kill", 9, 1, 1)]},
        "",
    ),
    "a batch, which counts as one for a limit": ({"runs": [*with_runs("limited"), *BATCH]}, ""),
    "a dependant after its prerequisite": ({"runs": with_dependant(11.5)}, ""),
    "a dependant before its prerequisite": ({"runs": with_dependant(10.5)}, "early"),
    "starts at the rate": ({"starts": [number / 5 for number in range(20)]}, ""),
    "starts over the rate": ({"starts": [number / 7 for number in range(20)]}, "over_rate"),
    "a call left at a gate": ({"parked": ["Call 1 is throttled"]}, "parked"),
    "an outage with both signals": ({"runs": ANNOUNCED}, ""),
    "an outage whose end is not announced": ({"runs": ANNOUNCED[:-1]}, "misannounced"),
    "an outage announced twice": (
        {"runs": [*ANNOUNCED, signal("receiver_down", 50)]},
        "misannounced",
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_audit_finds(case):
    changes, expected = CASES[case]
    assert [kind for kind, found in audit(evidence(**changes)).items() if found] == expected.split()
