"""Ordered load: an entry's next event leaves only when the one before it has had its 200."""

import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from http.client import HTTPException

from tests.support.sending import body_of, post_to

from .audit import FILTERED_RECEIVERS, RECEIVERS, Sent

SENDERS, ENTRIES_EACH = 6, 20
# The seconds for which one event is sent again, before the site counts as down.
PATIENCE = 60


class Load:
    def __init__(self, port, seed, rate):
        self.port, self.pause = port, SENDERS / rate
        self.sent, self.refusals = [], []
        self._stop, self._threads = threading.Event(), ThreadPoolExecutor(SENDERS)
        self._senders = [
            self._threads.submit(self._send_all, number, random.Random(f"{seed} {number}"))
            for number in range(SENDERS)
        ]

    def stop(self):
        self._stop.set()
        self._threads.shutdown()
        for sender in self._senders:
            sender.result()

    def _send_all(self, number, chance):
        steps = Counter()
        while not self._stop.is_set():
            uid = f"entry{number}x{chance.randrange(ENTRIES_EACH)}"
            # Several in a row, so that lines form.
            count, began = chance.choice((1, 1, 2, 4)), time.monotonic()
            for _ in range(count):
                steps[uid] += 1
                self._send(uid, steps[uid], chance)
            self._stop.wait(began + count * self.pause - time.monotonic())

    def _send(self, uid, step, chance):
        fields = {
            "step": step,
            "seconds": chance.uniform(0, 0.05),
            "outlasts_lease": chance.choice(RECEIVERS) if chance.random() < 0.01 else None,
            "failures": {
                name: chance.randint(1, 2)
                for name in (*RECEIVERS, *FILTERED_RECEIVERS)
                if chance.random() < 0.05
            },
            "doomed": chance.random() < 0.02,
            "gated": [
                name for name, share in FILTERED_RECEIVERS.items() if chance.random() < share
            ],
        }
        kind = chance.choice(("entry_published", "entry_unpublished", "entry_updated"))
        body = body_of(kind, uid=uid, title=f"{uid}/{step}", fields=fields, concise=False)
        # Contentstack now and then repeats an event that it has had its answer to.
        ids = [self._until_answered(body) for _ in range(1 + (chance.random() < 0.05))]
        self.sent.append(Sent(uid, step, fields["doomed"], ids, tuple(fields["gated"])))

    def _until_answered(self, body):
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            status = None
            with suppress(OSError, HTTPException, ValueError):
                status, answer = post_to(self.port, body)
            if status == 200:
                return answer["id"]
            self.refusals.append(status)
            time.sleep(0.1)
        raise TimeoutError(f"The site gave no 200 for {PATIENCE} s.")
