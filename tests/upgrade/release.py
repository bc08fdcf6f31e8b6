"""The code of release 1.0.0, from this repository's history."""

import subprocess
from pathlib import Path

COMMIT = "040e9ab"
ROOT = Path(__file__).resolve().parents[2]
LOG = Path(__file__).with_name("log-1.0.0.json")
MIGRATION = ("cs_webhooks", "0001_initial")


def unpack(folder):
    """Python that starts in that folder imports 1.0.0. Raises `LookupError` without the commit."""
    try:
        command = ["git", "archive", COMMIT, "cs_webhooks"]
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError) as error:
        raise LookupError(f"Needs git, and a clone that has commit {COMMIT}.") from error
    folder.mkdir()
    subprocess.run(["tar", "-x"], cwd=folder, input=archive, check=True)
    return folder


def settings_for_it(webhooks):
    """Less what 1.0.0 does not know, and would refuse."""
    return {name: value for name, value in webhooks.items() if name != "DELIVERY_API_URL"}
