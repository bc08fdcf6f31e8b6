"""The JSON that is stored with jobs and attempts. Its keys can never change: old rows hold them."""

from typing import NotRequired, TypedDict


class StoredResult(TypedDict):
    """One try in an attempt. `Attempt.results` is a list of these."""

    receiver: str
    signal: str
    outcome: str
    #: In seconds.
    duration: float | None
    traceback: str


class StartedBy(TypedDict):
    #: A `Trigger`.
    trigger: str
    user_id: NotRequired[str | None]
    username: NotRequired[str]


class RunRequest(StartedBy):
    """`Job.request`: a retry or replay that was asked for and has not begun."""

    #: The only receiver to call.
    receiver: NotRequired[str]
    #: The receivers whose calls were discarded after this request was made.
    excluding: NotRequired[list[str]]
    #: Requests that were made while this one waited, oldest first.
    also: NotRequired[list["RunRequest"]]


class OpenAttempt(StartedBy):
    """The attempt of a run that is under way. It becomes an `Attempt` row when the run ends."""

    #: In Unix seconds.
    started: float
    results: list[StoredResult]


class Progress(TypedDict):
    """`Job.progress`. The column is NULL until the job has been planned, which its first run does.

    Rows that 1.0.0 wrote have another form, which `storage.old_rows` reads.
    """

    #: Always "in calls", which tells the row from one that 1.0.0 wrote.
    receivers: str
    #: Present during a run, so that a process that takes over can tell what happened.
    attempt: NotRequired[OpenAttempt]


def build_progress(attempt: OpenAttempt | None = None) -> Progress:
    if attempt is None:
        return {"receivers": "in calls"}
    return {"receivers": "in calls", "attempt": attempt}
