"""A pytest plugin that tells .ci/run whether a failed suite may have a second run.

A real server or browser can miss a time limit on a busy machine. In any other test, a failure that
goes away is a race. So is one in the model-based test or the soak, whose job is to find races.
"""

from pathlib import Path

import pytest

_NEVER_RUN_AGAIN = ("tests/model/", "tests/soak/")


def pytest_addoption(parser):
    parser.addoption(
        "--second-run-list",
        type=Path,
        help="Write the failed tests to this file, if every one of them may have a second run.",
    )


def pytest_configure(config):
    path = config.getoption("--second-run-list")
    is_xdist_worker = hasattr(config, "workerinput")
    if path and not is_xdist_worker:
        config.pluginmanager.register(_FailureList(path))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    # An xdist worker sends its parent the report, and not the test.
    report.may_run_again = _may_run_again(item)
    return report


def _may_run_again(item):
    if item.nodeid.startswith(_NEVER_RUN_AGAIN) or item.get_closest_marker("model"):
        return False
    services = [marker.kwargs["service"] for marker in item.iter_markers("needs")]
    return "chromium" in services or item.get_closest_marker("processes") is not None


class _FailureList:
    def __init__(self, path):
        self.path = path
        self.failures = []

    def pytest_runtest_logreport(self, report):
        if report.failed:
            self.failures.append(report)

    pytest_collectreport = pytest_runtest_logreport

    def pytest_sessionfinish(self, exitstatus):
        # The report of a crashed worker, or of a module that cannot be imported, has no verdict.
        may_run_again = all(getattr(report, "may_run_again", False) for report in self.failures)
        if may_run_again and exitstatus == pytest.ExitCode.TESTS_FAILED:
            names = dict.fromkeys(report.nodeid for report in self.failures)
            self.path.write_text("".join(f"{name}\n" for name in names))
