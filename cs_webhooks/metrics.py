"""The status command's figures for Prometheus. This module needs the `prometheus` extra."""

import asyncio
import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import datetime
from typing import TYPE_CHECKING

from django.db import DatabaseError, InterfaceError, connections
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from .common.text import printable

if TYPE_CHECKING:
    from .operations.status_figures import EndpointFigures, ReceiverFigures, StatusFigures

__all__ = ["WebhookCollector"]

logger = logging.getLogger("cs_webhooks")

#: A gauge's name, the values of its labels, and its value.
Sample = tuple[str, list[str], float]

# Each gauge's help text and labels.
_GAUGES = {
    "database_up": ("Whether the log could be read. If not, no other gauge is given.", []),
    "problems": ("Problems for which the status command would exit with 1.", []),
    "deliveries": ("Deliveries in the log.", ["status"]),
    "oldest_due_seconds": ("For how long the oldest work that could run has waited.", ["kind"]),
    "longest_running_seconds": ("For how long the oldest running call has run.", []),
    "looping_resources": ("Resources that seem to loop, up to five.", []),
    "processes": ("Live dispatchers and workers.", ["kind"]),
    "last_heard_timestamp_seconds": ("When any request last arrived.", ["endpoint"]),
    "last_accepted_timestamp_seconds": ("When a request was last accepted.", ["endpoint"]),
    "endpoint_errors": ("Errors in the endpoint's settings.", ["endpoint"]),
    "receivers": ("Connected receivers.", ["signal"]),
    "calls": ("Calls in the log.", ["receiver", "state"]),
    "receiver_paused": ("Whether the receiver is paused.", ["receiver"]),
    "receiver_down": ("Whether the receiver is down.", ["receiver"]),
    "receiver_typical_seconds": ("The median duration of its latest tries.", ["receiver"]),
    "receiver_slowest_seconds": ("The longest duration of its latest tries.", ["receiver"]),
    "receiver_last_success_timestamp_seconds": ("When it last succeeded.", ["receiver"]),
    "receiver_errors": ("Its failing calls, by error.", ["receiver", "type", "place"]),
    "task_last_success_timestamp_seconds": ("When a housekeeping task last succeeded.", ["task"]),
    "task_problem": ("Whether a scheduled task has failed, or missed two of its times.", ["task"]),
}
_PROCESS_KINDS = ("web", "worker", "celery", "tasks")


class WebhookCollector(Collector):
    """Reads the database at each scrape, so any one process reports for them all."""

    def describe(self) -> Iterable[GaugeMetricFamily]:
        # Without this, registering would query the database at start-up.
        return _create_gauges().values()

    def collect(self) -> Iterator[GaugeMetricFamily]:
        figures = _read_off_the_event_loop()
        gauges = _create_gauges()
        gauges["database_up"].add_metric([], figures is not None)
        if figures is not None:
            for name, labels, value in _list_samples(figures):
                gauges[name].add_metric(labels, value)
        yield from gauges.values()


def _read_off_the_event_loop() -> "StatusFigures | None":
    """`make_asgi_app()` collects on the loop, where Django allows no query."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(_read_figures).result()
    return _read_figures()


def _read_figures() -> "StatusFigures | None":
    # Imported late, so that the collector can be registered before the apps are ready.
    from .status import get_status

    with _closing_new_connections():
        try:
            return get_status()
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


def _list_samples(figures: "StatusFigures") -> Iterator[Sample]:
    yield from _sample_log(figures)
    for endpoint in figures["endpoints"]:
        yield from _sample_endpoint(endpoint)
    for name, receiver in figures["by_receiver"].items():
        yield from _sample_receiver(name, receiver)
    for name, task in figures["schedule"].items():
        yield "task_last_success_timestamp_seconds", [name], _to_timestamp(task["last_success"])
        yield "task_problem", [name], task["problem"] is not None


def _sample_log(figures: "StatusFigures") -> Iterator[Sample]:
    yield "problems", [], len(figures["problems"])
    for status, count in figures["counts"].items():
        yield "deliveries", [status], count
    yield "oldest_due_seconds", ["delivery"], figures["oldest_due_seconds"] or 0
    yield "oldest_due_seconds", ["burst"], figures["oldest_due_burst_seconds"] or 0
    yield "longest_running_seconds", [], figures["longest_running_seconds"] or 0
    yield "looping_resources", [], len(figures["looping"])
    process_counts = Counter(process["kind"] for process in figures["processes"])
    for kind in _PROCESS_KINDS:
        yield "processes", [kind], process_counts[kind]
    receivers = {(receiver["signal"], receiver["name"]) for receiver in figures["receivers"]}
    for signal, count in Counter(signal for signal, _ in receivers).items():
        yield "receivers", [signal], count


def _sample_endpoint(endpoint: "EndpointFigures") -> Iterator[Sample]:
    name = endpoint["name"]
    yield "endpoint_errors", [name], len(endpoint["errors"])
    yield "last_heard_timestamp_seconds", [name], _to_timestamp(endpoint["last_heard"])
    yield "last_accepted_timestamp_seconds", [name], _to_timestamp(endpoint["last_accepted"])


def _sample_receiver(name: str, receiver: "ReceiverFigures") -> Iterator[Sample]:
    for state, count in receiver["counts"].items():
        yield "calls", [name, state], count
    yield "receiver_paused", [name], receiver["paused"]
    yield "receiver_down", [name], receiver["down_since"] is not None
    yield "receiver_last_success_timestamp_seconds", [name], _to_timestamp(receiver["last_success"])
    if receiver["typical_seconds"] is not None:
        yield "receiver_typical_seconds", [name], receiver["typical_seconds"]
    if receiver["slowest_seconds"] is not None:
        yield "receiver_slowest_seconds", [name], receiver["slowest_seconds"]
    for error in receiver["errors"]:
        yield "receiver_errors", [name, error["type"], error["place"]], error["count"]


def _to_timestamp(time: datetime | None) -> float:
    return time.timestamp() if time else 0


def _create_gauges() -> dict[str, GaugeMetricFamily]:
    return {
        name: GaugeMetricFamily(f"cs_webhooks_{name}", text, labels=labels)
        for name, (text, labels) in _GAUGES.items()
    }
