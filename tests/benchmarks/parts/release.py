"""A large release, with a receiver that waits for the network."""

import time
from signal import SIGCONT, SIGSTOP
from statistics import median

from ..arena import OURS, stop, wait_until
from ..profiling import Profile
from ..reporting import report

WORKERS, THREADS, SECONDS = 4, 8, 0.1


def run(arena):
    count = arena.size(2000, 320)
    ideal = count * SECONDS / (WORKERS * THREADS)
    print(f"{count:,} items, a 100 ms receiver, four workers of eight threads: ideally {ideal} s")
    times = _releases(arena, count, arena.size(3, 1))
    detail = f"runs {' '.join(f'{each:.2f}' for each in times)} s"
    if not report("time against the ideal", median(times) / ideal, detail, at_most=1.5):
        profile = Profile(arena)
        profile.show("the release", count, _releases(arena, count, 1, profile)[0] / count)


def _releases(arena, count, runs, profile=None):
    database = arena.database()
    variables = {"BENCH_RECEIVER_SECONDS": str(SECONDS), **(profile.variables if profile else {})}
    command = ["django", "cs_webhooks_worker", f"--threads={THREADS}", "-v0"]
    workers = [
        arena.start(database, "worker", *command, variables=variables) for _ in range(WORKERS)
    ]
    web, times = arena.contestant(database), []
    wait_until(lambda: database.sql("SELECT count(*) FROM cs_webhooks_process") == WORKERS)
    for number in range(1, runs + 1):
        # The workers stand still while it is stored, so that they all meet the whole of it.
        time.sleep(0.3)
        _signal(workers, SIGSTOP)
        try:
            web("basics.post", OURS, count, 8000)
            if profile:
                profile.clear()
        finally:
            began = time.time()
            _signal(workers, SIGCONT)
        times.append(database.wait_for_results(number * count) - began)
    for worker in workers:
        stop(worker)
    return times


def _signal(processes, number):
    for process in processes:
        process.send_signal(number)
