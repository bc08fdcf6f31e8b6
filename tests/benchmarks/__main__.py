"""make bench. docs/reference/performance.md describes the method."""

import argparse
import os
import signal
import sys
import time
from importlib import import_module

from . import indexes, reporting
from .arena import Arena

PARTS = (
    "receiving",
    "peers",
    "draining",
    "celery",
    "release",
    "idle",
    "simultaneous",
    "sustained",
    "lines",
    "outage",
    "slow",
    "queues",
    "options",
    "pages",
    "migrating",
    "memory",
    "reconciling",
    "refilling",
)

parser = argparse.ArgumentParser(prog="python -m tests.benchmarks")
parser.add_argument("--peers", help="The Python of an environment that has the peers.")
parser.add_argument("--only", action="append", choices=PARTS, help="Run this part. Repeatable.")
parser.add_argument("--trial", action="store_true", help="A tenth of the work, to try it out.")
options = parser.parse_args()
options.server = os.environ.get("BENCH_DATABASE_URL", "postgres://127.0.0.1:5432/postgres")
options.broker = os.environ.get("BENCH_BROKER_URL", "redis://127.0.0.1:6379/0")
sys.stdout.reconfigure(line_buffering=True)
signal.signal(signal.SIGTERM, signal.default_int_handler)

if options.trial:
    print("A trial: sizes and rounds are cut, so these figures say nothing about the targets.")
broken = []
for name in options.only or PARTS:
    print(f"\n== {name}")
    began = time.monotonic()
    try:
        with Arena(options) as arena:
            import_module(f"{__package__}.parts.{name}").run(arena)
    except Exception as error:  # The other parts are still worth their minutes.
        sys.excepthook(type(error), error, error.__traceback__)
        broken.append(name)
    print(f"  ({time.monotonic() - began:.0f} s)")
indexes.report_unused()
reporting.summarise()
sys.exit(f"These parts broke: {', '.join(broken)}." if broken else 0)
