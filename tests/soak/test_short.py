"""A short soak, on the tests' database server."""

import os
import re
import subprocess
import sys

import pytest
from django.db import connection

from tests.support.processes import ROOT

SERVICE = "mariadb" if connection.vendor == "mysql" else "postgresql"


@pytest.mark.processes
@pytest.mark.needs(service=SERVICE)
def test_the_audit_of_a_short_soak_finds_nothing():
    command = [sys.executable, "-m", "tests.soak", "--kills=30", "--rate=10"]
    environment = {**os.environ, "SOAK_DATABASE_URL": os.environ["TEST_DATABASE_URL"]}
    soak = subprocess.run(
        command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=300
    )
    assert (soak.returncode, soak.stdout.count("target 0: met")) == (0, 9), (
        soak.stdout + soak.stderr
    )
    assert re.search(r"30 kills: [1-9]\d* hit a running receiver", soak.stdout), soak.stdout
    assert re.search(r"[1-9]\d* outages", soak.stdout), soak.stdout
