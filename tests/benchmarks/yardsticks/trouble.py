"""Receivers that are down or slow, on a clock that can run fast. BENCH_FOLDER switches them on.

The benchmark and all of the site's processes share these files in that folder:

    clock.json      the site's time at one real moment, and its speed since
    down            the search index fails while this exists
    hurry           the slow receiver returns early while this exists
    journal.jsonl   each call and each alert
    site.log        what the app has logged
"""

import json
import logging
import time
from datetime import UTC, datetime
from pathlib import Path

from django.utils import timezone

from cs_webhooks import signals

INDEX_SECONDS = 0.02
SLOW_SECONDS = 20


class SharedFolder:
    def __init__(self, path):
        self.path = Path(path)
        self.down = self.path / "down"
        self.hurry = self.path / "hurry"
        self.log = self.path / "site.log"
        self._clock = self.path / "clock.json"
        self._journal = self.path / "journal.jsonl"

    def read_clock(self):
        """Return the site's time, in Unix seconds."""
        if not self._clock.exists():
            return time.time()
        real_start, site_start, speed = json.loads(self._clock.read_text())
        return site_start + (time.time() - real_start) * speed

    def set_speed(self, speed):
        draft = self._clock.with_suffix(".new")
        draft.write_text(json.dumps([time.time(), self.read_clock(), speed]))
        draft.replace(self._clock)

    def note(self, what, **facts):
        line = json.dumps({"what": what, "time": time.time(), **facts})
        with self._journal.open("ab", buffering=0) as journal:
            journal.write(f"{line}\n".encode())

    def read_notes(self, what):
        lines = self._journal.read_text().split("\n")[:-1] if self._journal.exists() else []
        return [note for note in map(json.loads, lines) if note["what"] == what]


def set_up_site(path):
    """Connect the receivers, and put this process on the shared clock and log."""
    folder = SharedFolder(path)
    timezone.now = lambda: datetime.fromtimestamp(folder.read_clock(), UTC)
    logging.getLogger("cs_webhooks").addHandler(logging.FileHandler(folder.log))

    def update_index(event, **kwargs):
        if folder.down.exists():
            folder.note("refused")
            raise ConnectionError("The search index does not answer.")
        began = time.time()
        time.sleep(INDEX_SECONDS)
        folder.note("indexed", uid=event.uid, version=event.version, began=began)

    def render_slowly(**kwargs):
        folder.note("slow began")
        deadline = time.monotonic() + SLOW_SECONDS
        while time.monotonic() < deadline and not folder.hurry.exists():
            time.sleep(0.05)

    def purge_quickly(**kwargs):
        folder.note("fast ended")

    def connect(signal, function, **options):
        signal.connect(function, weak=False, dispatch_uid=function.__name__, **options)

    connect(signals.entry_published, update_index, content_type="indexed")
    # The slow receiver is connected first, which is the worse order for the fast receiver.
    connect(signals.entry_published, render_slowly, content_type="both", concurrency=2)
    connect(signals.entry_published, purge_quickly, content_type=["both", "alone"])
    for name in ("receiver_down", "receiver_recovered", "delivery_failed"):
        getattr(signals, name).connect(
            lambda what=name, **kwargs: folder.note(what), weak=False, dispatch_uid=name
        )
