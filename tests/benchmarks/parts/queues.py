"""What a failure, a limit, a pause and an outage cost, in statements and in time."""

from functools import partial

from ..arena import interleave
from ..reporting import report, report_count, report_rounds

#: For each case of steps/queues.py: its label, its number of deliveries, and its target.
STATEMENTS = {
    "one": ("1 receiver", 200, 2),
    "three": ("3 receivers", 200, 6),
    "failure": ("a first try that fails, without its retry", 200, 8),
    "limit": ("a limit that is never reached", 200, 7),
    "many_limits": ("50 receivers with such a limit", 20, 400),
    "paused": ("a call waits out a pause, and runs", 200, 14),
    "receiver_down": ("a call waits out an outage, and runs", 200, 14),
}
RELEASES = {
    "paused": ("after a pause", 2.5),
    "receiver_down": ("after an outage", 2.5),
    "throttled": ("with concurrency=1", 3.5),
}


def run(arena):
    _count_statements(arena)
    _time_releases(arena)
    _time_a_healthy_receiver(arena)


def _count_statements(arena):
    print("Statements for each delivery, without the request's INSERT, BEGIN and COMMIT")
    for case, (label, count, target) in STATEMENTS.items():
        each = _ask(arena, "queues.count_statements", case, count)
        # Reading the backlog adds a fraction, because a whole batch shares those statements.
        report_count(label, round(each), 1, target, f"{each:.2f} with the polls")


def _time_releases(arena):
    count = arena.size(10_000)
    print(f"Running {count:,} released calls, against a plain backlog")
    plain = _ask(arena, "queues.time_plain_backlog", count)
    for reason, (label, target) in RELEASES.items():
        released = _ask(arena, "queues.time_release", reason, count)
        report(label, released / plain, f"{released:.1f} s against {plain:.1f} s", at_most=target)


def _time_a_healthy_receiver(arena):
    count = arena.size(100_000)
    print(f"Finding and making a healthy receiver's next call, beside {count:,} waiting ones")
    steps = {}
    for waiting in (0, count):
        contestant = arena.contestant(_database(arena))
        contestant("queues.fill_a_paused_queue", waiting)
        steps[waiting] = partial(contestant, "queues.time_next_call")
    times = interleave(arena.size(100, least=10), steps)
    report_rounds("against beside none", times[count], times[0], times[count], at_most=1.5)


def _ask(arena, *step):
    return arena.contestant(_database(arena))(*step)


def _database(arena):
    database = arena.database()
    # The disk's share is the same for each call, and would only hide a cost that grows.
    database.sql(f"ALTER DATABASE {database.name} SET synchronous_commit = off")
    database.disconnect()
    return database
