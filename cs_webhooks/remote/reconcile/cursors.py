"""Where each environment's next sync starts."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from typing import Any

from django.db.models import F

from ...conf import Endpoint
from ...models import SyncCursor
from ...models.transactions import own_transaction
from ..states import hash_key
from ..timing import CDN_LAG_SECONDS, CLOCK_SKEW_SECONDS


@dataclass
class Cursor:
    """Stored as JSON under these field names. 1.1.0 fails on a field that it does not know."""

    #: Every change before this sync token has been dealt with.
    token: str | None = None
    #: The time from which to list when there is no token, or when it is refused.
    since: float | None = None
    #: A later token, which cannot be used yet because a change before it was still waiting.
    next_token: str | None = None
    #: When `next_token` was given.
    next_at: float = 0
    #: `data.branch` as the stack's webhooks last had it, for when the log has been pruned. It is
    #: empty if they left it out, and None if no webhook has been seen.
    branch: dict[str, Any] | None = None
    environment_uid: str | None = None

    def advance(
        self, token: str, started_at: float, ended_at: float, waiting_since: float | None
    ) -> None:
        """Move on after a listing that ended with `token`.

        `waiting_since` is the time of the oldest change that has to be listed again.
        """
        settled_until = min(waiting_since or started_at, started_at)
        self.since = max(self.since or 0, settled_until - CDN_LAG_SECONDS)
        if waiting_since is None:
            self.token = token
            self.next_token = None
            return
        # A busy stack always has a change that waits, and its cursor must advance all the same.
        if self.next_token and waiting_since > self.next_at + CLOCK_SKEW_SECONDS:
            self.token = self.next_token
            self.next_token = None
        if not self.next_token:
            self.next_token = token
            self.next_at = ended_at

    def forget_tokens(self) -> None:
        self.token = None
        self.next_token = None


def load(endpoint: Endpoint, environment: str) -> Cursor:
    row = SyncCursor.objects.filter(key=_key(endpoint)).first()
    return Cursor(**row.environments.get(environment, {})) if row else Cursor()


def save(endpoint: Endpoint, environment: str, cursor: Cursor) -> None:
    with locked(endpoint):
        row = SyncCursor.objects.filter(key=_key(endpoint))
        row.update(environments={**row.get().environments, environment: asdict(cursor)})


@contextmanager
def locked(endpoint: Endpoint) -> Iterator[None]:
    """A transaction that only one reconcile of this endpoint is in at a time."""
    row, _ = SyncCursor.objects.get_or_create(key=_key(endpoint))
    with own_transaction():
        SyncCursor.objects.filter(key=row.key).update(environments=F("environments"))
        yield


def _key(endpoint: Endpoint) -> str:
    # A sync token belongs to one stack and branch.
    return hash_key(endpoint.name, endpoint.stack_api_keys[0], endpoint.branch)
