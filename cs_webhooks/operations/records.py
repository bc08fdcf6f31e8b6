"""The audit trail: who asked for what."""

import getpass
from dataclasses import dataclass

from django.contrib.auth.base_user import AbstractBaseUser
from django.db import IntegrityError
from django.db.models import Subquery

from ..common.text import storable
from ..models import AuditRecord
from ..models.transactions import own_transaction
from ..processing.storage.attempts import user_key

#: The length of `AuditRecord.scope`.
LONGEST_SCOPE_CHARACTERS = 500
#: In a scope, the query string of the log's URL follows these words.
QUERY_MARK = "all that match ?"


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


def audit(
    action: str, actor: Actor, count: int, scope: str, token: str | None = None
) -> AuditRecord | None:
    """Record an action before it is done. Return None if that `token` has been used before."""
    try:
        with own_transaction():
            return AuditRecord.objects.create(
                action=action,
                # The INSERT itself looks the user up. SQLite refuses a transaction that reads
                # before it writes, if another is writing.
                user_id=Subquery(user_key(actor.user_id)) if actor.user_id else None,
                username=actor.username,
                count=count,
                scope=storable(scope, LONGEST_SCOPE_CHARACTERS),
                token=token,
            )
    except IntegrityError:
        if find_record(token) is None:
            raise
        return None


def correct_count(record: AuditRecord, count: int) -> None:
    """Once the action is done, store how many deliveries it has really affected."""
    if count != record.count:
        AuditRecord.objects.filter(pk=record.pk).update(count=count)


def find_record(token: str | None) -> AuditRecord | None:
    """Return the record of the action that has used this token."""
    return AuditRecord.objects.filter(token=token).first() if token else None
