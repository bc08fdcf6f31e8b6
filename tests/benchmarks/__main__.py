"""make bench. docs/performance.md describes the method."""

import argparse
import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from hashlib import md5
from http.client import HTTPConnection
from itertools import product
from statistics import median, quantiles

from tests.support.ports import free_port, is_listening

from . import bodies
from .arena import Arena, interleave, report, report_rounds

OURS = "/contentstack/"
UNFINISHED = "SELECT count(*) FROM cs_webhooks_delivery WHERE next_attempt_at IS NOT NULL"
ATTEMPTS = "SELECT count(*) FROM cs_webhooks_attempt"
EXPORTED = "SELECT sum(count) FROM cs_webhooks_auditrecord"
REMOVED = "SELECT currval('cs_webhooks_delivery_id_seq') - count(*) FROM cs_webhooks_delivery"


def receiving(arena):
    worker, peers = arena.contestant(arena.database()), arena.database("peers")
    default = arena.contestant(arena.database(), "after_response")
    lz4 = arena.contestant(arena.database())
    lz4("sql", "ALTER TABLE yardsticks_rawrow ALTER body SET COMPRESSION lz4")
    contestants = {
        "floor": (worker, "/floor/", None),
        "the floor, compressed as we are": (lz4, "/floor/", None),
        "acknowledging": (worker, OURS, 0.70),
        "the whole job": (default, OURS, 0.25),
        "hand-written DRF": (worker, "/drf/", None),
        "contentful-webhook-receiver": (
            arena.contestant(peers, "peers"),
            "/contentful-webhook/",
            None,
        ),
    }
    for size, count in ((8000, 50), (200_000, 5)):
        print(f"Requests a second against the floor, {size // 1000} KB bodies")
        steps = {
            n: partial(ask, "post", path, count, size) for n, (ask, path, _) in contestants.items()
        }
        times = interleave(80, steps)
        for name, (_, _, target) in contestants.items():
            target = target if size == 8000 else None
            report_rounds(name, times["floor"], times[name], times[name], at_least=target)
        if size == 8000:
            _disk(default, size)
            print("  Shares of the whole job's time")
            for label, share in default("profile", OURS, 500, size).items():
                print(f"    {label:<32}{share:6.0%}")


def _disk(ask, size):
    tables = " + ".join(
        f"pg_total_relation_size('cs_webhooks_{t}')" for t in ("delivery", "attempt")
    )
    each = ask("sql", f"SELECT ({tables}) / count(*) FROM cs_webhooks_delivery")
    report(
        "disk per delivery against its body", each / size, f"{each:.0f} bytes, before any vacuum"
    )


def draining(arena):
    print("One worker's deliveries a second against django-tasks-db's, 8 KB bodies")
    ours, peer = (
        arena.contestant(arena.database()),
        arena.contestant(arena.database("peers"), "peers"),
    )
    steps = {
        "ours": partial(ours, "drain", 250, 8000),
        "peer": partial(peer, "drain_peer", 250, 8000),
    }
    times = interleave(15, steps)
    report_rounds("django-tasks-db", times["peer"], times["peer"], times["peer"])
    report_rounds("cs_webhooks_worker", times["peer"], times["ours"], times["ours"], at_least=1.5)
    for reuse, workers in product((False, True), (1, 2)):
        seconds = _celery(arena, workers, reuse)
        report(
            f"Celery, {workers} worker(s){', reusing' * reuse}",
            median(times["peer"]) / seconds,
            f"{seconds * 1000:.2f} ms",
        )


def _celery(arena, workers, reuse, count=2000):
    """Unless it is told to `reuse` them, Celery opens a database connection for each task."""
    ask = arena.contestant(database := arena.database(), "celery")
    ask("post", OURS, count, 8000), ask("flush_outbox")
    arguments = ["celery", "-q", "-A", "tests.app.celery", "worker", "-c", str(workers)]
    arguments += ["--without-mingle", "--without-gossip", "--without-heartbeat"]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    variables = {"BENCH_CELERY_REUSE": "1000" if reuse else "0"}
    process = arena.start(database, "celery", *arguments, variables=variables, **quiet)
    deadline = time.monotonic() + 300
    while ask("sql", UNFINISHED):
        assert time.monotonic() < deadline
        time.sleep(1)
    process.terminate()
    span = "extract(epoch FROM max(started_at) - min(started_at))"
    return ask("sql", f"SELECT {span} / count(*) FROM cs_webhooks_attempt")


def burst(arena):
    print("100 requests a second for 30 s on gunicorn, beside a worker whose receiver takes 1 s")
    database, port = arena.database(), free_port()
    server = ["gunicorn", "django.core.wsgi:get_wsgi_application()", "-w2", f"-b127.0.0.1:{port}"]
    arena.start(database, "worker", *server, "--log-level=error")
    slow = {"BENCH_RECEIVER_SECONDS": "1"}
    arena.start(database, "worker", "django", "cs_webhooks_worker", "-v0", variables=slow)
    while not is_listening(port):
        time.sleep(0.1)
    _at_100_a_second(port, "/floor/", 200), _at_100_a_second(port, OURS, 200)
    floor, ours = (_at_100_a_second(port, path, 3000) for path in ("/floor/", OURS))
    detail = f"{ours[0] * 1000:.1f} ms against {floor[0] * 1000:.1f} ms"
    report("p99 against the floor's", ours[0] / floor[0], detail, at_most=3)
    report("share of answers that were 200", ours[1] / 3000, f"{ours[1]} of 3000", at_least=1)


def _at_100_a_second(port, path, count):
    """The p99, counted from when each request was meant to leave, and the number of 200s."""
    prepared = [(body, bodies.headers(body)) for body in (bodies.body(8000) for _ in range(count))]
    start = time.perf_counter() + 0.5

    def send(number):
        planned = start + number / 100
        time.sleep(max(planned - time.perf_counter(), 0))
        connection = HTTPConnection("127.0.0.1", port, timeout=30)
        connection.request("POST", path, *prepared[number])
        status = connection.getresponse().status
        connection.close()
        return time.perf_counter() - planned, status

    with ThreadPoolExecutor(32) as senders:
        latencies, statuses = zip(*senders.map(send, range(count)), strict=True)
    return quantiles(latencies, n=100)[98], statuses.count(200)


def scale(arena):
    print("Time at 1,000,000 rows against the time at 100,000")
    small, large = arena.contestant(arena.database()), arena.contestant(arena.database())
    small("fill", 100_000), large("fill", 1_000_000), large("sql", "CHECKPOINT")
    for label, step in {
        "the log's first page": ("page", ""),
        "status filter": ("page", "status__exact=failed"),
        "uid search": ("page", f"q=blt{md5(b'777').hexdigest()}"),
        "claiming and running": ("drain", 100, 600),
        "acknowledging": ("post", OURS, 200, 600),
    }.items():
        times = interleave(11, {"small": partial(small, *step), "large": partial(large, *step)})
        report_rounds(label, times["large"], times["small"], times["large"], at_most=2)


def memory(arena):
    print("Peak memory at ten times the rows")
    for label, rows, pending, command, done in (
        ("worker", 3000, True, ["cs_webhooks_worker", "--once"], ATTEMPTS),
        ("export", 10_000, False, ["cs_webhooks_export"], EXPORTED),
        ("prune", 10_000, False, ["cs_webhooks_prune", "--days=0", "--include-failed"], REMOVED),
    ):
        peaks = []
        for count in (rows, 10 * rows):
            ask = arena.contestant(database := arena.database())
            ask("fill", count, pending)
            peaks.append(arena.contestant(database)("command", *command))
            assert ask("sql", done) >= count, f"The {label} did not get through its rows."
        detail = f"{peaks[1] / 2**20:.0f} MiB at {10 * rows:,} rows"
        report(label, peaks[1] / peaks[0], detail, at_most=1.2)


PARTS = {part.__name__: part for part in (receiving, draining, burst, scale, memory)}

parser = argparse.ArgumentParser()
parser.add_argument("--peers", required=True, help="The Python of the peers' environment.")
parser.add_argument("--only", action="append", choices=PARTS)
options = parser.parse_args()
server_url = os.environ.get("BENCH_DATABASE_URL", "postgres://127.0.0.1:5432/postgres")
broker_url = os.environ.get("BENCH_BROKER_URL", "redis://127.0.0.1:6379/0")
for name in options.only or PARTS:
    with Arena(server_url, options.peers, broker_url) as arena:
        PARTS[name](arena)
