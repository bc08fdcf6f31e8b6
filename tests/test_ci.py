"""Which failed tests get a second run in CI."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support.processes import ROOT

MARKERS = {
    "server": "processes",
    "browser": 'needs(service="chromium")',
    "database": 'needs(service="postgresql")',
    "plain": "slow",
    "model/story": "processes",
    "soak/short": "processes",
}
# Stands in for make. A suite lists $FAILURES tests, and a second run exits with $SECOND_STATUS.
MAKE = r"""#!/usr/bin/env bash
case "$*" in
  *5.2-SQLite.failed*JOBS=0) exit "$SECOND_STATUS" ;;
  *5.2-SQLite.failed*)
    [[ "$*" =~ --second-run-list=([^ ]+) ]]
    seq "$FAILURES" >"${BASH_REMATCH[1]}"
    exit 2 ;;
esac
"""


def write_script(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(text)
    path.chmod(0o755)


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("failing", "is_listed"),
    [
        (["server", "browser"], True),
        (["server", "plain"], False),
        (["database"], False),
        (["model/story"], False),
        (["soak/short"], False),
    ],
)
def test_only_failures_with_real_servers_or_browsers_are_listed(tmp_path, failing, is_listed):
    (tmp_path / "pytest.ini").touch()
    for name in failing:
        path = tmp_path / "tests" / f"{name}_test.py"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"import pytest\n@pytest.mark.{MARKERS[name]}\ndef test_it(): assert 0\n")
    listed = tmp_path / "listed"
    plugins = ["-p", "second_run", "-p", "xdist.plugin", "-n", "1" if is_listed else "0"]
    done = subprocess.run(
        [sys.executable, "-m", "pytest", *plugins, f"--second-run-list={listed}"],
        cwd=tmp_path,
        env={"PYTHONPATH": str(ROOT / "tests/support"), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
        capture_output=True,
        text=True,
    )
    assert f"{len(failing)} failed" in done.stdout, done.stdout + done.stderr
    assert listed.exists() == is_listed
    if is_listed:
        expected = [f"tests/{name}_test.py::test_it" for name in sorted(failing)]
        assert listed.read_text().splitlines() == expected


@pytest.mark.skipif(sys.platform != "linux", reason="CI runs on Linux.")
@pytest.mark.parametrize(
    ("listed", "second_status", "status", "has_second_run"),
    [(0, 0, 1, False), (3, 0, 0, True), (3, 2, 2, True), (4, 0, 1, False)],
)
def test_at_most_three_listed_tests_get_a_second_run(
    tmp_path, listed, second_status, status, has_second_run
):
    for name in ("conda-package", "with-mysql"):
        write_script(tmp_path / ".ci" / name, "#!/bin/sh\n")
    shutil.copy(ROOT / ".ci/run", tmp_path / ".ci")
    write_script(tmp_path / "bin/make", MAKE)
    write_script(tmp_path / "bin/apt-get", "#!/bin/sh\n")
    environment = {
        "PATH": f"{tmp_path / 'bin'}:{os.environ['PATH']}",
        "FAILURES": str(listed),
        "SECOND_STATUS": str(second_status),
    }
    done = subprocess.run(
        ["bash", tmp_path / ".ci/run"], env=environment, capture_output=True, text=True
    )
    assert (done.returncode, "tests again" in done.stdout) == (status, has_second_run), done
