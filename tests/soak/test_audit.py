"""The audit can fail in each of its four ways, and excuses only what the manual allows."""

import pytest

from .audit import Evidence, Fault, Run, Sent, audit


def run(step, began, pid=1, outcome="returned", seconds=1):
    return Run("plain", "a", step, pid, pid, began, began + seconds, outcome)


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
}


@pytest.mark.parametrize("case", CASES)
def test_the_audit_finds(case):
    changes, expected = CASES[case]
    assert [kind for kind, found in audit(evidence(**changes)).items() if found] == expected.split()
