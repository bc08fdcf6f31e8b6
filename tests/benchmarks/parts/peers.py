"""Other ways to take a webhook, and large bodies."""

from functools import partial

from ..arena import FLOOR, OURS, interleave
from ..reporting import report_rounds


def run(arena):
    worker = arena.contestant(arena.database())
    default = arena.contestant(arena.database(), "after_response")
    compressed = arena.database()
    compressed.sql("ALTER TABLE yardsticks_textrow ALTER body SET COMPRESSION lz4")
    posts = {
        "the floor": (worker, FLOOR),
        "the floor, with lz4": (arena.contestant(compressed), FLOOR),
        "acknowledging": (worker, OURS),
        "a DRF view": (worker, "/drf/"),
    }
    if arena.options.peers:
        peer = arena.contestant(arena.database("peers"), "peers")
        posts["contentful-webhook-receiver"] = (peer, "/contentful-webhook/")
    for size, count in ((8000, 50), (200_000, 5)):
        print(f"Requests a second against the floor's, {size // 1000} KB bodies")
        steps = {
            name: partial(ask, "basics.post", path, count, size)
            for name, (ask, path) in posts.items()
        }
        steps["the whole job"] = partial(default, "work.whole_job", count, size, count)
        times = interleave(arena.size(20), steps)
        for name in steps:
            report_rounds(name, times["the floor"], times[name], times[name])
