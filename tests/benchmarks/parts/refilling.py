"""Whether a refill's time is linear, and its memory flat, in the entries of a stack."""

from ..reporting import report
from ..yardsticks.receivers import NAME
from .reconciling import serve_entries

STORED = "SELECT count(*) FROM cs_webhooks_delivery WHERE only_receiver IS NOT NULL"


def run(arena):
    entries = arena.size(100_000)
    print(f"reconcile --refill at {entries:,} entries against {entries // 10:,}, storing only")
    small_seconds, small_memory = _measure(arena, entries // 10)
    large_seconds, large_memory = _measure(arena, entries)
    detail = f"{large_seconds * 1000:.2f} ms each"
    report("time per entry", large_seconds / small_seconds, detail, at_most=1.5)
    detail = f"{large_memory / 2**20:.0f} MiB"
    report("peak memory", large_memory / small_memory, detail, at_most=1.5)


def _measure(arena, entries):
    """Returns the seconds for each entry, and the peak memory."""
    port = serve_entries(arena, entries)
    database = arena.database()
    ask = arena.contestant(database)
    seconds = ask("reconciling.reconcile", port, f"--refill={NAME}")
    assert database.sql(STORED) == entries, "The refill did not store each entry once."
    return seconds / entries, ask("basics.peak_memory")
