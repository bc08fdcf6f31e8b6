"""OpenTelemetry and Sentry, with their real SDKs and nothing that leaves this process."""

import logging
import subprocess
import sys
import threading
from importlib import import_module

import opentelemetry
import pytest
import sentry_sdk
from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from sentry_sdk.integrations.logging import LoggingIntegration
from sentry_sdk.transport import Transport

from cs_webhooks.exceptions import DoNotRetry
from tests.support.processes import ROOT
from tests.support.running import wait_for, work
from tests.support.sending import send

pytestmark = pytest.mark.django_db


@pytest.fixture
def spans(monkeypatch):
    provider, exporter = TracerProvider(shutdown_on_exit=False), InMemorySpanExporter()
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    monkeypatch.setattr(trace, "get_tracer_provider", lambda: provider)
    return exporter.get_finished_spans


def test_each_call_is_a_consumer_span_linked_to_its_request(configure, connect, spans):
    configure(RUNNER="worker")
    tracer = trace.get_tracer("tests")
    connect(function=lambda **kwargs: tracer.start_span("inner").end(), dispatch_uid="good")
    connect(errors=[ValueError("Secret title")], dispatch_uid="bad")
    with tracer.start_as_current_span("POST") as request:
        row = send(title="Secret title")
    with tracer.start_as_current_span("unrelated"):
        work()
    _, inner, good, bad, _ = spans()
    assert (inner.parent, good.parent, good.kind) == (good.context, None, trace.SpanKind.CONSUMER)
    assert [link.context.span_id for link in bad.links] == [request.context.span_id]
    assert (good.name, dict(good.attributes)) == (
        "process entry_published",
        {
            "messaging.system": "cs_webhooks",
            "messaging.operation.name": "process",
            "messaging.operation.type": "process",
            "messaging.destination.name": "entry_published",
            "messaging.consumer.group.name": "good",
            "messaging.message.id": str(row.pk),
            "cs_webhooks.delivery_id": row.pk,
            "cs_webhooks.event_type": "entry_published",
            "cs_webhooks.receiver": "good",
            "cs_webhooks.outcome": "succeeded",
        },
    )
    assert (bad.status.is_ok, bad.attributes["error.type"]) == (False, "ValueError")
    assert "Secret" not in bad.to_json()


def test_a_burst_has_a_span_too(connect, spans):
    connect("burst_settled", quiet=0)
    send()
    work()
    assert [span.attributes["cs_webhooks.outcome"] for span in spans()] == ["gathered", "succeeded"]


@pytest.mark.slow
def test_neither_is_imported_for_a_project_that_does_not_use_it():
    code = (
        "import sys, django; django.setup(); import cs_webhooks.urls\n"
        "from cs_webhooks.common import tracing\n"
        "with tracing.calling('s', {}, tracing.traceparent()) as span: span.ended('failed', 'E')\n"
        "print([name for name in sys.modules if name.startswith(('opentelemetry', 'sentry'))])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT).strip() == b"[]"


def test_log_records_name_the_delivery_and_the_receiver(connect, caplog):
    connect(errors=[DoNotRetry()], dispatch_uid="index")
    row = send()
    error, notice = caplog.records
    assert (error.delivery_id, error.receiver, notice.delivery_id) == (row.pk, "index", row.pk)


@pytest.mark.parametrize("event_level", [None, logging.ERROR])
def test_sentry_gets_an_error_once_and_with_no_other_deliverys_context(
    configure, connect, event_level
):
    events = []

    class Memory(Transport):
        def capture_envelope(self, envelope):
            events.extend(filter(None, [envelope.get_event()]))

    def receive(event, **kwargs):
        sentry_sdk.add_breadcrumb(message=f"at {event.uid}")
        sentry_sdk.set_tag(event.uid, "seen")
        if event.uid == "second":
            raise DoNotRetry

    configure(RUNNER="worker")
    connect(function=receive)
    _, row = send(uid="first"), send(uid="second")
    options = {
        "default_integrations": False,
        "integrations": [LoggingIntegration(event_level=event_level)],
    }
    sentry_sdk.init("http://key@127.0.0.1:1/1", transport=Memory(), **options)
    try:
        with sentry_sdk.isolation_scope() as request:
            request.set_tag("request", "of a third")
            request.add_event_processor(lambda event, hint: {**event, "request": {"url": "third"}})
            work()
    finally:
        sentry_sdk.get_global_scope().set_client(None)
    [event] = events
    assert event["exception"]["values"][0]["type"] == "DoNotRetry"
    crumbs = [crumb["message"] for crumb in event["breadcrumbs"]["values"]]
    assert ("at first" in crumbs, "at second" in crumbs) == (False, True)
    assert {"first", "second", "request"} & set(event["tags"]) == {"second"}
    assert "request" not in event
    assert event["tags"]["cs_webhooks.delivery_id"] in (row.pk, str(row.pk))


def test_a_request_is_stored_while_another_thread_imports_opentelemetry(tmp_path, monkeypatch):
    """As Celery's publisher does, in the outbox's thread."""
    (tmp_path / "trace.py").write_text(
        "import time; time.sleep(0.3)\nfrom opentelemetry.trace.propagation import get_current_span"
    )
    monkeypatch.setattr(opentelemetry, "__path__", [str(tmp_path)])
    monkeypatch.setattr(opentelemetry, "trace", trace)
    monkeypatch.delitem(sys.modules, "opentelemetry.trace")
    importing = threading.Thread(target=import_module, args=["opentelemetry.trace"])
    importing.start()
    try:
        wait_for(lambda: "opentelemetry.trace" in sys.modules)
        assert send().response_status == 200
    finally:
        importing.join()
