"""No process plans a delivery before it has imported the code that a request would import."""

import sys
from uuid import uuid4

import pytest

from cs_webhooks import signals
from cs_webhooks.models import Process
from cs_webhooks.processing.host import peers
from cs_webhooks.processing.runners import celery, tasks
from cs_webhooks.testing import deliver
from cs_webhooks.testing.factories import DeliveryFactory
from tests.deployments.servers import all_succeed
from tests.support.running import command, statuses, wait_for, work
from tests.support.sending import body_of, post_to

pytestmark = pytest.mark.django_db

CONNECTS = """
from cs_webhooks.signals import entry_published

def index(**kwargs):
    pass

entry_published.connect(index, dispatch_uid="late")
urlpatterns = []
"""


@pytest.fixture
def write_module(tmp_path, monkeypatch):
    """Write a module that nothing has imported, and return its name."""
    names = []

    def write_module(source):
        names.append(f"project_{uuid4().hex}")
        (tmp_path / f"{names[-1]}.py").write_text(source)
        monkeypatch.syspath_prepend(tmp_path)
        return names[-1]

    yield write_module
    signals.entry_published.disconnect(dispatch_uid="late")
    for name in names:
        sys.modules.pop(name, None)


@pytest.mark.parametrize(
    "run",
    [
        pytest.param(lambda row: work(), id="worker"),
        pytest.param(lambda row: row.retry(), id="retry()"),
        pytest.param(lambda row: celery.process(row.pk), id="celery"),
        pytest.param(lambda row: celery.sweep(), id="sweep"),
        pytest.param(lambda row: tasks.process.call(row.pk), id="tasks"),
    ],
)
def test_every_way_of_running_imports_the_urlconf_first(settings, write_module, run):
    row = DeliveryFactory(status="pending")
    settings.ROOT_URLCONF = write_module(CONNECTS)
    run(row)
    assert statuses() == ["succeeded"]


def test_deliver_imports_the_middleware_first(settings, write_module):
    settings.MIDDLEWARE = [f"{write_module(CONNECTS)}.index"]
    assert deliver("entry_published").status == "succeeded"


@pytest.mark.parametrize(
    "place", ["include", "handler", "public schema", "authenticator", "backend", "template"]
)
def test_receivers_are_found_wherever_a_request_would_import_them(
    settings, configure, write_module, place
):
    DeliveryFactory(status="pending")
    module = write_module(CONNECTS)
    function = f"{module}.index"
    if place == "include":
        lazy = f"from django.urls import path\nurlpatterns = [path('', ({module!r}, None, None))]"
        settings.ROOT_URLCONF = write_module(lazy)
    elif place == "handler":
        settings.ROOT_URLCONF = write_module(f"urlpatterns = []\nhandler404 = {function!r}")
    elif place == "public schema":
        settings.PUBLIC_SCHEMA_URLCONF = module
    elif place == "authenticator":
        configure(AUTHENTICATORS=[function])
    elif place == "backend":
        settings.AUTHENTICATION_BACKENDS = [function, "no.such.Backend"]
    else:
        engine = {**settings.TEMPLATES[0], "OPTIONS": {"context_processors": [function]}}
        settings.TEMPLATES = [engine]
    work()
    assert statuses() == ["succeeded"]


@pytest.mark.parametrize(
    ("name", "value"),
    [("CSRF_FAILURE_VIEW", "{}.index"), ("MESSAGE_STORAGE", "{}.index"), ("SESSION_ENGINE", "{}")],
)
def test_receivers_are_found_in_what_djangos_middleware_imports(
    settings, write_module, name, value
):
    DeliveryFactory(status="pending")
    setattr(settings, name, value.format(write_module(CONNECTS)))
    work()
    assert statuses() == ["succeeded"]


@pytest.mark.parametrize(
    ("acts", "status"),
    [
        ([("discard", "--receiver", "early")], "succeeded"),
        ([("discard",)], "discarded"),
        ([("discard",), ("retry", "--receiver", "early")], "discarded"),
    ],
)
@pytest.mark.slow
def test_an_operators_act_plans_nothing_while_an_import_fails(
    settings, connect, write_module, monkeypatch, acts, status
):
    connect(dispatch_uid="early")
    row = DeliveryFactory(status="pending")
    settings.ROOT_URLCONF = write_module(f"import os\nos.environ['SEARCH_URL']\n{CONNECTS}")
    for act in acts:
        command(*act, row.pk, "--no-input")
    monkeypatch.setenv("SEARCH_URL", "set")
    work()
    assert statuses() == [status]
    command("retry", row.pk, "--receiver", "early")
    assert statuses() == [status]


@pytest.mark.parametrize("place", ["urlconf", "authenticator"])
@pytest.mark.slow
def test_a_failed_import_leaves_deliveries_due_and_is_logged_once(
    settings, configure, write_module, monkeypatch, caplog, place
):
    rows = DeliveryFactory.create_batch(3, status="pending")
    module = write_module(f"import os\nos.environ['SEARCH_URL']\n{CONNECTS}")
    if place == "urlconf":
        settings.ROOT_URLCONF = module
    else:
        configure(AUTHENTICATORS=[f"{module}.index"])
    monkeypatch.setattr(peers, "_renewed", {})
    work()
    command("retry", rows[0].pk)
    peers.announce("worker", 1)
    assert (statuses(), Process.objects.count()) == (["pending"] * 3, 0)
    assert ["SEARCH_URL" in record.getMessage() for record in caplog.records] == [True]
    monkeypatch.setenv("SEARCH_URL", "set")
    work()
    assert statuses() == ["succeeded"] * 3


@pytest.mark.processes
@pytest.mark.parametrize("kind", ["gunicorn", "uvicorn", "worker"])
def test_a_backlog_is_run_after_a_restart(processes, tmp_path, kind):
    DeliveryFactory.create_batch(10, status="pending")
    usual = "from tests.app.urls import urlpatterns"
    (tmp_path / "slow_urls.py").write_text(f"import time\ntime.sleep(1)\n{CONNECTS}\n{usual}")
    processes.path.append(tmp_path)
    processes.settings = {"ROOT_URLCONF": "slow_urls"}
    if kind == "worker":
        processes.worker("--skip-checks")
    else:
        assert post_to(processes.server(kind).port, body_of())[0] == 200
    wait_for(lambda: "pending" not in statuses())
    assert "unhandled" not in statuses()
    all_succeed()
    assert [each["name"] for each in Process.objects.get().receivers] == ["late"]
