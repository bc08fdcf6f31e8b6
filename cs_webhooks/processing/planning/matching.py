"""One interface to the two kinds of job: which receivers each has, and how they are called."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from copy import copy
from dataclasses import dataclass
from datetime import datetime
from functools import partial

from ...conf import get_config
from ...events.superseding import is_backdated
from ...models import Burst, Delivery, Job, Origin, Trigger
from ...receivers.calling.host_exits import is_host_exit
from ...receivers.options import Options
from ...receivers.registry import ConnectedReceiver, all_receivers, receivers_for, signals_for
from ...signals import burst_settled
from ..host.peers import RemoteReceiver
from ..run import errors
from ..storage import burst_members, bursts

_FIRST_TRIGGERS: dict[str, Trigger] = {Origin.BACKFILL: Trigger.BACKFILL, Origin.SYNC: Trigger.SYNC}


@dataclass(frozen=True)
class Match:
    """A receiver whose filters let a job in, with the options that apply to it."""

    signal: str
    receiver: ConnectedReceiver | RemoteReceiver
    options: Options
    #: What was raised while the filters were tested. It counts as this receiver's failure.
    error: BaseException | None = None
    #: Whether the other filters passed, and `when` then declined the event.
    declined: bool = False
    #: Whether the job is a burst. A delivery matches a burst's receiver too, in order to join.
    is_for_burst: bool = False

    @property
    def joins_burst(self) -> bool:
        return self.signal == burst_settled.name and not self.is_for_burst


#: By the key that a receiver shares with its call.
Matches = dict[str, Match]


@dataclass(frozen=True)
class Work:
    """What a call does."""

    run: Callable[[], object]
    #: Whether its writes are committed together with the record of its success.
    atomic: bool
    #: Whether it only adds the delivery to a burst, and calls none of the project's code.
    joins_burst: bool = False


class DeliveryAdapter:
    def __init__(self, job: Delivery) -> None:
        self.job = job
        self.first_trigger = _FIRST_TRIGGERS.get(job.origin, Trigger.RECEIVED)
        self.log_fields = {"delivery_id": job.pk, "event_type": job.event_type}
        self.traceparent = job.traceparent

    def arrived_at(self, planned_at: datetime) -> datetime:
        """A backfilled or reconciled row has its event's time, so it counts from its planning."""
        return planned_at if is_backdated(self.job) else self.job.received_at

    def find_matches(self, remote_receivers: Sequence[RemoteReceiver]) -> Matches:
        """Test each receiver's filters. `when` is the project's code, so hold no lock meanwhile."""
        candidates = self._list_candidates(remote_receivers)
        if candidates and "body" not in vars(self.job):
            # The body is loaded here, because a database that fails to is no receiver's fault.
            self.job.refresh_from_db(fields=["body"])
        matches = [self._match(signal, receiver) for signal, receiver in candidates]
        return {match.receiver.key: match for match in matches if match}

    def list_call_keys(self, matches: Matches) -> list[str]:
        return [key for key, match in matches.items() if not match.declined]

    def prepare_work(self, receiver: ConnectedReceiver, options: Options) -> Work:
        if receiver.signal is burst_settled:
            join = partial(bursts.join, self.job, receiver.name, options)
            return Work(join, atomic=True, joins_burst=True)
        # Each receiver gets a delivery and an event of its own, so that none can spoil the next's.
        # The copy takes the parsed event with it, and the job parses its body again if asked.
        delivery = copy(self.job)
        vars(self.job).pop("event", None)
        call = partial(receiver.call, sender=Delivery, event=delivery.event, delivery=delivery)
        return Work(call, options.atomic)

    def last_delivery(self) -> Delivery | None:
        return self.job

    def _list_candidates(
        self, remote_receivers: Sequence[RemoteReceiver]
    ) -> list[tuple[str, ConnectedReceiver | RemoteReceiver]]:
        """Return each receiver of the event's type, with the name of its signal."""
        signals = signals_for(self.job.event_type)
        candidates: list[tuple[str, ConnectedReceiver | RemoteReceiver]] = []
        candidates += [(each.signal.name, each) for each in receivers_for(self.job)]
        candidates += [(each.signal, each) for each in remote_receivers if each.signal in signals]
        only = self.job.only_receiver
        return [(signal, each) for signal, each in candidates if not only or each.name == only]

    def _match(self, signal: str, receiver: ConnectedReceiver | RemoteReceiver) -> Match | None:
        options_with_when = [each for each in receiver.options if each.when]
        try:
            event = self.job.event
            with errors.connections_restored() if options_with_when else nullcontext():
                options = receiver.options_for(event, self.job.endpoint)
            if options:
                return Match(signal, receiver, options)
            if any(each.matches(event, self.job.endpoint) for each in options_with_when):
                return Match(signal, receiver, receiver.options[0], declined=True)
        except (Exception, SystemExit) as error:
            if is_host_exit(error):
                raise
            return Match(signal, receiver, receiver.options[0], error)
        return None


class BurstAdapter:
    first_trigger = Trigger.SCHEDULE
    traceparent = None

    def __init__(self, job: Burst) -> None:
        self.job = job
        self.log_fields = {"burst_id": job.pk}

    def arrived_at(self, planned_at: datetime) -> datetime:
        return planned_at

    def find_matches(self, remote_receivers: Sequence[RemoteReceiver]) -> Matches:
        """A burst belongs to one receiver, whose filters were tested as each delivery joined."""
        remote = [each for each in remote_receivers if each.signal == burst_settled.name]
        receivers: list[ConnectedReceiver | RemoteReceiver] = [*burst_settled.connected(), *remote]
        return {
            receiver.key: Match(
                burst_settled.name, receiver, receiver.options[0], is_for_burst=True
            )
            for receiver in receivers
            if receiver.name == self.job.receiver
        }

    def list_call_keys(self, matches: Matches) -> list[str]:
        """A burst gets its call even if the receiver is gone. The call then fails as missing."""
        return [f"{burst_settled.name}:{self.job.receiver}"]

    def prepare_work(self, receiver: ConnectedReceiver, options: Options) -> Work:
        events, deliveries = burst_members.load_members_lazily(self.job)
        call = partial(receiver.call, sender=Delivery, events=events, deliveries=deliveries)
        return Work(call, options.atomic)

    def last_delivery(self) -> Delivery | None:
        return bursts.members(self.job).order_by("pk").last()


JobAdapter = DeliveryAdapter | BurstAdapter


def adapter_for(job: Job) -> JobAdapter:
    if isinstance(job, Delivery):
        return DeliveryAdapter(job)
    assert isinstance(job, Burst)
    return BurstAdapter(job)


def retry_delays_of(match: Match | None) -> tuple[float, ...]:
    """Return the receiver's own `retry_delays`, or else the setting."""
    if match and match.options.retry_delays is not None:
        return match.options.retry_delays
    return get_config().retry_delays


def outage_after_of(match: Match | None) -> int | None:
    """Return the receiver's own `outage_after`, or else the setting. None means no outages."""
    # Joining a burst calls none of the receiver's code, so it goes on while the receiver is down.
    if match is None or match.joins_burst:
        return None
    return match.options.outage_after or get_config().outage_after


def waits_out_outages(receiver: ConnectedReceiver | RemoteReceiver) -> bool:
    """Whether the receiver's calls are parked while its gate says that it is down.

    One connection with `outage_after` covers all those of the same function.
    """
    options = list(receiver.options)
    if isinstance(receiver, ConnectedReceiver):
        for other in all_receivers():
            if other.identity == receiver.identity:
                options += other.options
    return bool(get_config().outage_after) or any(each.outage_after for each in options)


def list_options_here(name: str) -> list[Options]:
    """Return the options of each of the receiver's connections in this process, if it has any."""
    receivers = [receiver for receiver in all_receivers() if receiver.name == name]
    return [options for receiver in receivers for options in receiver.options]


def concurrency_of(match: Match | None) -> int | None:
    """Return the receiver's limit. That of a remote receiver is for its own process to keep."""
    if match is None or match.declined or not isinstance(match.receiver, ConnectedReceiver):
        return None
    return match.options.concurrency
