"""Tombstones: what is kept of a deleted delivery, so that backfill and reconcile do not store it
again. `HandledExecution` serves backfill, and `LastState` serves reconcile.
"""

from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta

from django.db.models import QuerySet

from ..conf import get_config
from ..conf.clock import ago
from ..models import Delivery, HandledExecution, LastState, Origin, Status
from .states import (
    TOMBSTONE_COLUMNS,
    State,
    drop_replaced_states,
    hash_key,
    load_logged_states,
    load_tombstones,
)

# Contentstack lists an execution for 30 days. The extra day is a margin.
_EXECUTION_LIFETIME = timedelta(days=31)
_BATCH_SIZE = 500


def remember(rows: QuerySet[Delivery]) -> None:
    """Write the tombstones for a batch of deliveries that are about to be deleted."""
    backfilled = rows.filter(origin=Origin.BACKFILL).order_by()
    remember_executions(backfilled.values_list("endpoint", "execution_uid", "received_at"))
    forget_old_executions()
    endpoints = get_config().endpoints.values()
    with_backfill = [endpoint.name for endpoint in endpoints if endpoint.webhook_uid]
    if with_backfill:
        _remember_arrivals(rows.filter(endpoint__in=with_backfill))
    with_reconcile = [endpoint.name for endpoint in endpoints if endpoint.delivery_tokens]
    if with_reconcile:
        remember_states(load_logged_states(rows.filter(endpoint__in=with_reconcile)))


def remember_executions(executions: Iterable[tuple[str, str | None, datetime]]) -> None:
    """Each execution is given as its endpoint's name, its uid and when it was sent."""
    tombstones = [
        HandledExecution(key=hash_key(endpoint, uid), sent_at=sent_at)
        for endpoint, uid, sent_at in executions
    ]
    HandledExecution.objects.bulk_create(tombstones, _BATCH_SIZE, ignore_conflicts=True)


def forget_old_executions() -> None:
    HandledExecution.objects.filter(sent_at__lt=ago(_EXECUTION_LIFETIME)).delete()


def handled_among(endpoint: str, execution_uids: Iterable[str]) -> set[str]:
    """The executions that an earlier backfill has dealt with."""
    uids_by_key = {hash_key(endpoint, uid): uid for uid in execution_uids}
    return {uids_by_key[key] for key in HandledExecution.objects.in_bulk(list(uids_by_key))}


def remember_states(states: Sequence[State]) -> None:
    """Keep each state that no later one has replaced.

    Rows are only added, or deleted when outdated, so two callers at once lose nothing.
    """
    states = [state for state in states if not state.is_of_another_branch]
    old_states = load_tombstones({state.resource for state in states})
    old_keys = {state.tombstone_key for state in old_states}
    kept = {state.tombstone_key: state for state in drop_replaced_states([*old_states, *states])}
    tombstones = [
        _build_tombstone(key, state) for key, state in kept.items() if key not in old_keys
    ]
    LastState.objects.bulk_create(tombstones, _BATCH_SIZE, ignore_conflicts=True)
    LastState.objects.filter(key__in=old_keys - kept.keys()).delete()


def _remember_arrivals(rows: QuerySet[Delivery]) -> None:
    """Contentstack may have seen no success for a webhook that we got, and lists it as missed."""
    listed_since = ago(_EXECUTION_LIFETIME)
    recent = rows.filter(origin=Origin.HTTP, received_at__gt=listed_since)
    originals = recent.exclude(status=Status.DUPLICATE).exclude(fingerprint="").order_by()
    arrivals = originals.values_list("received_at", "resource", "fingerprint")
    tombstones = [
        HandledExecution(
            key=hash_key(received_at, fingerprint),
            sent_at=received_at,
            resource=resource,
            fingerprint=fingerprint,
        )
        for received_at, resource, fingerprint in arrivals
    ]
    HandledExecution.objects.bulk_create(tombstones, _BATCH_SIZE, ignore_conflicts=True)


def _build_tombstone(key: str, state: State) -> LastState:
    columns = {column: getattr(state, column) for column in TOMBSTONE_COLUMNS}
    return LastState(key=key, content_mark=state.mark.to_column(), **columns)
