"""The status command's figures for Prometheus. It needs the `prometheus` extra."""

from collections import Counter
from collections.abc import Iterable, Iterator

from django.db import close_old_connections
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

__all__ = ["WebhookCollector"]

# Each gauge's help text and labels.
_GAUGES = {
    "deliveries": ("Deliveries in the log.", ["status"]),
    "oldest_due_seconds": ("For how long the oldest due job has waited.", ["kind"]),
    "last_heard_timestamp_seconds": ("When any request last arrived.", ["endpoint"]),
    "last_accepted_timestamp_seconds": ("When a request was last accepted.", ["endpoint"]),
    "endpoint_errors": ("Errors in the endpoint's settings.", ["endpoint"]),
    "receivers": ("Connected receivers.", ["signal"]),
}


class WebhookCollector(Collector):
    """Reads the database at each scrape, so any one process reports for them all."""

    def describe(self) -> Iterable[GaugeMetricFamily]:
        # Without this, registering would query the database at start-up.
        return _gauges().values()

    def collect(self) -> Iterator[GaugeMetricFamily]:
        # Imported late, so that the collector can be registered before the apps are ready.
        from .models import in_transaction
        from .operations.status import report

        figures, gauges = report(), _gauges()
        if not in_transaction():
            # A scrape may come through prometheus-client's own server, outside any request.
            close_old_connections()
        for status, count in figures["counts"].items():
            gauges["deliveries"].add_metric([status], count)
        for kind, key in (
            ("delivery", "oldest_due_seconds"),
            ("burst", "oldest_due_burst_seconds"),
        ):
            gauges["oldest_due_seconds"].add_metric([kind], figures[key] or 0)
        for endpoint in figures["endpoints"]:
            label = [endpoint["name"]]
            gauges["endpoint_errors"].add_metric(label, len(endpoint["errors"]))
            for key in ("last_heard", "last_accepted"):
                time = endpoint[key].timestamp() if endpoint[key] else 0
                gauges[f"{key}_timestamp_seconds"].add_metric(label, time)
        receivers = {(receiver["signal"], receiver["name"]) for receiver in figures["receivers"]}
        for signal, count in Counter(signal for signal, _ in receivers).items():
            gauges["receivers"].add_metric([signal], count)
        yield from gauges.values()


def _gauges() -> dict[str, GaugeMetricFamily]:
    return {
        name: GaugeMetricFamily(f"cs_webhooks_{name}", text, labels=labels)
        for name, (text, labels) in _GAUGES.items()
    }
