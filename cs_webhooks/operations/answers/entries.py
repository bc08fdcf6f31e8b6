"""The answer to "is my change live?", for each entry or asset in each branch that it is in."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

from django.db.models import Max, QuerySet

from ...conf import Endpoint, get_config
from ...intake.rows import resource_of
from ...models import Delivery
from ...models.choices import QUEUE_STATES
from ...remote.delivery_api import MAIN_BRANCH
from ..waits import load_waits
from .bodies import fill_in_versions, load_bodies, read_event
from .events import (
    PUBLISHABLE_MODULES,
    PUBLISHING_TYPES,
    load_pruned_events,
    select_events,
    sort_last_arrival_first,
)
from .outcomes import Outcome, ReceiverKey, judge_handling, load_outcomes
from .publish_states import PublishState, find_states

#: The modules whose deliveries have the uid of an entry or asset.
ENTRY_MODULES = (*PUBLISHABLE_MODULES, "workflow")

_MAX_RESOURCES = 200
_MAX_EVENTS = 1000
_MAX_STATES = 100
_CONTAINER_DELETES = ("content_type_deleted", "branch_deleted")


@dataclass
class Entry:
    """An entry or asset in one branch.

    The branch that the site reads can have several resources: a webhook may name it, its alias or
    no branch, and an alias can move.
    """

    #: The newest delivery of each resource, newest first.
    samples: list[Delivery]
    states: list[PublishState] = field(default_factory=list)
    #: Whether there are more events, or more destinations, than were read.
    is_partial: bool = False

    @property
    def newest(self) -> Delivery:
        return self.samples[0]

    @property
    def resources(self) -> set[str]:
        return {sample.resource for sample in self.samples}

    @property
    def endpoint(self) -> Endpoint:
        return _get_endpoint(self.newest)

    @property
    def stack(self) -> str | None:
        event = read_event(self.newest)
        return event.api_key if event else None

    @property
    def has_several_locales(self) -> bool:
        return len({state.destination.locale for state in self.states}) > 1

    @property
    def is_in_sites_branch(self) -> bool:
        return _is_in_sites_branch(self.newest)


def load_entries(
    log: QuerySet[Delivery], uids: Collection[str], path: str | None = None
) -> list[Entry]:
    """Return the entries with these uids. The one that the site now shows at `path` comes first.

    More entries, branches or environments take no more queries.
    """
    entries = _group_by_branch(_load_samples(log, uids))
    own_resources = {resource for entry in entries for resource in entry.resources}
    publishing = select_events(log).filter(
        resource__in=own_resources, event_type__in=PUBLISHING_TYPES
    )
    logged = list(publishing.order_by("-id")[:_MAX_EVENTS])
    containers = {resource for entry in entries for resource in _iterate_containers(entry)}
    deletes = select_events(log).filter(resource__in=containers, event_type__in=_CONTAINER_DELETES)
    pruned = load_pruned_events(own_resources | containers)
    events = [*logged, *deletes, *pruned]
    for entry in entries:
        its_events = _choose_events(entry, events)
        states = find_states(its_events, entry.endpoint.locales, _MAX_STATES + 1)
        entry.states = states[:_MAX_STATES]
        entry.is_partial = len(logged) == _MAX_EVENTS or len(states) > _MAX_STATES
    _complete_states([state for entry in entries for state in entry.states])
    return sorted(entries, key=lambda entry: _rank(entry, path), reverse=True)


def load_entry_of(row: Delivery, log: QuerySet[Delivery]) -> Entry | None:
    """Return the entry or asset that a delivery is about, in that delivery's branch."""
    if not row.uid or row.module not in ENTRY_MODULES:
        return None
    entries = load_entries(log, [row.uid])
    return next((entry for entry in entries if row.resource in entry.resources), None)


def _load_samples(log: QuerySet[Delivery], uids: Collection[str]) -> list[Delivery]:
    rows = select_events(log).filter(uid__in=uids, module__in=ENTRY_MODULES)
    newest = rows.values("resource").annotate(newest=Max("pk")).order_by("-newest")
    ids = [each["newest"] for each in newest[:_MAX_RESOURCES]]
    samples = sort_last_arrival_first(select_events(log).filter(pk__in=ids))
    load_bodies(samples)
    return samples


def _group_by_branch(samples: Sequence[Delivery]) -> list[Entry]:
    groups: dict[object, list[Delivery]] = defaultdict(list)
    for sample in samples:
        event = read_event(sample)
        if event and _is_in_sites_branch(sample):
            groups[sample.endpoint, event.api_key, sample.uid].append(sample)
        else:
            groups[sample.resource].append(sample)
    return [Entry(group) for group in groups.values()]


def _get_endpoint(row: Delivery) -> Endpoint:
    """The log may hold rows of an endpoint that has since been removed."""
    return get_config().endpoints.get(row.endpoint) or Endpoint(row.endpoint)


def _is_in_sites_branch(row: Delivery) -> bool:
    event = read_event(row)
    names = (row.branch or MAIN_BRANCH, *(event.branch_aliases if event else ()))
    return (_get_endpoint(row).branch or MAIN_BRANCH) in names


def _iterate_containers(entry: Entry) -> Iterator[str]:
    """Yield the resources of the entry's content type and branch, whose delete removes it too."""
    event = read_event(entry.newest)
    if event is None:
        return
    endpoint = entry.endpoint
    if event.content_type:
        branches = {sample.branch or None for sample in entry.samples}
        if entry.is_in_sites_branch and endpoint.branch:
            branches.add(endpoint.branch)
        for branch in branches:
            yield resource_of(endpoint.name, event.api_key, branch, event.content_type)
    if event.branch:
        for branch in (None, event.branch):
            yield resource_of(endpoint.name, event.api_key, branch, event.branch)


def _choose_events(entry: Entry, events: Sequence[Delivery]) -> list[Delivery]:
    """Return the events that concern the entry, the one that counts most first."""
    resources = {*entry.resources, *_iterate_containers(entry)}
    chosen = sort_last_arrival_first(event for event in events if event.resource in resources)
    # A refill reaches one receiver only, so it counts where there is no other event.
    return sorted(chosen, key=lambda event: bool(event.only_receiver))


def _complete_states(states: Sequence[PublishState]) -> None:
    """Read what the states need of bodies and calls."""
    shown = [event for state in states for event in (state.latest, state.in_effect) if event]
    rivals = [state.find_earlier_higher_version() for state in states]
    load_bodies([*shown, *filter(None, rivals)])
    fill_in_versions(shown)
    latest = {state.latest.pk: state.latest for state in states if state.latest.pk}
    outcomes = load_outcomes(list(latest))
    _correct_queue_states(outcomes)
    handlings = {pk: judge_handling(row, outcomes[pk]) for pk, row in latest.items()}
    for state in states:
        state.handling = handlings.get(state.latest.pk)


def _correct_queue_states(outcomes: dict[int, dict[ReceiverKey, Outcome]]) -> None:
    """A call keeps its state when its receiver is resumed or recovers, which would mislead."""
    pairs = [(pk, outcome) for pk, own in outcomes.items() for outcome in own.values()]
    queued = [(pk, outcome) for pk, outcome in pairs if outcome["state"] in QUEUE_STATES]
    waits = load_waits({pk for pk, _outcome in queued})
    for pk, outcome in queued:
        if wait := waits.get(pk, {}).get(outcome["receiver"]):
            outcome["state"] = wait.state


def _rank(entry: Entry, path: str | None) -> tuple[object, ...]:
    """The higher the rank, the likelier it is that the site shows this entry at the path."""
    publishes = [state.publish for state in entry.states if state.publish]
    at_path = [publish for publish in publishes if publish.content_path == path]
    changed_at = max(event.received_at for event in at_path or publishes or entry.samples)
    return entry.is_in_sites_branch, bool(at_path), bool(publishes), changed_at
