"""What batches gain, how near a backlog runs to its `rate_limit`, and what `timeout` costs."""

from functools import partial

from ..arena import OURS, interleave, wait_until
from ..reporting import report, report_count, report_rounds

RATE = 10
WORKERS = {
    "worker": "django cs_webhooks_worker -v0",
    "celery": "celery -q -A tests.app.celery worker -c2 --without-mingle --without-gossip",
}


def run(arena):
    _time_batches(arena)
    _time_rate(arena)
    _time_timeout(arena)


def _time_batches(arena):
    count = arena.size(1000)
    print(f"{count:,} entries through a receiver of 100 ms, on one thread")
    variables = {"BENCH_RECEIVER_SECONDS": "0.1"}
    single, batched = (
        arena.contestant(arena.database(), variables=variables)("work.drain_with", count, options)
        for options in ({}, {"batch_size": 100})
    )
    detail = f"{batched * count:.1f} s against {single * count:.1f} s"
    report("speed with batch_size=100", single / batched, detail, at_least=5)


def _time_rate(arena):
    count = arena.size(200, least=30)
    print(f'A backlog of {count} calls with rate_limit="{RATE}/s"')
    variables = {"BENCH_RECEIVER_OPTIONS": f'{{"rate_limit": "{RATE}/s"}}'}
    for runner, command in WORKERS.items():
        database = arena.database()
        arena.start(database, runner, *command.split(), variables=variables)
        arena.contestant(database, runner, variables)("basics.post", OURS, count, 600)
        queued = "SELECT count(*) FROM cs_webhooks_call"
        wait_until(lambda: database.sql(queued) == count)  # noqa: B023
        waiting = database.sql(f"{queued} WHERE state = 'throttled'")
        database.wait_for_results(count)
        rows = database.execute("SELECT started_at FROM cs_webhooks_attempt ORDER BY 1")
        starts = [started_at.timestamp() for (started_at,) in rows]
        share = (waiting - 1) / (starts[-1] - starts[-waiting]) / RATE
        report(f"share of the rate, under {runner}", share, at_least=0.9)
        most = max(sum(start <= each < start + 1 for each in starts) for start in starts)
        report_count("most starts in any second", most, 1, RATE)


def _time_timeout(arena):
    print("One worker's time for a delivery with a timeout, against without")
    count = arena.size(250, 100)
    steps = {
        timeout: partial(arena.contestant(arena.database()), "work.drain_with", count, options)
        for timeout, options in ((False, {}), (True, {"timeout": 60}))
    }
    times = interleave(arena.size(7), steps)
    report_rounds("with a timeout", times[True], times[False], times[True])
