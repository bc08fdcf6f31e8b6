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


def run(arena):
    print("Requests a second against the floor's, 8 KB bodies: the median of five runs")
    runs = [_one_run(arena) for _ in range(arena.size(5))]
    for name in STEPS:
        figures = [median(ratios(times["the floor"], times[name])) for times in runs]
        seconds = median(median(times[name]) for times in runs)
        detail = f"{seconds * 1000:.2f} ms; runs {' '.join(f'{each:.2f}' for each in figures)}"
        report(name, median(figures), detail, at_least=TARGETS.get(name))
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


def _one_run(arena):
    """With new processes and new databases."""
    asks = {role: arena.contestant(arena.database(), role) for role in ("worker", "after_response")}
    steps = {name: partial(asks[role], *step) for name, (role, *step) in STEPS.items()}
    times = interleave(arena.size(10), steps)
    for ask in asks.values():
        stop(ask.process)
    return times
