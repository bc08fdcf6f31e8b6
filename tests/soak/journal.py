"""What receivers did, kept outside the database and in a way that survives SIGKILL."""

import json
import os
import threading
import time
from contextlib import contextmanager

from django.conf import settings

from cs_webhooks.exceptions import PartialFailure

from .audit import Run


@contextmanager
def running(receiver, uid, step):
    with running_batch(receiver, [(uid, step)]):
        yield


@contextmanager
def running_batch(receiver, events):
    """`events` has each uid and step. A `PartialFailure` fails only those that it names."""
    _note("began", receiver, events)
    failed = events
    try:
        yield
        failed = []
    except PartialFailure as error:
        failed = [identify(delivery.event) for delivery in error.failures]
        raise
    finally:
        _note("ended", receiver, failed)


def identify(event):
    return event.uid, event.subject["step"]


def _note(*what):
    line = json.dumps([os.getpid(), threading.get_native_id(), time.monotonic(), *what])
    # One appending write, so that the lines of several processes do not mix.
    with open(settings.SOAK_FOLDER / "journal.jsonl", "ab", buffering=0) as journal:
        journal.write(f"{line}\n".encode())


def read():
    runs, latest = [], {}
    with open(settings.SOAK_FOLDER / "journal.jsonl", "a+") as journal:
        journal.seek(0)
        for pid, thread, moment, what, receiver, events in map(json.loads, journal):
            if what == "began":
                latest[pid, thread] = [Run(receiver, *each, pid, thread, moment) for each in events]
                runs += latest[pid, thread]
                continue
            for run in latest[pid, thread]:
                run.ended = moment
                run.outcome = "raised" if [run.uid, run.step] in events else "returned"
    return runs
