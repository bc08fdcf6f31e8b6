"""The two kinds of job. All that differs between a delivery and a burst is here."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from copy import copy
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Any

from ..events.superseding import is_backdated
from ..models import Burst, Delivery, Job, Origin, Status, Trigger
from ..receivers.options import Options
from ..receivers.registry import Receiver, receivers_for, signals_for
from ..signals import burst_settled
from . import bursts, duplicates, invoke, transitions
from .peers import RemoteReceiver

_FIRST_TRIGGERS: dict[str, str] = {Origin.BACKFILL: Trigger.BACKFILL, Origin.SYNC: Trigger.SYNC}


@dataclass(frozen=True)
class Match:
    """A receiver whose filters let a job in."""

    signal: str
    receiver: Receiver | RemoteReceiver
    options: Options
    #: What was raised in deciding that. It is this receiver's failure, and no other's.
    error: BaseException | None = None
    #: Whether its `when` then said no.
    declined: bool = False


Matches = dict[str, Match]


@dataclass(frozen=True)
class Work:
    """What a call does, and its outcome if that returns."""

    run: Callable[[], object]
    atomic: bool
    outcome: str = transitions.SUCCEEDED


class DeliveryAdapter:
    def __init__(self, job: Delivery) -> None:
        self.job = job
        self.first_trigger = _FIRST_TRIGGERS.get(job.origin, Trigger.RECEIVED)
        self.about = {"delivery_id": job.pk, "event_type": job.event_type}
        self.traceparent = job.traceparent

    def arrived_at(self, planned_at: datetime) -> datetime:
        return planned_at if is_backdated(self.job) else self.job.received_at

    def matches(self, absent: list[RemoteReceiver]) -> Iterator[Match]:
        signals = signals_for(self.job.event_type)
        candidates: list[tuple[str, Receiver | RemoteReceiver]]
        candidates = [(each.signal.name, each) for each in receivers_for(self.job)]
        candidates += [(each.signal, each) for each in absent if each.signal in signals]
        # A database that fails to give a large body is no receiver's fault.
        if candidates and "body" not in vars(self.job):
            self.job.refresh_from_db(fields=["body"])
        for signal, receiver in candidates:
            try:
                event, endpoint = self.job.event, self.job.endpoint
                asks = any(each.when for each in receiver.options)
                with invoke.connections_restored() if asks else nullcontext():
                    options = receiver.options_for(event, endpoint)
                if options:
                    yield Match(signal, receiver, options)
                elif any(each.when and each.matches(event, endpoint) for each in receiver.options):
                    yield Match(signal, receiver, receiver.options[0], declined=True)
            except (Exception, SystemExit) as error:
                yield Match(signal, receiver, receiver.options[0], error)

    def required(self) -> list[str]:
        return []

    def on_claim(self) -> dict[str, Any]:
        return {} if self.job.fingerprint else duplicates.identify(self.job)

    def screen(self) -> dict[str, Any] | None:
        return duplicates.screen(self.job)

    def unhandled(self) -> dict[str, Any]:
        reason = "filtered_out" if receivers_for(self.job) else "no_receiver"
        return {"status": Status.UNHANDLED.value, "reason": reason}

    def work(self, receiver: Receiver, options: Options) -> Work:
        if receiver.signal is burst_settled:
            return Work(
                partial(bursts.join, self.job, receiver.name, options), True, transitions.GATHERED
            )
        # Each receiver gets objects of its own, so that none can spoil them for the next.
        delivery = copy(self.job)
        vars(self.job).pop("event", None)
        arguments = {"sender": Delivery, "event": delivery.event, "delivery": delivery}
        return Work(partial(receiver.call, **arguments), options.atomic)

    def last_delivery(self) -> Delivery | None:
        return self.job


class BurstAdapter:
    first_trigger = Trigger.SCHEDULE
    traceparent = None

    def __init__(self, job: Burst) -> None:
        self.job = job
        self.about = {"burst_id": job.pk}

    def arrived_at(self, planned_at: datetime) -> datetime:
        return planned_at

    def matches(self, absent: list[RemoteReceiver]) -> Iterator[Match]:
        theirs = [each for each in absent if each.signal == burst_settled.name]
        receivers: list[Receiver | RemoteReceiver] = [*burst_settled.connected(), *theirs]
        for receiver in receivers:
            if receiver.name == self.job.receiver:
                yield Match(burst_settled.name, receiver, receiver.options[0])

    def required(self) -> list[str]:
        """It gets a call even if its receiver has gone, which then counts as missing."""
        return [f"{burst_settled.name}:{self.job.receiver}"]

    def on_claim(self) -> dict[str, Any]:
        return {"open_resource": None}

    def screen(self) -> dict[str, Any] | None:
        return None

    def unhandled(self) -> dict[str, Any]:
        return {}

    def work(self, receiver: Receiver, options: Options) -> Work:
        arguments = bursts.arguments(self.job)
        return Work(partial(receiver.call, sender=Delivery, **arguments), options.atomic)

    def last_delivery(self) -> Delivery | None:
        return bursts.members(self.job).order_by("pk").last()


JobAdapter = DeliveryAdapter | BurstAdapter
_KINDS: dict[type[Job], Callable[[Any], JobAdapter]] = {
    Delivery: DeliveryAdapter,
    Burst: BurstAdapter,
}


def adapter_for(job: Job) -> JobAdapter:
    return _KINDS[type(job)](job)
