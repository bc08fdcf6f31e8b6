"""Each call as a span for OpenTelemetry, and in a scope of its own for Sentry.

A project that traces has imported these before its first request, so nothing is imported here.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from importlib import import_module
from typing import Any


@dataclass(frozen=True)
class Span:
    _span: Any = None

    def ended(self, outcome: str, error_type: str) -> None:
        if self._span is None:
            return
        self._span.set_attribute("cs_webhooks.outcome", outcome)
        if error_type:
            # Not the message or the traceback, which may quote the body.
            self._span.set_attribute("error.type", error_type)
            self._span.set_status(sys.modules["opentelemetry.trace"].StatusCode.ERROR)


def traceparent() -> str | None:
    """The current span, in the W3C's form."""
    trace = _if_imported("opentelemetry.trace")
    context = trace.get_current_span().get_span_context() if trace else None
    if not (context and context.is_valid):
        return None
    return f"00-{context.trace_id:032x}-{context.span_id:016x}-{context.trace_flags:02x}"


@contextmanager
def calling(signal: str, about: dict[str, Any], parent: str | None) -> Iterator[Span]:
    """`about` has the receiver and the job's id. `parent` is the request that stored the job."""
    trace = _if_imported("opentelemetry.trace")
    with isolated(about), _span(trace, signal, about, parent) if trace else nullcontext() as span:
        yield Span(span)


@contextmanager
def isolated(about: dict[str, Any]) -> Iterator[None]:
    """A thread has the scopes of whichever request started it, and keeps them from call to call."""
    if not (sentry := _sentry()):
        yield
        return
    kinds = sentry.scope.ScopeType
    outer, inner = sentry.Scope(ty=kinds.ISOLATION), sentry.Scope(ty=kinds.CURRENT)
    for name, value in about.items():
        outer.set_tag(f"cs_webhooks.{name}", value)
    with sentry.scope.use_isolation_scope(outer), sentry.scope.use_scope(inner):
        yield


@contextmanager
def reporting(error: BaseException) -> Iterator[None]:
    """Log the error inside this. Sentry then has it once, whether or not it listens to the log."""
    sentry = _sentry()
    before = sentry and sentry.last_event_id()
    yield
    if sentry and sentry.last_event_id() == before:
        sentry.capture_exception(error)


def _if_imported(name: str) -> Any:
    """If another thread is still importing it, this waits until the module is whole."""
    return import_module(name) if sys.modules.get(name) else None


def _sentry() -> Any:
    sentry = _if_imported("sentry_sdk")
    return sentry if hasattr(sentry, "is_initialized") and sentry.is_initialized() else None


def _span(trace: Any, signal: str, about: dict[str, Any], parent: str | None) -> Any:
    links = []
    if parent:
        _, trace_id, span_id, flags = (int(part, 16) for part in parent.split("-"))
        links.append(
            trace.Link(trace.SpanContext(trace_id, span_id, True, trace.TraceFlags(flags)))
        )
    attributes = {
        "messaging.system": "cs_webhooks",
        "messaging.operation.name": "process",
        "messaging.operation.type": "process",
        "messaging.destination.name": signal,
        "messaging.consumer.group.name": about["receiver"],
        "messaging.message.id": str(about.get("delivery_id") or f"burst-{about['burst_id']}"),
        **{f"cs_webhooks.{name}": value for name, value in about.items()},
    }
    return trace.get_tracer("cs_webhooks").start_as_current_span(
        f"process {signal}",
        # Whatever request happens to be current did not cause this call.
        context=trace.set_span_in_context(trace.INVALID_SPAN),
        kind=trace.SpanKind.CONSUMER,
        attributes=attributes,
        links=links,
        record_exception=False,
    )
