"""Have release 1.0.0 write the fixture: `python -m tests.upgrade.write_log`."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from . import release

PLAY = "import django; django.setup(); from tests.upgrade import scenario; scenario.write()"

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        database = {"ENGINE": "django.db.backends.sqlite3", "NAME": f"{folder}/log.sqlite3"}
        environment = {
            **os.environ,
            "PYTHONPATH": str(release.ROOT),
            # The audit trail names whoever runs a command.
            "LOGNAME": "ops",
            "DJANGO_SETTINGS_MODULE": "tests.settings",
            "TEST_CHILD_SETTINGS": json.dumps({"DATABASES": {"default": database}}),
        }
        old = release.unpack(Path(folder, "release"))
        subprocess.run([sys.executable, "-c", PLAY], cwd=old, env=environment, check=True)
