"""Building the attempt, which is the log's record of one run."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

from django.contrib.auth import get_user_model
from django.db.models import QuerySet

from ...conf.clock import moment
from ...models import Attempt, CallState, Job, database, sql
from ..rules.formats import OpenAttempt, StartedBy, StoredResult
from ..rules.transitions import CallSnapshot, TryResult


def open_attempt(started_by: StartedBy, now: datetime) -> OpenAttempt:
    attempt = OpenAttempt(trigger=started_by["trigger"], started=now.timestamp(), results=[])
    if "username" in started_by:
        attempt["user_id"] = started_by.get("user_id")
        attempt["username"] = started_by["username"]
    return attempt


def add_result(attempt: OpenAttempt, call: CallSnapshot, result: TryResult) -> OpenAttempt:
    stored = StoredResult(
        receiver=call.receiver,
        signal=call.signal,
        outcome=str(result.outcome),
        duration=result.duration,
        traceback=result.traceback,
    )
    return {**attempt, "results": [*attempt["results"], stored]}


def build_row(job: Job, attempt: OpenAttempt) -> Attempt:
    """Return the unsaved row for an attempt that has ended."""
    user_id = attempt.get("user_id")
    return sql.build(
        Attempt,
        **{job.foreign_key: job.pk},
        started_at=moment(attempt["started"]),
        trigger=attempt["trigger"],
        user_id=user_key(user_id).first() if user_id else None,
        username=attempt.get("username", ""),
        results=attempt["results"],
    )


def build_row_for_unfinished_run(
    job: Job, calls: Sequence[CallSnapshot], result_of_running_call: TryResult
) -> Attempt | None:
    """Return the attempt of a run that has crashed or is being discarded, if the job has one."""
    attempt: OpenAttempt | None = (job.progress or {}).get("attempt")
    if not attempt:
        return None
    recorded = {f"{result['signal']}:{result['receiver']}" for result in attempt["results"]}
    for call in calls:
        # An atomic call commits its success to its own row only. A call keeps its line until
        # a run ends. After two crashes in a row, only the time tells which run it succeeded in.
        is_of_this_run = call.line and call.changed_at >= moment(attempt["started"])
        has_succeeded = call.state in (CallState.SUCCEEDED, CallState.GATHERED)
        if is_of_this_run and has_succeeded and call.key not in recorded:
            attempt = add_result(attempt, call, TryResult(call.outcome, call.duration))
        elif call.state == CallState.RUNNING:
            attempt = add_result(attempt, call, result_of_running_call)
    return build_row(job, attempt)


def user_key(user_id: str) -> QuerySet[Any]:
    """The query is empty if the account has been deleted, or is not in the log's database."""
    users = get_user_model()._base_manager.using(database())
    return users.filter(pk=user_id).order_by().values_list("pk", flat=True)
