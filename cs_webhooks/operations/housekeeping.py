"""Reconcile, backfill and prune as tasks. A command and the schedule call the same `run_` function.

Each function notes in its `TaskRun` what it found. None of them runs a receiver.
"""

from collections.abc import Callable
from datetime import datetime, timedelta

from ..conf import Endpoint, get_config
from ..conf.clock import ago, moment
from ..models import Delivery, Status
from ..processing.host.databases import DatabaseTarget
from ..processing.schedule.task_runs import TaskRun
from ..remote.backfill.backfiller import LOG_LIFETIME, BackfillOutcome, backfill
from ..remote.http import RemoteError
from ..remote.progress import OnProgress
from ..remote.reconcile.outcomes import ReconcileOptions, ReconcileOutcome
from ..remote.reconcile.reconciler import reconcile
from .prune import prune

#: Scheduled backfill reads this much again. Contentstack may list an execution late, because it
#: retries for about a quarter of an hour, and its clock may differ from ours.
BACKFILL_OVERLAP = timedelta(minutes=30)


def run_reconcile(
    run: TaskRun, endpoint: Endpoint | None, options: ReconcileOptions, on_progress: OnProgress
) -> ReconcileOutcome:
    outcome = reconcile(endpoint, options, on_progress)
    _note_outcome(run, outcome)
    run.redone_labels += [each.label for each in outcome.environments]
    return outcome


def run_backfill(
    run: TaskRun,
    endpoint: Endpoint | None,
    *,
    since: datetime | None,
    until: datetime | None = None,
    dry_run: bool = False,
    on_progress: OnProgress,
) -> BackfillOutcome:
    reads_whole_log = until is None and (since is None or since <= run.started_at - LOG_LIFETIME)
    outcome = backfill(endpoint, since=since, until=until, dry_run=dry_run, on_progress=on_progress)
    _note_outcome(run, outcome)
    if reads_whole_log:
        run.redone_labels += [each.endpoint for each in outcome.endpoints]
    # An unusable execution is an error too, but reading it again would not help.
    if any(each.failure for each in outcome.endpoints):
        run.left_a_gap = True
    return outcome


def run_prune(run: TaskRun, days: float, *, failed: bool, on_batch: Callable[[int], None]) -> int:
    """Return how many deliveries were deleted. `on_batch` is told the count so far."""
    deleted = 0
    for count in prune(days, failed=failed):
        deleted += count
        on_batch(deleted)
    run.found.append(f"{deleted} deleted")
    return deleted


def reconcile_on_schedule(run: TaskRun) -> None:
    for endpoint in _choose_endpoints(lambda endpoint: bool(endpoint.delivery_tokens)):
        try:
            run_reconcile(run, endpoint, ReconcileOptions(), run.stop_if_asked)
        except RemoteError as error:
            # A setting is missing, and a traceback would not help.
            run.errors.append(str(error))


def backfill_on_schedule(run: TaskRun) -> None:
    since = ago(LOG_LIFETIME)
    if run.read_until:
        overlap_start = run.read_until.timestamp() - BACKFILL_OVERLAP.total_seconds()
        since = moment(max(since.timestamp(), overlap_start))
    for endpoint in _choose_endpoints(lambda endpoint: bool(endpoint.webhook_uid)):
        run_backfill(run, endpoint, since=since, on_progress=run.stop_if_asked)


def prune_on_schedule(run: TaskRun) -> None:
    run_prune(run, get_config().retention_days, failed=False, on_batch=run.stop_if_asked)


def _note_outcome(run: TaskRun, outcome: ReconcileOutcome | BackfillOutcome) -> None:
    run.found.append(outcome.summary)
    run.errors += outcome.errors
    run.stored_ids += outcome.to_run


def _choose_endpoints(is_set_up: Callable[[Endpoint], bool]) -> list[Endpoint | None]:
    """Return the endpoints for a scheduled run. None stands for all of them, as in a command.

    Tenants share the settings. So a tenant gets only the endpoints that its log has webhooks from,
    or one tenant's content would be stored in every other tenant's log.
    """
    if DatabaseTarget.current().schema is None:
        return [None]
    accepted = Delivery.objects.exclude(status=Status.REJECTED)
    return [
        endpoint
        for endpoint in get_config().endpoints.values()
        if is_set_up(endpoint) and accepted.filter(endpoint=endpoint.name).exists()
    ]
