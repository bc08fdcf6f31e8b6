"""How soon the default runner starts a receiver when it has nothing else to do."""

from statistics import median

from ..arena import FLOOR
from ..profiling import Profile
from ..reporting import report_rounds

CASES = {"just after other work": (False, 41), "with its connections closed": (True, 7)}


def run(arena):
    print("From the 200 to the receiver's start, against the time of the floor's request")
    floor = arena.contestant(arena.database())
    site = arena.contestant(arena.database(), "after_response")
    floor("basics.post", FLOOR, 50, 8000)
    site("work.whole_job", 20, 8000, 1)
    for label, (disconnected, samples) in CASES.items():
        floors, waits = [], []
        for _ in range(arena.size(samples)):
            floors.append(floor("basics.post", FLOOR, 30, 8000))
            waits.append(site("work.until_start", disconnected))
        if not report_rounds(label, waits, floors, waits, at_most=5):
            _profile(arena, label, disconnected)


def _profile(arena, label, disconnected):
    profile = Profile(arena)
    site = arena.contestant(arena.database(), "after_response", profile.variables)
    site("work.whole_job", 20, 8000, 1)
    profile.clear()
    waits = [site("work.until_start", disconnected) for _ in range(2)]
    profile.show(f"storing, starting and recording, {label}", len(waits), median(waits))
