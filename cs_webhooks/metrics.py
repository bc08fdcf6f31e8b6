"""The status command's figures for Prometheus. This module needs the `prometheus` extra."""

import asyncio
import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import datetime
from typing import Any

from django.db import DatabaseError, InterfaceError, connections
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from .common.text import printable

__all__ = ["WebhookCollector"]

logger = logging.getLogger("cs_webhooks")

Figures = dict[str, Any]
#: A gauge's name, the values of its labels, and its value.
Sample = tuple[str, list[str], float]

# Each gauge's help text and labels.
_GAUGES = {
    "database_up": ("Whether the log could be read. If not, no other gauge is given.", []),
    "deliveries": ("Deliveries in the log.", ["status"]),
    "oldest_due_seconds": ("For how long the oldest due job has waited.", ["kind"]),
    "longest_running_seconds": ("For how long the oldest running call has run.", []),
    "looping_resources": ("Resources that seem to loop, up to five.", []),
    "processes": ("Live dispatchers and workers.", ["kind"]),
    "last_heard_timestamp_seconds": ("When any request last arrived.", ["endpoint"]),
    "last_accepted_timestamp_seconds": ("When a request was last accepted.", ["endpoint"]),
    "endpoint_errors": ("Errors in the endpoint's settings.", ["endpoint"]),
    "receivers": ("Connected receivers.", ["signal"]),
    "calls": ("Calls in the log.", ["receiver", "state"]),
    "receiver_paused": ("Whether the receiver is paused.", ["receiver"]),
    "receiver_typical_seconds": ("The median duration of its latest tries.", ["receiver"]),
    "receiver_slowest_seconds": ("The longest duration of its latest tries.", ["receiver"]),
    "receiver_last_success_timestamp_seconds": ("When it last succeeded.", ["receiver"]),
    "receiver_errors": ("Its failing calls, by error.", ["receiver", "type", "place"]),
}
_PROCESS_KINDS = ("web", "worker", "celery", "tasks")


class WebhookCollector(Collector):
    """Reads the database at each scrape, so any one process reports for them all."""

    def describe(self) -> Iterable[GaugeMetricFamily]:
        # Without this, registering would query the database at start-up.
        return _gauges().values()

    def collect(self) -> Iterator[GaugeMetricFamily]:
        figures = _read_off_the_event_loop()
        gauges = _gauges()
        gauges["database_up"].add_metric([], figures is not None)
        if figures is not None:
            for name, labels, value in (*_log_samples(figures), *_receiver_samples(figures)):
                gauges[name].add_metric(labels, value)
        yield from gauges.values()


def _read_off_the_event_loop() -> Figures | None:
    """`make_asgi_app()` collects on the loop, where Django allows no query."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(_read_figures).result()
    return _read_figures()


def _read_figures() -> Figures | None:
    # Imported late, so that the collector can be registered before the apps are ready.
    from .operations.status import report

    with _closing_new_connections():
        try:
            return report()
        except (DatabaseError, InterfaceError) as error:
            # Raising would fail the scrape of all the host's other metrics.
            logger.warning("Could not read the log for its metrics: %s", printable(error))
            return None


@contextmanager
def _closing_new_connections() -> Iterator[None]:
    """Close the connections that the block opens, whatever CONN_MAX_AGE says.

    prometheus-client's own server gives each scrape a new thread, outside any request, so nothing
    else would close them. A connection that was already open is closed only if it is spent.
    """
    already_open = {
        connection.alias
        for connection in connections.all(initialized_only=True)
        if connection.connection is not None
    }
    try:
        yield
    finally:
        for connection in connections.all(initialized_only=True):
            if connection.alias not in already_open:
                connection.close()
            elif not connection.in_atomic_block:
                connection.close_if_unusable_or_obsolete()


def _log_samples(figures: Figures) -> Iterator[Sample]:
    for status, count in figures["counts"].items():
        yield "deliveries", [status], count
    yield "oldest_due_seconds", ["delivery"], figures["oldest_due_seconds"] or 0
    yield "oldest_due_seconds", ["burst"], figures["oldest_due_burst_seconds"] or 0
    yield "longest_running_seconds", [], figures["longest_running_seconds"] or 0
    yield "looping_resources", [], len(figures["looping"])
    for kind in _PROCESS_KINDS:
        yield "processes", [kind], sum(each["kind"] == kind for each in figures["processes"])
    for endpoint in figures["endpoints"]:
        yield "endpoint_errors", [endpoint["name"]], len(endpoint["errors"])
        for key in ("last_heard", "last_accepted"):
            yield f"{key}_timestamp_seconds", [endpoint["name"]], _timestamp(endpoint[key])
    receivers = {(receiver["signal"], receiver["name"]) for receiver in figures["receivers"]}
    for signal, count in Counter(signal for signal, _ in receivers).items():
        yield "receivers", [signal], count


def _receiver_samples(figures: Figures) -> Iterator[Sample]:
    for name, each in figures["by_receiver"].items():
        for state, count in each["counts"].items():
            yield "calls", [name, state], count
        yield "receiver_paused", [name], each["paused"]
        yield "receiver_last_success_timestamp_seconds", [name], _timestamp(each["last_success"])
        for key in ("typical_seconds", "slowest_seconds"):
            if each[key] is not None:
                yield f"receiver_{key}", [name], each[key]
        for error in each["errors"]:
            yield "receiver_errors", [name, error["type"], error["place"]], error["count"]


def _timestamp(time: datetime | None) -> float:
    return time.timestamp() if time else 0


def _gauges() -> dict[str, GaugeMetricFamily]:
    return {
        name: GaugeMetricFamily(f"cs_webhooks_{name}", text, labels=labels)
        for name, (text, labels) in _GAUGES.items()
    }
