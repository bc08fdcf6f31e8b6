"""Whether reconcile's time is linear, and its memory flat, in the entries of a stack."""

import json
import threading
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qsl, urlsplit

from ..reporting import report

STORED = "SELECT count(*) FROM cs_webhooks_delivery WHERE origin = 'sync'"
_NEWEST = datetime.now(UTC) - timedelta(days=1)


def run(arena):
    entries = arena.size(100_000)
    print(
        f"reconcile --all at {entries:,} entries against {entries // 10:,}, with no receivers run"
    )
    small, large = _measure(arena, entries // 10), _measure(arena, entries)
    for label in ("the first load", "with nothing to store"):
        detail = f"{large[label] * entries:.1f} s; {large[label] * 1000:.2f} ms each"
        report(f"time per entry, {label}", large[label] / small[label], detail, at_most=1.5)
    detail = f"{large['memory'] / 2**20:.0f} MiB"
    report("peak memory", large["memory"] / small["memory"], detail, at_most=1.5)


def serve_entries(arena, entries):
    """Start a Sync API that lists this many entries. Returns its port."""
    server = arena.enter_context(HTTPServer(("127.0.0.1", 0), _SyncApi))
    server.entries = entries
    threading.Thread(target=server.serve_forever, daemon=True).start()
    arena.callback(server.shutdown)
    return server.server_port


def _measure(arena, entries):
    port = serve_entries(arena, entries)
    ask, figures = arena.contestant(database := arena.database()), {}
    for label in ("the first load", "with nothing to store"):
        figures[label] = ask("reconciling.reconcile", port, "--all") / entries
        assert database.sql(STORED) == entries, "Reconcile did not store each entry once."
        # As autovacuum would within a minute.
        database.sql("ANALYZE")
    return {**figures, "memory": ask("basics.peak_memory")}


class _SyncApi(BaseHTTPRequestHandler):
    """Makes each page up as it is asked for: entries of about 1 KB, newest first."""

    def do_GET(self):
        total = self.server.entries
        start = int(dict(parse_qsl(urlsplit(self.path).query)).get("pagination_token", 0))
        end = min(start + 100, total)
        token = {"pagination_token": str(end)} if end < total else {"sync_token": "done"}
        page = {"items": [*map(_item, range(start, end))], "total_count": total, **token}
        body = json.dumps(page).encode()
        self.send_response(200)
        self.send_header("Content-Length", len(body))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass


def _item(number):
    # The uids are in no order, as real ones are.
    entry = {"uid": f"blt{number * 2654435761 % 2**32:016x}", "locale": "en-us", "_version": 1}
    entry.update(title=f"Entry {number}", body="Some words. " * 70)
    entry["publish_details"] = {"environment": "blt_production", "locale": "en-us"}
    time = (_NEWEST - timedelta(seconds=number)).isoformat()
    return {"type": "entry_published", "event_at": time, "content_type_uid": "page", "data": entry}
