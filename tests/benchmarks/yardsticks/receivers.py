"""The one receiver. It is empty unless it is told to sleep or to fail, but for noting its calls."""

import os
import threading
import time

SECONDS = float(os.environ.get("BENCH_RECEIVER_SECONDS", 0))
NAME = f"{__name__}.receive"

error, expected = None, 0
ids, started, all_called = [], [], threading.Event()


def expect(count):
    global expected
    expected = count
    for record in (ids, started, all_called):
        record.clear()


def receive(delivery=None, **kwargs):
    if expected and delivery:
        started.append(time.perf_counter())
        ids.append(delivery.pk)
        if len(ids) >= expected:
            all_called.set()
    if SECONDS:
        time.sleep(SECONDS)
    if error:
        raise type(error)(*error.args)
