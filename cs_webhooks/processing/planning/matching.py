"""One interface to the two kinds of job: which receivers each has, and what those are given."""

from collections.abc import Sequence
from contextlib import nullcontext
from copy import copy
from dataclasses import dataclass, replace
from datetime import datetime

from ...conf import get_config
from ...events.superseding import is_backdated
from ...models import Burst, Delivery, Job, Origin, Trigger
from ...receivers.calling.connections import connections_restored
from ...receivers.calling.host_exits import is_host_exit
from ...receivers.catalog import AnyReceiver, Catalog, Limits, get_signal_name
from ...receivers.options import Options
from ...receivers.registry import ConnectedReceiver, receivers_for, signals_for
from ...signals import burst_settled
from ..rules.transitions import CallSnapshot
from ..storage import burst_members

_FIRST_TRIGGERS: dict[str, Trigger] = {Origin.BACKFILL: Trigger.BACKFILL, Origin.SYNC: Trigger.SYNC}


@dataclass(frozen=True)
class Match:
    """A receiver whose filters let a job in, with the options that apply to it."""

    receiver: AnyReceiver
    options: Options
    #: What was raised while the filters or `after` were checked. The call fails with it.
    error: BaseException | None = None
    #: Whether the other filters passed, and `when` then declined the event.
    declined: bool = False
    #: Whether the call only adds a delivery to a burst, and so runs none of the project's code.
    joins_burst: bool = False
    #: The names of the receivers in the option `after`.
    prerequisites: Sequence[str] = ()

    @property
    def is_remote(self) -> bool:
        """Whether only other processes have the receiver. Those ask its `when` themselves."""
        return not isinstance(self.receiver, ConnectedReceiver)

    @property
    def takes_batches(self) -> bool:
        """Whether the call can be made as a part of a batch."""
        is_callable = not (self.is_remote or self.error or self.declined)
        return is_callable and self.options.batch_size is not None


#: By the key that a receiver shares with its call.
Matches = dict[str, Match]


class DeliveryAdapter:
    def __init__(self, job: Delivery) -> None:
        self.job = job
        self.first_trigger = _FIRST_TRIGGERS.get(job.origin, Trigger.RECEIVED)
        self.traceparent = job.traceparent

    def arrived_at(self, planned_at: datetime) -> datetime:
        """A backfilled or reconciled row has its event's time, so it counts from its planning."""
        return planned_at if is_backdated(self.job) else self.job.received_at

    def find_matches(self, catalog: Catalog) -> Matches:
        """Test each receiver's filters. `when` is the project's code, so hold no lock meanwhile."""
        candidates = self._list_candidates(catalog)
        if candidates and "body" not in vars(self.job):
            # The body is loaded here, because a database that fails to is no receiver's fault.
            self.job.refresh_from_db(fields=["body"])
        matches = [self._match(receiver, catalog) for receiver in candidates]
        return {match.receiver.key: match for match in matches if match}

    def list_call_keys(self, matches: Matches) -> list[str]:
        return [key for key, match in matches.items() if not match.declined]

    def build_arguments(self, calls: Sequence[CallSnapshot]) -> dict[str, object]:
        """Each receiver gets its own delivery and event, so that none can spoil another's."""
        # The copy takes the parsed event with it, and the job parses its body again if asked.
        delivery = copy(self.job)
        vars(self.job).pop("event", None)
        delivery.loaded_results = {call.receiver: call.result for call in calls if call.result}
        return {"event": delivery.event, "delivery": delivery}

    def _list_candidates(self, catalog: Catalog) -> list[AnyReceiver]:
        """Return each receiver of the event's type."""
        signals = signals_for(self.job.event_type)
        local = [each for each in receivers_for(self.job) if each.name not in catalog.renames]
        remote = [each for each in catalog.remote if each.signal in signals]
        only = self.job.only_receiver and catalog.get_present_name(self.job.only_receiver)
        candidates: list[AnyReceiver] = [*local, *remote]
        return [each for each in candidates if not only or each.name == only]

    def _match(self, receiver: AnyReceiver, catalog: Catalog) -> Match | None:
        joins_burst = get_signal_name(receiver) == burst_settled.name
        match = Match(receiver, receiver.options[0], joins_burst=joins_burst)
        options_with_when = [each for each in receiver.options if each.when]
        try:
            event = self.job.event
            with connections_restored() if options_with_when else nullcontext():
                options = receiver.options_for(event, self.job.endpoint)
            if options:
                after = catalog.list_prerequisites(receiver.name, options)
                return replace(match, options=options, prerequisites=after)
            if any(each.matches(event, self.job.endpoint) for each in options_with_when):
                return replace(match, declined=True)
        except (Exception, SystemExit) as error:
            if is_host_exit(error):
                raise
            return replace(match, error=error)
        return None


class BurstAdapter:
    first_trigger = Trigger.SCHEDULE
    traceparent = None

    def __init__(self, job: Burst) -> None:
        self.job = job

    def arrived_at(self, planned_at: datetime) -> datetime:
        return planned_at

    def find_matches(self, catalog: Catalog) -> Matches:
        """A burst belongs to one receiver, whose filters were tested as each delivery joined."""
        name = catalog.get_present_name(self.job.receiver)
        return {
            receiver.key: Match(receiver, receiver.options[0])
            for receiver in catalog.list_receivers()
            if receiver.name == name and get_signal_name(receiver) == burst_settled.name
        }

    def list_call_keys(self, matches: Matches) -> list[str]:
        """A burst gets its call even if the receiver is gone. The call then fails as missing."""
        return list(matches) or [f"{burst_settled.name}:{self.job.receiver}"]

    def build_arguments(self, calls: Sequence[CallSnapshot]) -> dict[str, object]:
        events, deliveries = burst_members.load_members_lazily(self.job)
        return {"events": events, "deliveries": deliveries}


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


def find_limits(match: Match, catalog: Catalog) -> Limits | None:
    """Return the limits that the call is under. None means that only a pause stops it."""
    if match.joins_burst:
        return None
    limits = catalog.find_limits(match.receiver.name, match.receiver.line_name)
    if match.is_remote or match.declined:
        # This process will not call the receiver, so only an outage concerns it.
        return Limits(has_outages=limits.has_outages)
    return limits if match.takes_batches else replace(limits, batch_size=None)
