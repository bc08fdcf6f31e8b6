"""70 webhooks at once, with the default settings and a slow receiver."""

import time
from statistics import median

from .. import traffic
from ..arena import FLOOR, OURS
from ..reporting import ratios, report

COUNT = 70


def run(arena):
    print(f"{COUNT} webhooks at once on two gunicorn sync workers, with a receiver that takes 1 s")
    database = arena.database()
    port = arena.gunicorn(database, "after_response", {"BENCH_RECEIVER_SECONDS": "1"})

    def all_answered(path, count=COUNT):
        latencies, accepted = traffic.send(port, path, count, 0, count)
        assert accepted == count
        return max(latencies)

    for _ in range(3):
        all_answered(FLOOR)
    all_answered(OURS, sent := 6)
    database.wait_for_results(sent)
    floors, answers, runs = [], [], []
    for _ in range(arena.size(3, 1)):
        floors.append(median(all_answered(FLOOR) for _ in range(3)))
        answers.append(all_answered(OURS))
        began, sent = time.time() - answers[-1], sent + COUNT
        runs.append(database.wait_for_results(sent) - began)
    detail = f"{median(answers) * 1000:.0f} ms against {median(floors) * 1000:.0f} ms"
    report("all answered, against the floor", median(ratios(answers, floors)), detail, at_most=3)
    detail = f"runs {' '.join(f'{each:.1f}' for each in runs)}"
    report("all run, in the slowest run", max(runs), detail, at_most=15, unit="s")
