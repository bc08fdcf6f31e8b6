"""Manual retries and replays, from when they are asked for until a run carries them out.

A request is stored in `Job.request`, so that any runner can act on it. Requests that are made
while another waits are kept in its `also` list, and one run carries them all out.
"""

from collections.abc import Sequence

from django.db.models import F, QuerySet
from django.utils import timezone

from ...common.hashing import hash_name
from ...models import Burst, CallState, Delivery, Status, Trigger, memberships
from ...models.choices import UNSUCCESSFUL
from ..rules import prerequisites, transitions
from ..rules.formats import RunRequest
from ..rules.transitions import CallSnapshot


def request_run(deliveries: QuerySet[Delivery], request: RunRequest) -> int:
    """Store the request on these deliveries and their unsuccessful bursts, and make them due.

    Call this in a transaction. Returns how many deliveries did not have such a request already.
    """
    # The deliveries go last: their new status could take them out of the `deliveries` query.
    _store_request(_find_unsuccessful_bursts(deliveries, request), _as_retry(request))
    count = _add_to_waiting_requests(deliveries, request)
    return count + _store_request(deliveries.filter(request__isnull=True), request)


def apply_requests(
    stored: RunRequest, calls: list[CallSnapshot], new_calls: Sequence[CallSnapshot]
) -> list[CallSnapshot]:
    """Return a job's calls after its requests. `new_calls` has one for each matching receiver."""
    for request in list_requests(stored):
        is_resent = request["trigger"] == Trigger.RESENT
        if is_resent and calls:
            # Contentstack's copy does not overrule an operator. It adds no receiver either,
            # because a receiver that is new since the first run may have seen later events.
            discarded = [call.receiver for call in calls if call.state == CallState.DISCARDED]
            calls = transitions.run_again(calls, [], replay=False, excluding=discarded)
        else:
            calls = transitions.run_again(
                calls,
                new_calls,
                replay=request["trigger"] == Trigger.REPLAY,
                only=request.get("receiver"),
                excluding=request.get("excluding", ()),
            )
        calls = prerequisites.revive_dependants(calls, request.get("excluding", ()))
    return calls


def list_requests(stored: RunRequest | None) -> list[RunRequest]:
    """Return the separate requests that a `Job.request` holds, oldest first."""
    if not stored:
        return []
    first = stored.copy()
    later = first.pop("also", [])
    return [first, *later]


def is_asked_for_by_operator(stored: RunRequest | None, receiver: str) -> bool:
    return any(
        request["trigger"] in (Trigger.RETRY, Trigger.REPLAY)
        and request.get("receiver") in (None, receiver)
        for request in list_requests(stored)
    )


def remove_receiver(stored: RunRequest | None, name: str) -> RunRequest | None:
    """Return what is left of a `Job.request` when this receiver's call is discarded."""
    remaining: list[RunRequest] = []
    for request in list_requests(stored):
        if "receiver" not in request:
            remaining.append({**request, "excluding": [*request.get("excluding", []), name]})
        elif request["receiver"] != name:
            remaining.append(request)
    return _join_requests(remaining) if remaining else None


def _join_requests(requests: Sequence[RunRequest]) -> RunRequest:
    first, *later = requests
    return {**first, "also": later} if later else first


def _find_unsuccessful_bursts(
    deliveries: QuerySet[Delivery], request: RunRequest
) -> QuerySet[Burst]:
    members = memberships().filter(delivery__in=deliveries.values("pk"))
    # The ids are read first, because MySQL refuses an UPDATE whose subquery reads the same table.
    burst_ids = set(members.values_list("burst", flat=True))
    unsuccessful = Burst.objects.filter(pk__in=burst_ids, status__in=UNSUCCESSFUL)
    if "receiver" in request:
        return unsuccessful.filter(resource=hash_name(request["receiver"]))
    return unsuccessful


def _as_retry(request: RunRequest) -> RunRequest:
    return {**request, "trigger": Trigger.RETRY.value}


def _add_to_waiting_requests(deliveries: QuerySet[Delivery], request: RunRequest) -> int:
    count = 0
    already_asked = deliveries.filter(request__isnull=False).select_for_update().order_by("pk")
    for pk, stored in already_asked.values_list("pk", "request"):
        waiting = list_requests(stored)
        if not any(_includes(each, request) for each in waiting):
            joined = _join_requests([*waiting, request])
            count += _store_request(Delivery.objects.filter(pk=pk), joined)
    return count


def _includes(waiting: RunRequest, new: RunRequest) -> bool:
    """Whether the waiting request already does all that the new one asks for."""
    has_the_receivers = waiting.get("receiver") in (None, new.get("receiver"))
    does_as_much = waiting["trigger"] in (new["trigger"], Trigger.REPLAY)
    return has_the_receivers and does_as_much and not waiting.get("excluding")


def _store_request(jobs: QuerySet[Delivery] | QuerySet[Burst], request: RunRequest) -> int:
    return jobs.update(
        request=request,
        revision=F("revision") + 1,
        status=Status.PENDING,
        reason="",
        next_attempt_at=timezone.now(),
    )
