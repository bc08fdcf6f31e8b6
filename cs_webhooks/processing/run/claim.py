"""The two ways to claim a job. Each plans the run, and marks its first call as running.

Two things keep two processes from running one job, or two jobs of one resource, at once:

- The claim is an UPDATE that names the revision that was read, so only one claim of a job matches.
- The claim copies the job's resource into `held_resource`, which is unique. So the claim of a
  second job of that resource fails with an `IntegrityError`.

The claim is committed before any receiver is called, and sets a lease that heartbeat.py
renews. When a lease expires, the job is due again, and the next claim takes it over.
"""

from contextlib import suppress
from functools import partial

from django.db import IntegrityError
from django.utils import timezone

from ...models import Delivery, Status, Trigger
from ...models.job_sql import ClaimConditions, NothingInTheWay
from ...models.transactions import retry_on_db_error
from ..planning import duplicates
from ..planning.plans import RunCause
from ..rules.transitions import CallSnapshot
from ..storage.job_writer import ClaimLost, JobChanges, take_lease
from .state import JobRun

# A claim that fails has cost nothing, and other jobs are waiting. So it is repeated only once.
_RETRY_PAUSES_SECONDS = (0.02,)


def claim_job(run: JobRun) -> CallSnapshot | None:
    """Claim the job, and return the call to make first. Return None if the run is already over.

    Raises `ClaimLost` or `IntegrityError` if another process has the job or its resource.
    """
    if _is_new_delivery(run):
        # Usually no gate is in the way, which the claim can check without another statement.
        for read_gates in (True,) if run.always_needs_gates else (False, True):
            with suppress(ClaimLost, IntegrityError):
                claim = partial(_claim_in_one_write, run, read_gates=read_gates)
                return retry_on_db_error(claim, _RETRY_PAUSES_SECONDS)
    return retry_on_db_error(partial(_claim_then_plan, run), _RETRY_PAUSES_SECONDS)


def _is_new_delivery(run: JobRun) -> bool:
    """Whether the job is a webhook that nothing has touched since it was stored."""
    job = run.job
    is_untouched = job.revision == 0 and job.progress is None and job.request is None
    is_webhook = run.adapter.first_trigger == Trigger.RECEIVED
    return is_untouched and is_webhook and job.status == Status.PENDING


def _claim_in_one_write(run: JobRun, *, read_gates: bool) -> CallSnapshot | None:
    """The quick way, for the usual delivery: no duplicate, and with no other job in its way.

    The plan assumes all that, and the write succeeds only if it is true.
    """
    assert isinstance(run.job, Delivery)
    plan = run.planner.plan_new_delivery(read_gates=read_gates)
    hashes = duplicates.compute_hashes(run.job)
    names = [name for call in plan.calls for name in run.catalog.list_names(call.receiver)]
    own_lines = [call.line for call in plan.calls if call.line]
    assumptions = NothingInTheWay(
        fingerprint=hashes["fingerprint"],
        later_jobs_too=any(match.options.latest_only for match in run.matches.values()),
        lines=[*own_lines, *run.planner.map_previous_lines(plan.calls)],
        receivers=[] if read_gates else names,
    )
    changes: JobChanges = {**hashes, "first_of_fingerprint": True}
    return run.begin(plan, changes, ClaimConditions(nothing_in_the_way=assumptions))


def _claim_then_plan(run: JobRun) -> CallSnapshot | None:
    """The general way: take the lock, and then read what is in the way.

    All of it is one transaction, so a claim that cannot go on leaves no trace.
    """
    job = run.job
    now = timezone.now()
    cause = RunCause.of(job, now)
    # A heartbeat, or a new member of a burst, moves the due time without a new revision.
    is_waiting_burst = not isinstance(job, Delivery) and not (cause.request or run.turn)
    conditions = ClaimConditions(due_by=now if cause.is_takeover or is_waiting_burst else None)
    with run.writer.transaction():
        run.writer.write((), _list_claim_changes(run), claim=conditions)
        plan = run.planner.plan_run(run.writer, cause)
        return run.begin(plan, JobChanges())


def _list_claim_changes(run: JobRun) -> JobChanges:
    changes: JobChanges = {**take_lease(run.job), "request": None}
    if isinstance(run.job, Delivery):
        changes.update(duplicates.identify(run.job))
    else:
        # From now on, deliveries join a new burst.
        changes["open_resource"] = None
    return changes
