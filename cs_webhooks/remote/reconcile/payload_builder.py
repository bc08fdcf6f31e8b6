"""Writing a change as the stack's own webhook would, so that it lands on the same resource."""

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
from ..delivery_api import MAIN
from ..states import State, last
from .cursors import Cursor
from .sync_changes import Change

Json = dict[str, Any]

# How many of the newest rows are searched for the way that the stack writes.
_RECENT = 2000


@dataclass(frozen=True)
class PayloadBuilder:
    endpoint: Endpoint
    #: `data.branch`, or an empty dict if the newest webhook left it out.
    branch: Json
    environment_uid: str | None

    def resources(self, uid: str) -> dict[str, str | None]:
        """Each resource that this uid's deliveries may be on, with the branch that they name."""
        name = self._branch_name
        # Only the main branch is both named and left out.
        branches = [name] if self.branch and name != MAIN else [None, name]
        # Until a webhook had named the branch behind an alias, our own rows named the alias.
        alias = self.endpoint.branch or name
        stack = self.endpoint.stack_api_keys[0]
        return {
            resource_of(self.endpoint.name, stack, each, uid): each for each in {*branches, alias}
        }

    def branch_for(self, uid: str, known: Sequence[State]) -> str | None:
        """As this entry's last webhook had it, or else as the stack's did."""
        if state := last([each for each in known if each.origin != Origin.SYNC]):
            return self.resources(uid)[state.resource]
        return self._branch_name if self.branch else None

    def delivery(
        self, change: Change, data: Any, branch: str | None, time: float, key: str
    ) -> Delivery:
        module, action, _ = TYPES[change.event_type]
        place = {"locale": change.locale} if change.locale else {}
        subject = {"uid": change.uid, **place, **(first_dict(data) or {})}
        content: Json = dict(subject) if module == "content_type" else {module: subject, **place}
        if module == "entry":
            content["content_type"] = {"uid": change.content_type}
        if change.environment:
            uid = change.environment_uid or self.environment_uid
            content["environment"] = {"name": change.environment, **({"uid": uid} if uid else {})}
            content.update(action=action, status="success")
        if branch:
            content["branch"] = self.branch or {"uid": branch}
        payload = {
            "module": module,
            "api_key": self.endpoint.stack_api_keys[0],
            "event": action,
            "triggered_at": timestamp(moment(time)),
            # It makes the body unlike any other, so that it is never taken for a duplicate.
            "source": {"type": "sync", "uid": key},
            "data": content,
        }
        body = encode(payload)
        values = {"origin": Origin.SYNC.value, "received_at": moment(time), "execution_uid": key}
        return new_delivery(parse_event(body), body, self.endpoint.name, method="", **values)

    @property
    def _branch_name(self) -> str:
        return first_text(self.branch.get("uid"), self.endpoint.branch) or MAIN


def learn_wording(endpoint: Endpoint, environment: str, cursor: Cursor) -> PayloadBuilder:
    """From the newest webhooks. The cursor keeps what is learnt, for when they are gone."""
    events = _newest_of_each_kind(endpoint)
    wanted = endpoint.branch or MAIN
    named = [each for each in events if wanted in (each.branch, *each.branch_aliases)]
    unnamed = [each for each in events if not each.branch]
    ours = [each for each in events if each in named or (each in unnamed and wanted == MAIN)]
    if ours or (unnamed and not cursor.branch):
        event = (ours or unnamed)[0]
        written = first_dict(dig(event.payload, "data", "branch"))
        cursor.branch = (written or {"uid": event.branch}) if event.branch else {}
    for event in reversed(events):
        if dig(event.payload, "data", "environment", "name") == environment:
            uid = dig(event.payload, "data", "environment", "uid")
            cursor.environment_uid = first_text(uid, cursor.environment_uid)
    branch = cursor.branch
    if branch is None:
        # A stack that names one branch names them all.
        branch = {"uid": wanted} if endpoint.branch or events else {}
    return PayloadBuilder(endpoint, branch, cursor.environment_uid)


def _newest_of_each_kind(endpoint: Endpoint) -> list[Event]:
    """One for each branch and environment, newest first. A local test counts for least."""
    log = Delivery.objects.filter(endpoint=endpoint.name, module__in=["entry", "asset"])
    log = log.exclude(origin=Origin.SYNC).exclude(status=Status.REJECTED)
    recent = log.order_by("-received_at").values_list("pk", "origin", "branch", "environment")
    kinds: dict[tuple[str, str], int] = {}
    for pk, _, *kind in sorted(recent[:_RECENT], key=lambda row: row[1] == Origin.LOCAL):
        kinds.setdefault((kind[0], kind[1]), pk)
    events = []
    for pk in list(kinds.values())[:100]:
        with suppress(InvalidPayload, Delivery.DoesNotExist):
            events.append(log.only("body").get(pk=pk).event)
    return [each for each in events if each.api_key == endpoint.stack_api_keys[0]]
