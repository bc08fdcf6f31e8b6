"""The audit trail: attempts, and who asked for what."""

import getpass
from dataclasses import dataclass
from typing import Any

from django.contrib.auth import get_user_model
from django.contrib.auth.base_user import AbstractBaseUser
from django.db import IntegrityError, transaction

from ..common.text import storable
from ..conf.clock import moment
from ..models import Attempt, AuditRecord, Burst, Job, database, sql


@dataclass(frozen=True)
class Actor:
    """Who asked. The name stays in the records when the account goes."""

    user_id: str | None = None
    username: str = ""

    @classmethod
    def of(cls, user: AbstractBaseUser | None) -> "Actor":
        if user is None or user.pk is None:
            return cls()
        return cls(str(user.pk), storable(str(user.get_username()), 255))

    @classmethod
    def at_the_shell(cls) -> "Actor":
        try:
            name = getpass.getuser()
        except (KeyError, OSError):
            name = "unknown"
        return cls(None, storable(f"{name} (command line)", 255))


def attempt_record(job: Job, attempt: dict[str, Any]) -> Attempt:
    """The unsaved row for the "attempt" in a job's progress."""
    user_id = attempt.get("user_id")
    if user_id is not None:
        # The account may have been deleted while the job waited.
        user_id = get_user_model()._base_manager.filter(pk=user_id).values_list("pk").first()
    return sql.build(
        Attempt,
        **{"burst_id" if isinstance(job, Burst) else "delivery_id": job.pk},
        started_at=moment(attempt["started"]),
        trigger=attempt["trigger"],
        user_id=user_id[0] if user_id else None,
        username=attempt.get("username", ""),
        results=attempt["results"],
    )


def audit(action: str, actor: Actor, count: int, scope: str, token: str | None = None) -> bool:
    """Record what was asked for. False if that `token` has been used before."""
    try:
        with transaction.atomic(database()):
            AuditRecord.objects.create(
                action=action,
                user_id=actor.user_id,
                username=actor.username,
                count=count,
                scope=storable(scope, 500),
                token=token,
            )
    except IntegrityError:
        if token is None or not AuditRecord.objects.filter(token=token).exists():
            raise
        return False
    return True
