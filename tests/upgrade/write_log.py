"""Have a release write its fixture: `python -m tests.upgrade.write_log 1.1.0`."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from .release import RELEASES, ROOT

PLAY = "import django; django.setup(); from tests.upgrade import {0}; {0}.write()"

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("version", choices=RELEASES)
    release = RELEASES[parser.parse_args().version]
    with tempfile.TemporaryDirectory() as folder:
        database = {"ENGINE": "django.db.backends.sqlite3", "NAME": f"{folder}/log.sqlite3"}
        environment = {
            **os.environ,
            "PYTHONPATH": str(ROOT),
            # The audit trail names whoever runs a command.
            "LOGNAME": "ops",
            "DJANGO_SETTINGS_MODULE": "tests.settings",
            "TEST_CHILD_SETTINGS": json.dumps({"DATABASES": {"default": database}}),
        }
        old_code = release.unpack(Path(folder, "release"))
        command = [sys.executable, "-c", PLAY.format(release.scenario)]
        subprocess.run(command, cwd=old_code, env=environment, check=True)
