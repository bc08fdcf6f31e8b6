"""Receivers in real servers work as views would."""

import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import pytest
from django.db import connection

from cs_webhooks.models import Call, Delivery
from tests.app.models import Effect
from tests.support.ports import free_port
from tests.support.running import outcomes, statuses, wait_for
from tests.support.sending import body_of, post_to

pytestmark = pytest.mark.processes


@pytest.fixture(autouse=True)
def _receivers(processes):
    processes.settings["ROOT_URLCONF"] = "tests.calling.receivers"


def deliver(server, kind, uid, **fields):
    return post_to(server.port, body_of(kind, uid=uid, fields=fields), timeout=60)[0]


def wait_until_all_have_run():
    wait_for(lambda: not {"pending", "processing"} & set(statuses()), 120)


@pytest.fixture
def api_url():
    """An HTTP server that keeps its connections open, so that a client reuses them."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self):
            self.send_response(204)
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


@pytest.mark.skipif(connection.vendor != "sqlite", reason="Only SQLite has one lock for all.")
def test_on_startprojects_sqlite_every_upsert_succeeds_at_its_first_try(processes):
    processes.database["OPTIONS"] = {}
    server = processes.server(threads=4)
    with ThreadPoolExecutor(4) as senders:
        answers = senders.map(lambda uid: deliver(server, "entry_updated", f"e{uid}"), range(60))
    assert list(answers) == [200] * 60
    wait_until_all_have_run()
    assert [outcomes(row) for row in Delivery.objects.all()] == [[["succeeded"]]] * 60


@pytest.mark.parametrize(
    ("kind", "webhooks"),
    [
        ("gunicorn", {}),
        ("uvicorn", {}),
        ("uvicorn", {"THREADS": 0}),
        ("uvicorn", {"RUNNER": "before_response"}),
    ],
    ids=["wsgi", "asgi", "asgi-no-threads", "asgi-before-response"],
)
def test_a_module_level_async_client_keeps_working(processes, api_url, kind, webhooks):
    processes.webhooks.update(webhooks)
    server = processes.server(kind)
    for uid in "abc":
        deliver(server, "entry_created", uid, url=api_url)
        wait_until_all_have_run()
    assert statuses() == ["succeeded"] * 3
    [loop] = {note["loop"] for note in processes.trace("fetched")}
    if kind == "uvicorn":
        view = f"http://127.0.0.1:{server.port}/fetch/"
        assert httpx.get(view, params={"url": api_url}, trust_env=False).text == str(loop)


def test_a_dispatchers_thread_has_the_forced_script_name(processes, api_url):
    processes.settings["FORCE_SCRIPT_NAME"] = "/shop"
    deliver(processes.server(), "entry_created", "a", url=api_url)
    wait_until_all_have_run()
    assert [note["url"] for note in processes.trace("fetched")] == ["/shop/fetch/"]


def stop_between_two_calls(processes, kind, **fields):
    gate = processes.folder / "gate"
    server = processes.server(kind)
    deliver(server, "asset_published", "a", gate=str(gate), **fields)
    wait_for(lambda: processes.trace("waiting"))
    server.terminate()
    time.sleep(2)
    gate.touch()
    server.wait(60)


@pytest.mark.parametrize("kind", ["gunicorn", "uvicorn"])
def test_an_async_receiver_that_begins_during_shutdown_runs(processes, kind):
    stop_between_two_calls(processes, kind)
    assert statuses() == ["succeeded"]
    assert Effect.objects.count() == 1


def test_a_receiver_that_is_refused_a_thread_during_shutdown_keeps_its_try(processes):
    stop_between_two_calls(processes, "gunicorn", needs_a_thread=True)
    # Only some releases of Python 3.12 refuse the thread. On the others the receiver succeeds.
    assert statuses() in (["succeeded"], ["pending"])
    assert not Call.objects.exclude(error_type="").exists()


def test_under_gevent_an_async_receiver_leaves_the_orm_usable(processes):
    arguments = "django.core.wsgi:get_wsgi_application() --worker-class gevent"
    port = free_port()
    command = processes.start("gunicorn", *arguments.split(), f"--bind=127.0.0.1:{port}")
    server = processes.listening(command, port)
    for uid in "ab":
        assert deliver(server, "asset_created", uid) == 200
        wait_until_all_have_run()
    assert statuses() == ["succeeded"] * 2


@pytest.mark.skipif(sys.version_info < (3, 14), reason="Threads inherit nothing before 3.14.")
@pytest.mark.parametrize("kind", ["gunicorn", "uvicorn"])
def test_no_call_sees_the_context_of_the_request_that_started_its_thread(processes, kind):
    processes.settings["MIDDLEWARE"] = ["tests.calling.receivers.remember_the_visitor"]
    # Free-threaded Python has this on by default.
    server = processes.server(kind, env={"PYTHON_THREAD_INHERIT_CONTEXT": "1"})
    for uid in "abc":
        assert deliver(server, "term_created", uid) == 200
        wait_until_all_have_run()
    seen = [(note["visitor"], note["urlconf"]) for note in processes.trace("context")]
    assert seen == [(None, None)] * 6
