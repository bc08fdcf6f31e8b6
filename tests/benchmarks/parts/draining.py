"""One worker and a backlog."""

from functools import partial

from ..arena import OURS, interleave
from ..profiling import Profile
from ..reporting import report_rounds


def run(arena):
    print("One worker's deliveries a second against django-tasks-db's tasks, 8 KB bodies")
    count = arena.size(250, 100)
    ours = arena.contestant(arena.database())
    peer = arena.contestant(arena.database("peers"), "peers")
    prepared = {"BENCH_PREPARED": "1"}
    ours_prepared = arena.contestant(arena.database(), variables=prepared)
    peer_prepared = arena.contestant(arena.database("peers"), "peers", prepared)
    steps = {
        "ours": partial(ours, "work.drain", count, 8000),
        "peer": partial(peer, "peer.drain", count, 8000),
        "ours, prepared": partial(ours_prepared, "work.drain", count, 8000),
        "peer, prepared": partial(peer_prepared, "peer.drain", count, 8000),
    }
    times = interleave(arena.size(11), steps)
    report_rounds("django-tasks-db", times["peer"], times["peer"], times["peer"])
    report_rounds("cs_webhooks_worker", times["peer"], times["ours"], times["ours"], at_least=2)
    both_prepared = (times["peer, prepared"], times["ours, prepared"], times["ours, prepared"])
    report_rounds("the same, both with prepared statements", *both_prepared)

    profile = Profile(arena)
    ask = arena.contestant(arena.database(), variables=profile.variables)
    ask("work.drain", 10, 8000)
    ask("basics.post", OURS, count, 8000)
    profile.clear()
    profile.show("draining", count, ask("work.drain_stored", count))
