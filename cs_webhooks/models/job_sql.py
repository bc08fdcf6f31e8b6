"""The raw SQL that changes a job together with its calls, and that claims it.

These statements run for every delivery. On PostgreSQL each write is a single statement, which the
ORM cannot build. The other databases get the same parts one by one, in a transaction.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from django.db import connections, models

from .base import database
from .calls import Call
from .gate_sql import list_gates_in_the_way
from .log import Job
from .sql import StatementBuilder
from .transactions import LOCK_SECONDS, own_transaction, retry_on_conflict

#: New values by the attribute names of their columns.
Values = Mapping[str, object]


class NewRow(NamedTuple):
    model: type[models.Model]
    values: Values


@dataclass(frozen=True)
class NothingInTheWay:
    """What the one-write claim of a new delivery assumes.

    No earlier job of the resource may be due or running. Each field adds another assumption.
    """

    #: No stored delivery has this fingerprint.
    fingerprint: str
    #: Whether a later job of the resource is in the way too, as it might supersede this one.
    later_jobs_too: bool
    #: These lines are empty.
    lines: Sequence[str]
    #: The gates of these receivers need no reading: see `list_gates_in_the_way`.
    receivers: Sequence[str]


@dataclass(frozen=True)
class ClaimConditions:
    """What else must be true for a job to be claimed. A claim passes over a row that is locked."""

    due_by: datetime | None = None
    nothing_in_the_way: NothingInTheWay | None = None

    @property
    def assumes_open_gates(self) -> bool:
        return bool(self.nothing_in_the_way and self.nothing_in_the_way.receivers)


def update_job(
    job: Job,
    values: Values,
    claim: ClaimConditions | None,
    new_rows: Sequence[NewRow],
    changed_calls: Mapping[int, Values],
    *,
    wait_for_disk: bool = True,
) -> bool:
    """Change a job, insert rows and change calls (by number), all or nothing.

    Returns False, having written nothing, if the job's revision has changed or the claim fails.

    Without `wait_for_disk`, PostgreSQL commits the write at once and saves it to disk with the next
    commit that does wait, in any session, or else within a second.
    """
    connection = connections[database()]
    if connection.vendor != "postgresql":
        with own_transaction(savepoint=False):
            builder = StatementBuilder(connection)
            return _write_one_by_one(builder, job, values, claim, new_rows, changed_calls)

    def write() -> bool:
        builder = StatementBuilder(connection)
        writes = _build_all_writes(builder, job, values, claim, new_rows, changed_calls)
        columns = "id"
        # The setting lasts until the commit, so it must not reach a transaction of the caller's.
        if not wait_for_disk and connection.get_autocommit():
            columns += ", set_config('synchronous_commit', 'off', true)"
        return bool(builder.execute(f"WITH {writes} SELECT {columns} FROM job"))

    return retry_on_conflict(write, connection.alias)


def _build_all_writes(
    builder: StatementBuilder,
    job: Job,
    values: Values,
    claim: ClaimConditions | None,
    new_rows: Sequence[NewRow],
    changed_calls: Mapping[int, Values],
) -> str:
    """Return the parts of a WITH clause. The first is named `job`.

    Each of the other writes reads from `job`, so it happens only if the job's UPDATE matched.
    """
    parts = [f"job AS ({_build_job_update(builder, job, values, claim)} RETURNING id)"]
    for row in new_rows:
        insert_into, row_values = builder.build_insert(row.model, row.values)
        parts.append(f"write{len(parts)} AS ({insert_into} SELECT {row_values} FROM job)")
    for number, changes in changed_calls.items():
        update = _build_call_update(builder, job, number, changes)
        parts.append(f"write{len(parts)} AS ({update} AND EXISTS (SELECT FROM job))")
    return ", ".join(parts)


def _write_one_by_one(
    builder: StatementBuilder,
    job: Job,
    values: Values,
    claim: ClaimConditions | None,
    new_rows: Sequence[NewRow],
    changed_calls: Mapping[int, Values],
) -> bool:
    if claim and builder.connection.features.has_select_for_update_skip_locked:
        # As part of the UPDATE, MariaDB would wait for every row that the conditions read.
        select = f"SELECT id FROM {job._meta.db_table} WHERE id = {builder.add_parameter(job.pk)}"
        conditions = _build_claim_conditions(builder, job, claim)
        if not builder.execute(f"{select}{conditions} FOR UPDATE SKIP LOCKED"):
            return False
        claim = None
    if not builder.execute(_build_job_update(builder, job, values, claim)):
        return False
    for row in new_rows:
        insert_into, row_values = builder.build_insert(row.model, row.values)
        builder.execute(f"{insert_into} VALUES ({row_values})")
    for number, changes in changed_calls.items():
        builder.execute(_build_call_update(builder, job, number, changes))
    return True


def _build_job_update(
    builder: StatementBuilder, job: Job, values: Values, claim: ClaimConditions | None
) -> str:
    update = builder.build_update(type(job), values)
    job_id = builder.add_parameter(job.pk)
    if claim and builder.connection.vendor == "postgresql":
        job_id = _select_unless_locked(builder, job, job_id)
    revision = builder.add_parameter(job.revision)
    conditions = _build_claim_conditions(builder, job, claim) if claim else ""
    return f"{update} WHERE id = {job_id} AND revision = {revision}{conditions}"


def _select_unless_locked(builder: StatementBuilder, job: Job, job_id: str) -> str:
    where = f"id = {job_id}"
    if not builder.connection.in_atomic_block:
        # The unique `held_resource` can make the UPDATE wait for another row's transaction too.
        # A transaction of ours has set this limit already.
        where += f" AND set_config('lock_timeout', '{LOCK_SECONDS}s', true) <> ''"
    return f"(SELECT id FROM {job._meta.db_table} WHERE {where} FOR UPDATE SKIP LOCKED)"


def _build_call_update(builder: StatementBuilder, job: Job, number: int, values: Values) -> str:
    update = builder.build_update(Call, values)
    job_id = builder.add_parameter(job.pk)
    return f"{update} WHERE {job.foreign_key} = {job_id} AND number = {number:d}"


def _build_claim_conditions(builder: StatementBuilder, job: Job, claim: ClaimConditions) -> str:
    conditions = []
    if claim.due_by:
        due_by = builder.add_value(type(job), "next_attempt_at", claim.due_by)
        conditions.append(f"next_attempt_at <= {due_by}")
    if claim.nothing_in_the_way:
        for rows in _list_rows_in_the_way(builder, job, claim.nothing_in_the_way):
            conditions.append(f"(SELECT 1 FROM {rows} LIMIT 1) IS NULL")
    return "".join(f" AND {condition}" for condition in conditions)


def _list_rows_in_the_way(
    builder: StatementBuilder, job: Job, assumed: NothingInTheWay
) -> list[str]:
    """Return a FROM clause for each set of rows that has to be empty.

    An ORDER BY keeps the database to the index, where a value may have thousands of rows.
    """
    add = builder.add_parameter
    jobs = job._meta.db_table
    other_id = "id <>" if assumed.later_jobs_too else "id <"
    clauses = [
        f"{jobs} WHERE fingerprint = {add(assumed.fingerprint)} ORDER BY first_of_fingerprint",
        f"{jobs} WHERE resource = {add(job.resource)} AND next_attempt_at IS NOT NULL"
        f" AND {other_id} {add(job.pk)}",
    ]
    for line in assumed.lines:
        clauses.append(f"{Call._meta.db_table} WHERE line = {add(line)} ORDER BY position")
    return clauses + list_gates_in_the_way(builder, assumed.receivers)
