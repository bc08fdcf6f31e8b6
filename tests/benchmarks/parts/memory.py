"""Whether a command's memory grows with the rows that it goes through."""

from concurrent.futures import ThreadPoolExecutor

from ..arena import SUCCEEDED, stop
from ..reporting import report

EXPORTED = "SELECT sum(count) FROM cs_webhooks_auditrecord"
REMOVED = (
    "SELECT last_value - (SELECT count(*) FROM cs_webhooks_delivery) "
    "FROM cs_webhooks_delivery_id_seq"
)
# The larger number of rows, how they are made, the command, and how many rows it got through.
CASES = {
    "the worker": (20_000, "backlog", "cs_webhooks_worker --once", SUCCEEDED),
    "export": (100_000, "log", "cs_webhooks_export", EXPORTED),
    "prune": (100_000, "log", "cs_webhooks_prune --days=0 --include-failed", REMOVED),
}


def run(arena):
    print("Peak memory at ten times the rows")
    for label, (rows, *case) in CASES.items():
        rows = arena.size(rows)
        with ThreadPoolExecutor() as threads:
            peaks = [
                threads.submit(_peak, arena, arena.database(), count, *case)
                for count in (rows // 10, rows)
            ]
        small, large = (peak.result() for peak in peaks)
        report(label, large / small, f"{large / 2**20:.0f} MiB at {rows:,} rows", at_most=1.2)


def _peak(arena, database, rows, filling, command, done):
    database.sql(f"ALTER DATABASE {database.name} SET synchronous_commit = off")
    filler, ask = arena.contestant(database), arena.contestant(database)
    filler(f"filling.{filling}", rows)
    stop(filler.process)
    ask("basics.command", *command.split())
    assert database.sql(done) == rows, f"{command} did not get through its rows."
    return ask("basics.peak_memory")
