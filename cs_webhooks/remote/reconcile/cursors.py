"""Where each environment's next sync starts."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from typing import Any

from django.db import transaction
from django.db.models import F

from ...conf import Endpoint
from ...models import SyncCursor, database
from ..delivery_api import CDN_LAG
from ..tombstones import key_of
from .classifier import SKEW


@dataclass
class Cursor:
    #: All that came before this token has been dealt with.
    token: str | None = None
    #: Where to start without a token, or when it is refused.
    since: float | None = None
    #: A later token, and when it was given. Some change before it was still waiting.
    next_token: str | None = None
    next_at: float = 0
    #: How the stack's webhooks were last seen to write these, for when the log has been pruned.
    branch: dict[str, Any] | None = None
    environment_uid: str | None = None

    def advance(self, token: str, started: float, ended: float, waiting: float | None) -> None:
        """`waiting` is the time of the oldest change that has to be listed again."""
        self.since = max(self.since or 0, min(waiting or started, started) - CDN_LAG)
        if waiting is None:
            self.token, self.next_token = token, None
            return
        # A busy stack always has a change that waits, and must get on all the same.
        if self.next_token and waiting > self.next_at + SKEW:
            self.token, self.next_token = self.next_token, None
        if not self.next_token:
            self.next_token, self.next_at = token, ended


def load(endpoint: Endpoint, environment: str) -> Cursor:
    row = SyncCursor.objects.filter(key=_key(endpoint)).first()
    return Cursor(**row.environments.get(environment, {})) if row else Cursor()


def save(endpoint: Endpoint, environment: str, cursor: Cursor) -> None:
    with locked(endpoint):
        row = SyncCursor.objects.filter(key=_key(endpoint))
        row.update(environments={**row.get().environments, environment: asdict(cursor)})


@contextmanager
def locked(endpoint: Endpoint) -> Iterator[None]:
    """A transaction that only one run for this endpoint is in at a time."""
    row, _ = SyncCursor.objects.get_or_create(key=_key(endpoint))
    with transaction.atomic(database()):
        SyncCursor.objects.filter(key=row.key).update(environments=F("environments"))
        yield


def _key(endpoint: Endpoint) -> str:
    # A token is of one stack and branch.
    return key_of(endpoint.name, endpoint.stack_api_keys[0], endpoint.branch)
