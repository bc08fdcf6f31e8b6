"""Whether parking calls at a gate, and releasing them, costs more than their number explains."""

from ..reporting import report

GATES = {"paused": "a pause", "receiver_down": "an outage", "throttled": "a limit"}


def run(arena):
    many = arena.size(10_000)
    few = many // 10
    print(f"The time for {many:,} calls against {few:,}")
    for reason, gate in GATES.items():
        small = _park_and_release(arena, reason, few)
        large = _park_and_release(arena, reason, many)
        for phase in small:
            detail = f"{large[phase]:.1f} s against {small[phase]:.2f} s"
            report(f"{gate}: {phase}", large[phase] / small[phase], detail, at_most=15)


def _park_and_release(arena, reason, count):
    database = arena.database()
    # The disk's share is the same for each call, and would only hide a cost that grows.
    database.sql(f"ALTER DATABASE {database.name} SET synchronous_commit = off")
    database.disconnect()
    return arena.contestant(database)("parking.park_and_release", reason, count)
