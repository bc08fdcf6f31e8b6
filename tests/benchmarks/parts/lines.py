"""Whether the cost of one entry's events grows faster than their number."""

from concurrent.futures import ThreadPoolExecutor

from ..reporting import report

FLAT = "one failed retry at its head"


def run(arena):
    many = arena.size(1000, 200)
    few = many // 10
    asks = {}
    for backlog in (False, True):
        database = arena.database()
        # Rows are counted and nothing is timed, so the disk need not be waited for.
        database.sql(f"ALTER DATABASE {database.name} SET synchronous_commit = off")
        database.disconnect()
        asks[backlog] = arena.contestant(database)

    def count(backlog):
        # In an empty table, reading all of it is the best plan for any query.
        asks[backlog]("filling.log", 20_000)
        return [asks[backlog]("lines.rows_read", size, backlog) for size in (few, many)]

    with ThreadPoolExecutor() as threads:
        for backlog, (small, large) in zip(asks, threads.map(count, asks), strict=True):
            way = "as a backlog" if backlog else "one by one"
            print(f"Table and index rows read for {many:,} events against {few}, arriving {way}")
            for label in small:
                more, less = sum(large[label]), sum(small[label])
                rows = large[label][0] / small[label][0]
                detail = f"{more:,} against {less:,}; table rows {rows:.1f} x"
                limit = 1.5 if label == FLAT else 15
                report(label, more / less, detail, at_most=limit)
