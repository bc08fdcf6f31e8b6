"""What receivers did, kept outside the database and in a way that survives SIGKILL."""

import json
import os
import threading
import time
from contextlib import contextmanager

from django.conf import settings

from .audit import Run


@contextmanager
def running(receiver, uid, step):
    _note("began", receiver, uid, step)
    try:
        yield
    except BaseException:
        _note("raised", receiver, uid, step)
        raise
    _note("returned", receiver, uid, step)


def _note(*what):
    line = json.dumps([os.getpid(), threading.get_native_id(), time.monotonic(), *what])
    # One appending write, so that the lines of several processes do not mix.
    with open(settings.SOAK_FOLDER / "journal.jsonl", "ab", buffering=0) as journal:
        journal.write(f"{line}\n".encode())


def read():
    runs, latest = [], {}
    with open(settings.SOAK_FOLDER / "journal.jsonl", "a+") as journal:
        journal.seek(0)
        for pid, thread, moment, what, receiver, uid, step in map(json.loads, journal):
            if what == "began":
                runs.append(Run(receiver, uid, step, pid, thread, moment))
                latest[pid, thread] = runs[-1]
            else:
                latest[pid, thread].ended, latest[pid, thread].outcome = moment, what
    return runs
