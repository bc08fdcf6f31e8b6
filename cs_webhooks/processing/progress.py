"""Where each receiver of a job stands. This is the content of the `progress` column:

{"receivers": {"<signal>:<name>": {"state": "retrying", "tries": 1, "due": <unix seconds>}},
 "attempt": {"started": <unix seconds>, "trigger": ..., "user_id": ..., "username": ...,
             "results": [...]}}

"attempt" is there only while one is under way, so that a takeover can tell what happened.
"""

from collections.abc import Iterable
from typing import Any

from django.utils import timezone

from ..common.text import storable
from ..conf import get_config
from ..exceptions import DoNotRetry, RetryAfter
from ..models import Status

# A receiver's states. The last two are final.
QUEUED, WAITING, RUNNING, RETRYING = "queued", "waiting", "running", "retrying"
SUCCEEDED, FAILED = "succeeded", "failed"
# Outcomes are SUCCEEDED, FAILED, WAITING and these.
GATHERED, CRASHED, MISSING = "gathered", "crashed", "missing"

_TRACEBACK_LIMIT = 20_000


class Progress:
    def __init__(self, stored: dict[str, Any] | None) -> None:
        stored = stored or {}
        self.receivers: dict[str, dict[str, Any]] = dict(stored.get("receivers", {}))
        self.attempt: dict[str, Any] | None = stored.get("attempt")

    def stored(self) -> dict[str, Any]:
        # Entries are replaced and never changed, so a shallow copy is a snapshot.
        attempt = {"attempt": self.attempt} if self.attempt else {}
        return {"receivers": dict(self.receivers), **attempt}

    def keys(self, *states: str) -> list[str]:
        return [key for key, entry in self.receivers.items() if entry["state"] in states]

    def unfinished(self) -> list[str]:
        return self.keys(QUEUED, WAITING, RUNNING, RETRYING)

    def tries(self, key: str) -> int:
        return int(self.receivers[key]["tries"]) if key in self.receivers else 0

    def set(self, keys: Iterable[str], state: str, **more: Any) -> None:
        for key in keys:
            self.receivers[key] = {"state": state, "tries": self.tries(key), **more}

    def start(self, key: str) -> None:
        """A try counts from its start, so that one which kills the process counts too."""
        self.set([key], RUNNING, tries=self.tries(key) + 1)

    def next_due(self) -> float | None:
        return min((self.receivers[key]["due"] for key in self.keys(RETRYING)), default=None)

    def due_by(self, seconds: float) -> list[str]:
        return [key for key in self.keys(RETRYING) if self.receivers[key]["due"] <= seconds]

    def record(
        self,
        key: str,
        outcome: str,
        duration: float | None = None,
        traceback: str = "",
        error: BaseException | None = None,
    ) -> None:
        """Add a result to the attempt, and decide what is next for that receiver."""
        signal, _, name = key.partition(":")
        if len(traceback) > _TRACEBACK_LIMIT:
            half = _TRACEBACK_LIMIT // 2 - 5
            traceback = f"{traceback[:half]}\n[...]\n{traceback[-half:]}"
        result = {
            "receiver": name,
            "signal": signal,
            "outcome": outcome,
            "duration": duration and round(duration, 6),
            "traceback": storable(traceback, _TRACEBACK_LIMIT),
        }
        assert self.attempt is not None
        self.attempt = {**self.attempt, "results": [*self.attempt["results"], result]}
        delays = get_config().retry_delays
        if outcome == WAITING:
            self.set([key], WAITING)
        elif outcome in (SUCCEEDED, GATHERED):
            self.set([key], SUCCEEDED)
        elif self.tries(key) > len(delays) or isinstance(error, DoNotRetry):
            self.set([key], FAILED, outcome=outcome)
        elif outcome == CRASHED:
            # It has already waited for the lease to expire.
            self.set([key], QUEUED)
        else:
            delay = error.seconds if isinstance(error, RetryAfter) else delays[self.tries(key) - 1]
            self.set([key], RETRYING, outcome=outcome, due=timezone.now().timestamp() + delay)

    def verdict(self) -> tuple[Status, str]:
        """The job's status and reason, once no receiver is left to call for now."""
        troubled = self.keys(RETRYING, FAILED)
        outcomes = {self.receivers[key].get("outcome") for key in troubled}
        reason = "receiver_failed" if troubled else ""
        for outcome in (CRASHED, MISSING):
            if outcome in outcomes:
                reason = f"receiver_{outcome}"
        if self.keys(WAITING):
            return Status.RETRYING if self.keys(RETRYING) else Status.PENDING, "waiting"
        if self.keys(RETRYING):
            return Status.RETRYING, reason
        return Status.FAILED if troubled else Status.SUCCEEDED, reason
