"""Celery with its default settings and a backlog."""

import subprocess
import time
from statistics import median

from redis import Redis

from ..arena import OURS, stop, wait_until
from ..profiling import Profile
from ..reporting import report

WORKER = "celery -q -A tests.app.celery worker -c2 --without-mingle --without-gossip"


def run(arena):
    print(
        "Deliveries a second of two Celery processes against django-tasks-db's tasks, 8 KB bodies"
    )
    count = arena.size(1500)
    peer = arena.contestant(arena.database("peers"), "peers")
    peer("peer.drain", 20, 8000)
    rounds = []
    for _ in range(arena.size(3, 1)):
        theirs, ours = peer("peer.drain", arena.size(500), 8000), _drain(arena, count)
        rounds.append((theirs / ours, ours))
    figures, times = zip(*rounds, strict=True)
    detail = f"{median(times) * 1000:.2f} ms; runs {' '.join(f'{each:.2f}' for each in figures)}"
    if not report("Celery, two processes", median(figures), detail, at_least=1):
        profile = Profile(arena)
        profile.show("Celery", count, _drain(arena, count, profile))


def _drain(arena, count, profile=None):
    """From the first attempt until the last result is stored, with all tasks queued beforehand."""
    database, redis = arena.database(), Redis.from_url(arena.options.broker)
    arena.callback(lambda: [redis.delete(key) for key in redis.scan_iter(f"{database.name}:*")])
    web = arena.contestant(database, "celery")
    web("basics.post", OURS, count, 8000)

    def all_published():
        queued = redis.llen(f"{database.name}:celery")
        time.sleep(0.5)
        return 0 < queued == redis.llen(f"{database.name}:celery")

    wait_until(all_published)
    stop(web.process)
    variables = profile.variables if profile else {}
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    worker = arena.start(database, "celery", *WORKER.split(), variables=variables, **quiet)
    ended = database.wait_for_results(count)
    stop(worker)
    began = database.sql("SELECT min(started_at) FROM cs_webhooks_attempt").timestamp()
    return (ended - began) / count
