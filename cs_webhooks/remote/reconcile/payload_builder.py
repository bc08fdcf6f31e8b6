"""Writing a change as the stack's own webhook would have.

A resource is hashed from the branch that a body names, and webhooks name a branch in several ways.
Reconcile gives its deliveries the same branch as the entry's webhooks, so that they run in order
with them.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ...conf import Endpoint
from ...conf.clock import moment
from ...events import Event, InvalidPayload, parse_event
from ...events.encoding import encode, timestamp
from ...events.lookup import dig, first_dict, first_text
from ...events.types import TYPES
from ...intake.rows import new_delivery, resource_of
from ...models import Delivery, Origin, Status
from ..delivery_api import MAIN_BRANCH
from ..states import State, last_of
from .cursors import Cursor
from .scratch import PlannedDelivery
from .sync_changes import Change

Json = dict[str, Any]

# How many of the newest deliveries are searched for samples, and how many bodies are read.
_MAX_SEARCHED_ROWS = 2000
_MAX_SAMPLES = 100


@dataclass(frozen=True)
class PayloadBuilder:
    endpoint: Endpoint
    #: `data.branch` as the stack's webhooks have it. It is empty if they leave it out.
    branch: Json
    environment_uid: str | None
    #: Whether BRANCH is set, and no webhook has shown it to be a branch's own uid.
    may_follow_an_alias: bool
    #: Whether recent webhooks of more than one branch have BRANCH among their aliases.
    alias_has_named_several_branches: bool

    def build_delivery(self, planned: PlannedDelivery, data: Any) -> Delivery:
        """An unsaved delivery. `data` is the entry or asset, as far as it is known."""
        body = encode(self._build_payload(planned, data))
        try:
            event = parse_event(body)
        except InvalidPayload:
            # The data is nested too deeply. A concise body still says what has happened.
            body = encode(self._build_payload(planned, {"_version": planned.change.version}))
            event = parse_event(body)
        return new_delivery(
            event,
            body,
            self.endpoint.name,
            method="",
            origin=Origin.SYNC.value,
            received_at=moment(planned.time),
            execution_uid=planned.key,
        )

    def resources_of(self, uid: str) -> dict[str, str | None]:
        """Each resource that this uid's deliveries may be on, with the branch that they name."""
        names: set[str | None] = {self._branch_uid}
        # Only the main branch is both named and left out.
        if not self.branch or self._branch_uid == MAIN_BRANCH:
            names.add(None)
        # Until a webhook has named the branch behind an alias, our own deliveries name the alias.
        if self.endpoint.branch:
            names.add(self.endpoint.branch)
        api_key = self.endpoint.stack_api_keys[0]
        return {resource_of(self.endpoint.name, api_key, name, uid): name for name in names}

    def choose_branch(self, uid: str, known: Sequence[State]) -> str | None:
        """The branch as this entry's last webhook named it, or else as the stack's did."""
        last_webhook = last_of([state for state in known if state.origin != Origin.SYNC])
        if last_webhook:
            return self.resources_of(uid)[last_webhook.resource]
        return self._branch_uid if self.branch else None

    @property
    def _branch_uid(self) -> str:
        return first_text(self.branch.get("uid"), self.endpoint.branch) or MAIN_BRANCH

    def _build_payload(self, planned: PlannedDelivery, data: Any) -> Json:
        change = planned.change
        module, action, _ = TYPES[change.event_type]
        content = _describe_subject(module, change, data)
        if change.environment:
            content["environment"] = self._describe_environment(change)
            content["action"] = action
            content["status"] = "success"
        if planned.branch:
            content["branch"] = self.branch or {"uid": planned.branch}
        # The key makes the body unlike any other, so that it is never taken for a duplicate.
        source = {"type": "sync", "uid": planned.key}
        if change.online and change.mark.listed_fields:
            source["listed_fields"] = change.mark.listed_fields
        return {
            "module": module,
            "api_key": self.endpoint.stack_api_keys[0],
            "event": action,
            "triggered_at": timestamp(moment(planned.time)),
            "source": source,
            "data": content,
        }

    def _describe_environment(self, change: Change) -> Json:
        environment = {"name": change.environment}
        uid = change.environment_uid or self.environment_uid
        if uid:
            environment["uid"] = uid
        return environment


def learn_from_webhooks(endpoint: Endpoint, environment: str, cursor: Cursor) -> PayloadBuilder:
    """Make a builder that writes as the newest webhooks do.

    What is learnt is also put in `cursor`, for when those webhooks have been pruned.
    """
    samples = _load_sample_events(endpoint)
    _learn_branch(samples, endpoint.branch or MAIN_BRANCH, cursor)
    _learn_environment_uid(samples, environment, cursor)
    branch = cursor.branch
    if branch is None:
        # A stack that names one branch names them all.
        names_branches = endpoint.branch or samples
        branch = {"uid": endpoint.branch or MAIN_BRANCH} if names_branches else {}
    known_uids = (None, MAIN_BRANCH, dig(cursor.branch, "uid"))
    aliased_branches = {
        event.branch for event in samples if endpoint.branch in event.branch_aliases
    }
    return PayloadBuilder(
        endpoint=endpoint,
        branch=branch,
        environment_uid=cursor.environment_uid,
        may_follow_an_alias=endpoint.branch not in known_uids,
        alias_has_named_several_branches=len(aliased_branches) > 1,
    )


def _describe_subject(module: str, change: Change, data: Any) -> Json:
    """The part of a webhook's `data` that says which entry, asset or content type it is about."""
    locale = {"locale": change.locale} if change.locale else {}
    subject = {"uid": change.uid, **locale, **(first_dict(data) or {})}
    if module == "content_type":
        return subject
    if module == "asset":
        return {"asset": subject, **locale}
    return {"entry": subject, **locale, "content_type": {"uid": change.content_type}}


def _learn_branch(samples: Sequence[Event], wanted: str, cursor: Cursor) -> None:
    for event in samples:
        if wanted in (event.branch or MAIN_BRANCH, *event.branch_aliases):
            cursor.branch = _describe_branch(event)
            return
    # No webhook is of the wanted branch. This may be a stack whose webhooks never name one.
    if not cursor.branch and any(not event.branch for event in samples):
        cursor.branch = {}


def _describe_branch(event: Event) -> Json:
    if not event.branch:
        return {}
    return first_dict(dig(event.payload, "data", "branch")) or {"uid": event.branch}


def _learn_environment_uid(samples: Sequence[Event], environment: str, cursor: Cursor) -> None:
    for event in samples:
        described = dig(event.payload, "data", "environment")
        uid = first_text(dig(described, "uid"))
        if uid and dig(described, "name") == environment:
            cursor.environment_uid = uid
            return


def _load_sample_events(endpoint: Endpoint) -> list[Event]:
    """The newest webhook of each branch and environment, newest first. Local tests come last."""
    webhooks = (
        Delivery.objects.filter(endpoint=endpoint.name, module__in=["entry", "asset"])
        .exclude(origin=Origin.SYNC)
        .exclude(status=Status.REJECTED)
    )
    newest_first = webhooks.order_by("-received_at")
    rows = newest_first.values_list("pk", "origin", "branch", "environment", named=True)
    sample_ids: dict[tuple[str, str], int] = {}
    for row in sorted(rows[:_MAX_SEARCHED_ROWS], key=lambda row: row.origin == Origin.LOCAL):
        sample_ids.setdefault((row.branch, row.environment), row.pk)
    events = []
    for pk in list(sample_ids.values())[:_MAX_SAMPLES]:
        with suppress(InvalidPayload, Delivery.DoesNotExist):
            events.append(webhooks.only("body").get(pk=pk).event)
    return [event for event in events if event.api_key == endpoint.stack_api_keys[0]]
