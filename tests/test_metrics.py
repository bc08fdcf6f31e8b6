import asyncio
from datetime import UTC, datetime
from urllib.request import urlopen

import pytest
from django.db import connection, connections
from django.db.backends.signals import connection_created
from prometheus_client import CollectorRegistry, Gauge, make_asgi_app, start_http_server

from cs_webhooks.metrics import WebhookCollector
from cs_webhooks.models import Receiver
from tests.operations.rows import TIMEOUT, call, process
from tests.support.manual import example


@pytest.fixture
def registry():
    registry = CollectorRegistry()
    registry.register(WebhookCollector())
    return registry


def scrape_over_asgi(registry):
    sent = []

    async def receive():
        return {"type": "http.request"}

    async def send(message):
        sent.append(message)

    asyncio.run(make_asgi_app(registry)({"type": "http", "headers": []}, receive, send))
    return sent[-1]["body"].decode()


@pytest.mark.django_db
def test_the_figures_of_each_receiver(registry):
    success = datetime(2026, 1, 31, tzinfo=UTC)
    call(duration=0.25, changed_at=success), call(state="failed", times=1200, **TIMEOUT)
    Receiver.objects.create(name="shop.index", key="k")
    process("web")

    def value(name, **labels):
        return registry.get_sample_value(f"cs_webhooks_{name}", labels)

    index = {"receiver": "shop.index"}
    assert value("calls", **index, state="failed") == 1200
    assert value("receiver_errors", **index, type="TimeoutError", place="search.py:12 in index")
    assert value("receiver_last_success_timestamp_seconds", **index) == success.timestamp()
    assert (value("receiver_paused", **index), value("database_up")) == (1, 1)
    assert (value("processes", kind="web"), value("processes", kind="worker")) == (1, 0)


@pytest.mark.django_db(transaction=True)
def test_it_can_be_scraped_on_an_event_loop(registry):
    call(duration=0.25)
    scraped = scrape_over_asgi(registry)
    assert 'cs_webhooks_deliveries{status="succeeded"} 1.0' in scraped
    assert 'cs_webhooks_receiver_typical_seconds{receiver="shop.index"} 0.25' in scraped


@pytest.mark.django_db(transaction=True)
def test_an_outage_is_a_gauge_and_spares_the_hosts_metrics(registry, monkeypatch, tmp_path):
    Gauge("hosts_own", "Of the project.", registry=registry).set(7)
    down = {"NAME": str(tmp_path / "no" / "such.sqlite3")}
    if connection.vendor != "sqlite":
        down = {"HOST": "127.0.0.1", "PORT": 1}
    with monkeypatch.context() as patch:
        connection.close()
        for key, value in down.items():
            patch.setitem(connections.settings["default"], key, value)
        assert registry.get_sample_value("cs_webhooks_database_up") == 0
        scraped = scrape_over_asgi(registry)
    assert "cs_webhooks_database_up 0.0" in scraped
    assert "hosts_own 7.0" in scraped
    assert "cs_webhooks_deliveries{" not in scraped
    assert registry.get_sample_value("cs_webhooks_database_up") == 1


@pytest.mark.django_db
@pytest.mark.parametrize("multiprocess", [False, True])
def test_the_documented_view_exports_in_either_mode(monkeypatch, tmp_path, rf, multiprocess):
    if multiprocess:
        monkeypatch.setenv("PROMETHEUS_MULTIPROC_DIR", str(tmp_path))
    exec(example("def metrics"), names := {})
    for _ in range(2):
        assert b"cs_webhooks_database_up 1.0" in names["metrics"](rf.get("/metrics")).content


@pytest.mark.django_db(transaction=True)
def test_scrapes_of_prometheuss_own_server_leave_no_connection_open(registry, monkeypatch):
    monkeypatch.setitem(connections.settings["default"], "CONN_MAX_AGE", 600)
    opened = []

    def note_connection(connection, **kwargs):
        opened.append(connection)

    connection_created.connect(note_connection)
    server, thread = start_http_server(0, addr="127.0.0.1", registry=registry)
    try:
        for _ in range(3):
            with urlopen(f"http://127.0.0.1:{server.server_port}/") as response:
                assert b"cs_webhooks_database_up 1.0" in response.read()
    finally:
        server.shutdown()
        server.server_close()
        thread.join()
        connection_created.disconnect(note_connection)
    assert [each.connection for each in opened] == [None] * 3


@pytest.mark.django_db(transaction=True)
def test_a_scrape_leaves_open_the_persistent_connection_that_it_found(registry, monkeypatch):
    monkeypatch.setitem(connections.settings["default"], "CONN_MAX_AGE", 600)
    connection.close()
    connection.ensure_connection()
    session = connection.connection
    assert registry.get_sample_value("cs_webhooks_database_up") == 1
    assert connection.connection is session
