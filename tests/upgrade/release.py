"""The earlier releases: their code from this repository's history, and a log that each wrote."""

import json
import subprocess
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


@dataclass(frozen=True)
class Release:
    version: str
    commit: str
    last_migration: str
    #: The module whose `write` function makes the release write its log.
    scenario: str
    #: The settings of the tests that the release does not know, and would refuse.
    unknown_settings: tuple[str, ...] = ()

    @property
    def migration(self):
        return ("cs_webhooks", self.last_migration)

    @property
    def log_file(self):
        return Path(__file__).with_name(f"log-{self.version}.json")

    def read_log(self):
        return json.loads(self.log_file.read_text())

    def unpack(self, folder):
        """Python that starts in `folder` imports this release. `LookupError` without its commit."""
        try:
            command = ["git", "archive", self.commit, "cs_webhooks"]
            archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
        except (OSError, subprocess.CalledProcessError) as error:
            raise LookupError(f"Needs git, and a clone that has commit {self.commit}.") from error
        folder.mkdir()
        subprocess.run(["tar", "-x"], cwd=folder, input=archive, check=True)
        return folder

    def known_settings(self, webhooks):
        return {key: value for key, value in webhooks.items() if key not in self.unknown_settings}


RELEASE_1_0 = Release("1.0.0", "040e9ab", "0001_initial", "scenario_1_0", ("DELIVERY_API_URL",))
RELEASE_1_1 = Release("1.1.0", "2a13674", "0004_memory", "scenario_1_1")
RELEASE_1_2 = Release("1.2.0", "39c2304", "0008_indexes", "scenario_1_2")
RELEASES = {release.version: release for release in (RELEASE_1_0, RELEASE_1_1, RELEASE_1_2)}
