"""Keeping what backfill and reconcile need of a row, so that neither brings it back."""

from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta

from django.db.models import QuerySet
from django.utils import timezone

from ..common.hashing import short_hash
from ..conf import get_config
from ..models import Delivery, HandledExecution, LastState, Origin, Status
from .states import SHARED, State, last_of_each, last_states

# Contentstack's 30 days, and one to spare.
_LISTED_FOR = timedelta(days=31)
_BATCH = 500


def remember(rows: QuerySet[Delivery]) -> None:
    """Call it with each batch of rows that are about to be deleted or to lose their bodies."""
    backfilled = rows.filter(origin=Origin.BACKFILL).order_by()
    remember_executions(backfilled.values_list("endpoint", "execution_uid", "received_at"))
    forget_old_executions()
    endpoints = get_config().endpoints
    if listed := [name for name in endpoints if endpoints[name].webhook_uid]:
        _remember_arrivals(rows.filter(endpoint__in=listed))
    if reconciled := [name for name in endpoints if endpoints[name].delivery_tokens]:
        remember_states(last_states(rows.filter(endpoint__in=reconciled)))


def remember_executions(executions: Iterable[tuple[str, str | None, datetime]]) -> None:
    """Each is an endpoint's name, the execution's uid and when it was sent."""
    rows = [HandledExecution(key_of(endpoint, uid), time) for endpoint, uid, time in executions]
    HandledExecution.objects.bulk_create(rows, _BATCH, ignore_conflicts=True)


def _remember_arrivals(rows: QuerySet[Delivery]) -> None:
    """Contentstack may have seen no success for any of these, and then lists it as missed."""
    recent = rows.filter(origin=Origin.HTTP, received_at__gt=timezone.now() - _LISTED_FOR)
    found = recent.exclude(status=Status.DUPLICATE).exclude(fingerprint="").order_by()
    values = found.values_list("received_at", "resource", "fingerprint")
    kept = [
        HandledExecution(key_of(time, fingerprint), time, resource, fingerprint)
        for time, resource, fingerprint in values
    ]
    HandledExecution.objects.bulk_create(kept, _BATCH, ignore_conflicts=True)


def forget_old_executions() -> None:
    HandledExecution.objects.filter(sent_at__lt=timezone.now() - _LISTED_FOR).delete()


def handled_among(endpoint: str, uids: Iterable[str]) -> set[str]:
    by_key = {key_of(endpoint, uid): uid for uid in uids}
    return {by_key[key] for key in HandledExecution.objects.in_bulk(list(by_key))}


def remember_states(states: Sequence[State]) -> None:
    """It only adds rows and deletes outdated ones, so two callers at once lose nothing."""
    kept = LastState.objects.filter(resource__in={state.resource for state in states})
    old = [State(*row) for row in kept.values_list(*SHARED, "version")]
    old_keys = {_key(state) for state in old}
    new = {_key(state): state for state in last_of_each([*old, *states])}
    rows = [
        LastState(key, **{column: getattr(state, column) for column in (*SHARED, "version")})
        for key, state in new.items()
        if key not in old_keys
    ]
    LastState.objects.bulk_create(rows, _BATCH, ignore_conflicts=True)
    LastState.objects.filter(key__in=old_keys - new.keys()).delete()


def key_of(*parts: object) -> str:
    return short_hash(ascii(parts).encode())


def _key(state: State) -> str:
    return key_of(state.place, state.event_type, state.received_at.timestamp(), state.version)
