"""Each call as a span for OpenTelemetry, and in a scope of its own for Sentry.

A project that traces has imported these before its first request, so nothing is imported here.
"""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from typing import Any


@dataclass(frozen=True)
class Span:
    """A call's span, which does nothing where OpenTelemetry is not in use."""

    _span: Any = None

    def ended(self, outcome: str, error_type: str) -> None:
        if self._span is None:
            return
        self._span.set_attribute("cs_webhooks.outcome", outcome)
        if error_type:
            # The message and the traceback are left out, as they may quote the body.
            self._span.set_attribute("error.type", error_type)
            self._span.set_status(sys.modules["opentelemetry.trace"].StatusCode.ERROR)


def traceparent() -> str | None:
    """Return the current span, in the W3C's form."""
    trace = _get_if_imported("opentelemetry.trace")
    context = trace.get_current_span().get_span_context() if trace else None
    if not (context and context.is_valid):
        return None
    return f"00-{context.trace_id:032x}-{context.span_id:016x}-{context.trace_flags:02x}"


@contextmanager
def calling(signal: str, log_fields: Mapping[str, object], parent: str | None) -> Iterator[Span]:
    """Trace one call.

    `log_fields` has the receiver and the job's id. `parent` is the request that stored the job.
    """
    trace = _get_if_imported("opentelemetry.trace")
    with isolated(log_fields):
        if trace is None:
            yield Span()
        else:
            with _start_span(trace, signal, log_fields, parent) as span:
                yield Span(span)


@contextmanager
def isolated(log_fields: Mapping[str, object]) -> Iterator[None]:
    """Give the block Sentry scopes of its own, tagged with the fields.

    A thread has the scopes of whichever request started it, and keeps them from call to call.
    """
    sentry = _get_sentry()
    if sentry is None:
        yield
        return
    isolation_scope = sentry.Scope(ty=sentry.scope.ScopeType.ISOLATION)
    current_scope = sentry.Scope(ty=sentry.scope.ScopeType.CURRENT)
    for name, value in log_fields.items():
        isolation_scope.set_tag(f"cs_webhooks.{name}", value)
    with sentry.scope.use_isolation_scope(isolation_scope), sentry.scope.use_scope(current_scope):
        yield


@contextmanager
def reporting(error: BaseException) -> Iterator[None]:
    """Log the error inside this. Sentry then has it once, whether or not it listens to the log."""
    sentry = _get_sentry()
    before = sentry and sentry.last_event_id()
    yield
    if sentry and sentry.last_event_id() == before:
        sentry.capture_exception(error)


def _get_if_imported(name: str) -> Any:
    """Return the module, or None. If another thread is still importing it, wait for that."""
    return import_module(name) if sys.modules.get(name) else None


def _get_sentry() -> Any:
    sentry = _get_if_imported("sentry_sdk")
    return sentry if hasattr(sentry, "is_initialized") and sentry.is_initialized() else None


def _start_span(
    trace: Any, signal: str, log_fields: Mapping[str, object], parent: str | None
) -> Any:
    links = []
    if parent:
        _, trace_id, span_id, flags = (int(part, 16) for part in parent.split("-"))
        links.append(
            trace.Link(trace.SpanContext(trace_id, span_id, True, trace.TraceFlags(flags)))
        )
    message_id = log_fields.get("delivery_id") or f"burst-{log_fields['burst_id']}"
    attributes = {
        "messaging.system": "cs_webhooks",
        "messaging.operation.name": "process",
        "messaging.operation.type": "process",
        "messaging.destination.name": signal,
        "messaging.consumer.group.name": log_fields["receiver"],
        "messaging.message.id": str(message_id),
        **{f"cs_webhooks.{name}": value for name, value in log_fields.items()},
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
