"""A project may cache every query of its ORM. The log changes too often, and in raw SQL."""

import json
import os

import pytest

from tests.settings import INSTALLED_APPS

pytestmark = pytest.mark.processes

CACHEOPS = {
    "CACHEOPS_REDIS": os.environ.get("TEST_REDIS_URL"),
    "CACHEOPS_PREFIX": "tests.deployments.site.cached_reads.key_prefix",
    "CACHEOPS": {"*.*": {"ops": "all", "timeout": 120}},
}


@pytest.mark.parametrize(
    ("app", "its_settings"),
    [
        pytest.param("cacheops", CACHEOPS, marks=pytest.mark.needs(service="redis"), id="cacheops"),
        pytest.param("cachalot", {}, id="cachalot"),
    ],
)
def test_only_the_projects_own_reads_come_from_its_orm_cache(
    processes, tmp_path, app, its_settings
):
    processes.settings = {"INSTALLED_APPS": [*INSTALLED_APPS, app], **its_settings}
    report = tmp_path / "report.json"
    processes.run("tests.deployments.site.cached_reads", report)
    expected = {"cached": ["the project's own"], "statuses": ["unhandled"]}
    assert json.loads(report.read_text()) == expected
