"""Upgrading a long log from version 1.0.0."""

from ..reporting import report


def run(arena):
    rows = arena.size(1_000_000)
    print(f"The migrations after the first, on {rows:,} deliveries of which one in 100 has failed")
    ask = arena.contestant(database := arena.database(None))
    ask("filling.first_log", rows)
    database.sql("CHECKPOINT")
    times = ask("filling.migrate")
    for name, seconds in times.items():
        report(name, seconds, unit="s")
    calls = database.sql("SELECT count(*) FROM cs_webhooks_call")
    assert calls == rows // 100, f"{calls} calls were made."
    report("all of them", sum(times.values()), f"{calls:,} calls made", unit="s")
