"""make soak. docs/reference/performance.md describes the method."""

import argparse
import os
import signal
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from . import project

parser = argparse.ArgumentParser(prog="python -m tests.soak")
parser.add_argument("--kills", type=int, default=100, help="Freezes and cuts go in proportion.")
parser.add_argument("--seed", type=int, default=1, help="Chooses the faults and the events.")
parser.add_argument("--rate", type=float, default=5, help="Events a second, at most.")
parser.add_argument("--lease", type=float, default=2, help="LEASE_SECONDS.")
parser.add_argument(
    "--settle", type=float, default=60, help="Seconds without progress that mean stuck."
)
parser.add_argument(
    "--keep", type=Path, help="A new folder for the journal and the processes' log."
)
parser.add_argument(
    "--database",
    default=os.environ.get("SOAK_DATABASE_URL", "postgres://127.0.0.1:5432/postgres"),
    help="A PostgreSQL or MariaDB server on which a database may be created.",
)
options = parser.parse_args()
sys.stdout.reconfigure(line_buffering=True)
signal.signal(signal.SIGTERM, signal.default_int_handler)

with TemporaryDirectory() as scratch:
    if options.keep:
        options.keep.mkdir(parents=True)
    project.configure(options.database, options.lease, options.keep or Path(scratch))
    # It imports models, which need the settings.
    from .run import soak

    sys.exit(0 if soak(options) else 1)
