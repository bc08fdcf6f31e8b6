"""Acknowledging and the whole job, against the floor."""

from functools import partial
from statistics import median

from ..arena import FLOOR, OURS, interleave, stop
from ..profiling import Profile
from ..reporting import ratios, report

SIZE, COUNT = 8000, 50
TARGETS = {"acknowledging": 0.75, "the whole job": 0.30, "the whole job, one at a time": None}
STEPS = {
    "the floor": ("worker", "basics.post", FLOOR, COUNT, SIZE),
    "the floor, storing bytes": ("worker", "basics.post", "/bytes/", COUNT, SIZE),
    "acknowledging": ("worker", "basics.post", OURS, COUNT, SIZE),
    "the whole job": ("after_response", "work.whole_job", COUNT, SIZE, COUNT),
    "the whole job, one at a time": ("after_response", "work.whole_job", 10, SIZE, 1),
}
# Each request waits for one commit, so a slow disk brings every ratio nearer to 1.
DISKS = {
    "no wait for the disk": ["synchronous_commit = off"],
    "this machine's disk": [],
    "each commit 1 ms slower": ["commit_delay = 1000", "commit_siblings = 0"],
}


def run(arena):
    for disk, settings in DISKS.items():
        print(f"Requests a second against the floor's, 8 KB bodies, with {disk}")
        runs = [_one_run(arena, settings) for _ in range(arena.size(3, 1))]
        for name in STEPS:
            figures = [median(ratios(times["the floor"], times[name])) for times in runs]
            seconds = median(median(times[name]) for times in runs)
            detail = f"{seconds * 1000:.2f} ms; runs {' '.join(f'{each:.2f}' for each in figures)}"
            report(name, median(figures), detail, at_least=None if settings else TARGETS.get(name))
    profile = Profile(arena)
    for name in ("acknowledging", "the whole job"):
        role, *step = STEPS[name]
        ask = arena.contestant(database := arena.database(), role, profile.variables)
        ask(*step)
        profile.clear()
        rounds = arena.size(10)
        profile.show(name, rounds * COUNT, sum(ask(*step) for _ in range(rounds)) / rounds)
    tables = " + ".join(
        f"pg_total_relation_size('cs_webhooks_{table}')"
        for table in ("delivery", "call", "attempt")
    )
    each = float(database.sql(f"SELECT ({tables}) / count(*) FROM cs_webhooks_delivery"))
    report(
        "disk for a delivery, its call and its attempt", each / 1000, "before a vacuum", unit="KB"
    )


def _one_run(arena, settings):
    """With new processes and new databases."""
    asks = {}
    for role in ("worker", "after_response"):
        database = arena.database()
        for setting in settings:
            database.sql(f"ALTER DATABASE {database.name} SET {setting}")
        database.disconnect()
        asks[role] = arena.contestant(database, role)
    steps = {name: partial(asks[role], *step) for name, (role, *step) in STEPS.items()}
    times = interleave(arena.size(10), steps)
    for ask in asks.values():
        stop(ask.process)
    return times
