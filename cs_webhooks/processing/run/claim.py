"""The two ways to claim a job. Each plans the run, and marks its first call as running.

Two things keep two processes from running one job, or two jobs of one resource, at once:

- The claim is an UPDATE that names the revision that was read, so only one claim of a job matches.
- The claim copies the job's resource into `held_resource`, which is unique. So the claim of a
  second job of that resource fails with an `IntegrityError`.

The claim is committed before any receiver is called, and sets a lease that heartbeat.py
renews. When a lease expires, the job is due again, and the next claim takes it over.
"""

from contextlib import nullcontext, suppress
from functools import partial

from django.db import IntegrityError
from django.utils import timezone

from ...common.hashing import hash_name
from ...models import Delivery, Status, Trigger
from ...models.job_sql import ClaimConditions, NothingInTheWay
from ...models.locks import retry_on_db_error
from ..planning import duplicates, plans
from ..planning.plans import Plan, RunCause
from ..rules import transitions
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
        plan = plans.plan_new_delivery(run.adapter, run.matches)
        if not _starts_with_limited_call(run, plan):
            with suppress(ClaimLost, IntegrityError):
                claim = partial(_claim_in_one_write, run, plan)
                return retry_on_db_error(claim, _RETRY_PAUSES_SECONDS)
    return retry_on_db_error(partial(_claim_then_plan, run), _RETRY_PAUSES_SECONDS)


def _is_new_delivery(run: JobRun) -> bool:
    """Whether the job is a webhook that nothing has touched since it was stored."""
    job = run.job
    is_untouched = job.revision == 0 and job.progress is None and job.request is None
    is_webhook = run.adapter.first_trigger == Trigger.RECEIVED
    return is_untouched and is_webhook and job.status == Status.PENDING


def _starts_with_limited_call(run: JobRun, plan: Plan) -> bool:
    """A call with a `concurrency` limit can only start while its gate is locked."""
    first_call = transitions.choose_next_call(plan.calls, run.limited_calls)
    return first_call is not None and first_call.key in run.limited_calls


def _claim_in_one_write(run: JobRun, plan: Plan) -> CallSnapshot | None:
    """The quick way, for the usual delivery: no duplicate, and with nothing in its way.

    The plan assumes all that, and the write succeeds only if it is true.
    """
    assert isinstance(run.job, Delivery)
    hashes = duplicates.compute_hashes(run.job)
    assumptions = NothingInTheWay(
        fingerprint=hashes["fingerprint"],
        later_jobs_too=any(match.options.latest_only for match in run.matches.values()),
        lines=[call.line for call in plan.calls if call.line],
        receiver_keys=[hash_name(call.receiver) for call in plan.calls],
    )
    is_one_statement = run.target.connection.vendor == "postgresql"
    with nullcontext() if is_one_statement else run.writer.transaction():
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
    is_waiting_burst = not isinstance(job, Delivery) and not cause.request
    conditions = ClaimConditions(due_by=now if cause.is_takeover or is_waiting_burst else None)
    with run.writer.transaction():
        run.writer.write((), _list_claim_changes(run), claim=conditions)
        plan = plans.plan_run(run.writer, run.adapter, cause, run.matches, run.remote_receivers)
        return run.begin(plan, JobChanges())


def _list_claim_changes(run: JobRun) -> JobChanges:
    changes: JobChanges = {**take_lease(run.job), "request": None}
    if isinstance(run.job, Delivery):
        changes.update(duplicates.identify(run.job))
    else:
        # From now on, deliveries join a new burst.
        changes["open_resource"] = None
    return changes
