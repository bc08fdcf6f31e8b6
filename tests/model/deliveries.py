"""What the model knows of each delivery and each call."""

from dataclasses import dataclass, field

from .scenario import ReceiverSpec, Webhook

OPEN = "open"
SUCCEEDED = "succeeded"
FAILED = "failed"
SKIPPED = "skipped"
DISCARDED = "discarded"

RETRY = "retry"
REPLAY = "replay"

#: In a call's history, a probe that failed. The log may leave it out.
FAILED_PROBE = "failed_probe"


@dataclass(eq=False)
class ExpectedCall:
    delivery: "ExpectedDelivery"
    receiver: ReceiverSpec
    #: The call may run from `earliest`, and must have run by `latest`.
    earliest: int
    latest: int
    #: When `max_wait` ends, for this call or for the earliest one that it has superseded.
    deadline: int | None = None
    state: str = OPEN
    tries: int = 0
    last_try_failed: bool = False
    is_announced: bool = False
    #: The retry or replay that an operator has asked for, until the app takes it up.
    request: str | None = None
    #: Whether an operator's request lets the call be a probe, whenever the next one is due.
    may_probe_at_once: bool = False
    is_probe: bool = False
    #: Whether the call's latest try was a probe that failed.
    has_failed_as_probe: bool = False
    #: Whether an idle worker has left the call for no other reason than its receiver's limit.
    is_surely_throttled: bool = False
    #: How each try ended, replays included.
    history: list[str] = field(default_factory=list)
    #: How many of the endings in the webhook's script have been used.
    script_position: int = 0

    def __str__(self):
        return f"{self.receiver.name} on {self.delivery}"

    def make_due(self, time):
        self.earliest = time
        self.latest = time

    def take_up_request(self, now):
        if self.request == REPLAY:
            self.tries = 0
            self.deadline = None
            self.last_try_failed = False
            self.has_failed_as_probe = False
        if self.request == REPLAY or (self.request and self.state not in (SUCCEEDED, SKIPPED)):
            self.state = OPEN
            self.make_due(now)
            self.may_probe_at_once = True
        self.request = None

    def inherit_deadline(self, skipped):
        if self.deadline is not None and skipped.deadline is not None and not skipped.tries:
            self.deadline = min(self.deadline, skipped.deadline)
            self.make_due(min(self.latest, self.deadline))


@dataclass(eq=False)
class ExpectedDelivery:
    number: int
    webhook: Webhook
    arrived_at: int
    calls: dict[str, ExpectedCall] = field(default_factory=dict)
    #: Whether the app has yet to take up the delivery's arrival, or an operator's request.
    awaits_run: bool = True
    has_had_a_run: bool = False
    is_discarded_whole: bool = False
    #: The call in which a process died, until the delivery is taken over or discarded.
    crashed_call: ExpectedCall | None = None
    lease_ends: int = 0
    #: Whether there is a final failure that `delivery_failed` has not followed.
    has_new_failure: bool = False
    #: Whether, at any moment since that failure, no other call was waiting for a retry.
    may_be_announced: bool = False
    #: How many processes have died since that failure. After a death its signal may come late.
    deaths_since_failure: int = 0
    #: How many such late signals may still come, beside the one for a newer failure.
    late_announcements: int = 0

    def __str__(self):
        return f"webhook {self.number}"

    @property
    def is_copy(self):
        return self.number != self.webhook.number

    def calls_in(self, *states):
        return [call for call in self.calls.values() if call.state in states]
