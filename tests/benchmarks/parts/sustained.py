"""Contentstack's highest rate, for far longer than the receivers can keep up."""

from statistics import quantiles

from .. import traffic
from ..arena import FLOOR, OURS
from ..reporting import report


def run(arena):
    count = arena.size(2000)
    print(f"100 requests a second for {count // 100} s on gunicorn, with a receiver that takes 1 s")
    port = arena.gunicorn(arena.database(), "after_response", {"BENCH_RECEIVER_SECONDS": "1"})

    def p99(path, count):
        latencies, accepted = traffic.send(port, path, count, 0.01, 32)
        return quantiles(latencies, n=100)[98], accepted

    p99(FLOOR, 200)
    floor, _ = p99(FLOOR, count)
    p99(OURS, 100)
    ours, accepted = p99(OURS, count)
    detail = f"{ours * 1000:.1f} ms against {floor * 1000:.1f} ms"
    report("p99 against the floor's", ours / floor, detail, at_most=3)
    report("share of answers that were 200", accepted / count, f"{accepted} of {count}", at_least=1)
