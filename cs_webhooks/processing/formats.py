"""The `progress` column, which is NULL until a job has had its first turn.

    {"receivers": "in calls",
     "attempt": {"started": <unix seconds>, "trigger": ..., "user_id": ..., "username": ...,
                 "results": [...]}}

"attempt" is there only while one is under way, so that a takeover can tell what happened.

1.0.0 has no table of calls, and keeps {"<signal>:<name>": {"state", "tries", "due", "outcome"}}
under "receivers". It may go on writing that during an upgrade, so such a row is converted whenever
it is next touched. It cannot read the text that stands there afterwards, and so leaves that job be.
"""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any

from django.contrib.auth import get_user_model
from django.db.models import QuerySet

from ..conf.clock import moment
from ..models import Attempt, Job, database, sql
from . import transitions
from .transitions import CallSnapshot, TryResult

Json = dict[str, Any]


def stored(attempt: Json | None) -> Json:
    return {"receivers": "in calls", **({"attempt": attempt} if attempt else {})}


def is_old(progress: Any) -> bool:
    return progress is not None and isinstance(progress.get("receivers", {}), dict)


def converted(job: Job, rows: Sequence[CallSnapshot], now: datetime) -> list[CallSnapshot]:
    """The calls of a job that 1.0.0 wrote last. Any `rows` are the migration's, so stale."""
    known, calls = {row.key: row for row in rows}, []
    for number, (key, entry) in enumerate((job.progress or {}).get("receivers", {}).items()):
        signal, _, name = key.partition(":")
        joined = signal == "burst_settled" and sql.owner(job) == "delivery_id"
        state = (
            transitions.GATHERED
            if joined and entry["state"] == transitions.SUCCEEDED
            else entry["state"]
        )
        row = known.get(key) if state not in (transitions.SUCCEEDED, transitions.GATHERED) else None
        calls.append(
            replace(
                row or CallSnapshot(number, signal, name, now),
                number=number,
                state=state,
                tries=entry["tries"],
                due_at=moment(entry["due"]) if "due" in entry else None,
                outcome=entry.get("outcome", ""),
            )
        )
    return calls


def with_result(attempt: Json, call: CallSnapshot, report: TryResult) -> Json:
    result = {
        "receiver": call.receiver,
        "signal": call.signal,
        "outcome": report.outcome,
        "duration": report.duration,
        "traceback": report.traceback,
    }
    return {**attempt, "results": [*attempt["results"], result]}


def record(job: Job, attempt: Json) -> Attempt:
    """The unsaved row for an attempt that has ended."""
    return sql.build(
        Attempt,
        **{sql.owner(job): job.pk},
        started_at=moment(attempt["started"]),
        trigger=attempt["trigger"],
        user_id=user_key(attempt["user_id"]).first() if attempt.get("user_id") else None,
        username=attempt.get("username", ""),
        results=attempt["results"],
    )


def user_key(user_id: str) -> QuerySet[Any]:
    """Empty if the account has been deleted, or is not in the log's database."""
    users = get_user_model()._base_manager.using(database())
    return users.filter(pk=user_id).order_by().values_list("pk", flat=True)
