"""A fast receiver beside one that takes 20 s and has `concurrency=2`."""

import time
from uuid import uuid4

from ..arena import interleave, wait_until
from ..reporting import report_rounds
from ..troubled_site import TroubledSite

EVENTS = 12


def run(arena):
    print(f"From the first of {EVENTS} requests until the fast receiver has had them all")
    site = TroubledSite(arena)
    steps = {
        "alone": lambda: _time_fast_receiver(site, "alone"),
        "beside": lambda: _time_fast_receiver(site, "both"),
    }
    times = interleave(arena.size(9), steps)
    assert site.count_notes("slow began") == EVENTS * (len(times["beside"]) + 1)
    label = "beside the slow receiver, against alone"
    report_rounds(label, times["beside"], times["alone"], times["beside"], at_most=3)


def _time_fast_receiver(site, content_type):
    expected = site.count_notes("fast ended") + EVENTS
    began = time.time()
    for _ in range(EVENTS):
        site.publish(content_type, uuid4().hex)
    wait_until(lambda: site.count_notes("fast ended") == expected)
    ended = max(note["time"] for note in site.folder.read_notes("fast ended"))
    # The measurement is over, so the slow calls need not take their whole time.
    site.folder.hurry.touch()
    site.database.wait_until_finished()
    site.folder.hurry.unlink()
    return ended - began
