"""The admin's pages, and the work itself, in a log ten times as long."""

from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from functools import partial
from hashlib import md5

from ..arena import OURS, interleave
from ..reporting import report_rounds
from ..yardsticks.receivers import NAME

ROW = "Call details"
UID = f"blt{md5(b'777').hexdigest()[:16]}"


def run(arena):
    rows = arena.size(1_000_000)
    print(f"Time at {rows:,} rows against the time at {rows // 10:,}")
    small, large = (
        arena.contestant(arena.database()),
        arena.contestant(database := arena.database()),
    )
    with ThreadPoolExecutor() as threads:
        list(threads.map(lambda ask, n: ask("filling.log", n), (small, large), (rows // 10, rows)))
    database.sql("CHECKPOINT")

    def compare(label, limit, *step):
        steps = {"small": partial(small, *step), "large": partial(large, *step)}
        times = interleave(arena.size(9, 3), steps)
        report_rounds(label, times["large"], times["small"], times["large"], at_most=limit)

    # Both logs span 90 days. So that both have a full page of rows, this takes a week.
    since, until = (f"{datetime.now(UTC) - timedelta(days):%Y-%m-%dT%H:00}" for days in (14, 7))
    for label, (url, expected) in {
        "the log's first page": ("delivery/", ROW),
        "the status filter": ("delivery/?status__exact=failed", ROW),
        "the receiver filter": (f"delivery/?receiver={NAME}", ROW),
        "a receiver's failures": (f"delivery/?receiver={NAME}&state=failed", ROW),
        "the time filter": (f"delivery/?since={since}&until={until}", ROW),
        "a search by uid": (f"delivery/?q={UID}", "Entry 3109"),
        "a search by address": (f"delivery/?q=https://www.example.com/blog/{UID}", "Entry 3109"),
        "a search by id": ("delivery/?q=%2326", "Entry 26"),
        "Call Details, with a comparison": ("delivery/3111/change/", "</del>"),
        "the Receivers page": ("receiver/", "DoNotRetry"),
    }.items():
        compare(label, 1.5, "pages.page", url, expected)
    compare("claiming and running", 2, "work.drain", 100, 600)
    compare("acknowledging", 2, "basics.post", OURS, 100, 600)
    _use_the_rest(small)


def _use_the_rest(ask):
    """Untimed, so that the list of unused indexes does not name those that these need."""
    for query in ("endpoint=default", "q=some-request-id", "q=blt00000000000000f1"):
        ask("pages.page", f"delivery/?{query}", "")
    ask("basics.command", "cs_webhooks_prune", "--days=89", "--include-failed")
