"""Time by statement, in whichever threads and processes the work happens."""

import os
import re
import time
from collections import Counter
from functools import lru_cache, wraps
from tempfile import NamedTemporaryFile

import psycopg

#: Begins a statement that is the benchmark's own, and is left out.
UNTIMED = "/* untimed */ "
_ACCESS = re.compile(r'\b(INSERT|UPDATE|DELETE|FROM|JOIN)(?: INTO| FROM)? "?cs_webhooks_(\w+)')


class Profile:
    """Start processes with its `variables`, `clear` it once they are warm, and then `show` it."""

    def __init__(self, arena):
        self._file = arena.enter_context(NamedTemporaryFile("r+"))  # noqa: SIM115
        self.variables = {"BENCH_PROFILE": self._file.name}

    def clear(self):
        self._file.truncate(0)

    def show(self, title, count, seconds):
        """`seconds` is the time for each of the `count` deliveries."""
        self._file.seek(0)
        times, spent = Counter(), Counter()
        for label, took in (line.split("\t") for line in self._file):
            times[label] += 1 / count
            spent[label] += float(took) / count
        print(f"  Profile of {title}: {seconds * 1000:.2f} ms for each delivery. Of that,")
        for label, each in spent.most_common(10):
            print(f"    {each * 1000:6.2f} ms {times[label]:6.2f} times  {label}")
        print(f"    {spent.total() * 1000:6.2f} ms {times.total():6.2f} times  all, in all threads")


def record_to(path):
    """Time the driver's calls. A statement's time has its round trip, and its commit if alone."""
    file = os.open(path, os.O_WRONLY | os.O_APPEND)

    def timed(function, name):
        @wraps(function)
        def call(*arguments, **options):
            began = time.perf_counter()
            try:
                return function(*arguments, **options)
            finally:
                took = time.perf_counter() - began
                if label := name or _label(str(arguments[1])):
                    os.write(file, f"{label}\t{took}\n".encode())

        return call

    psycopg.Cursor.execute = timed(psycopg.Cursor.execute, None)
    psycopg.Cursor.executemany = timed(psycopg.Cursor.executemany, None)
    psycopg.Connection.commit = timed(psycopg.Connection.commit, "COMMIT")
    psycopg.connect = timed(psycopg.connect, "connecting")


@lru_cache(1000)
def _label(statement):
    if statement.startswith(UNTIMED):
        return None
    accesses = (f"{verb} {table}" for verb, table in _ACCESS.findall(statement))
    label = ", ".join(dict.fromkeys(re.sub("FROM|JOIN", "read", each) for each in accesses))
    return label + " (locking)" * ("FOR UPDATE" in statement) or " ".join(statement.split()[:2])
