"""What the manual promises, kept in plain objects.

The model does not predict the order in which the app works. The model is told of each try and
each `delivery_failed`, and objects if the rules forbid that now. Once a worker has found nothing
more to do, the model objects to whatever should have happened and has not.
"""

from collections import Counter
from dataclasses import dataclass, field

from . import scenario
from .scenario import LEASE_SECONDS, RECEIVERS, ReceiverSpec, Webhook

OPEN = "open"
SUCCEEDED = "succeeded"
FAILED = "failed"
SKIPPED = "skipped"
DISCARDED = "discarded"

RETRY = "retry"
REPLAY = "replay"

#: The app gives a signal up once this many processes have died in sending it.
MAX_DEATHS_FOR_A_SIGNAL = 3


@dataclass(eq=False)
class ExpectedCall:
    delivery: "ExpectedDelivery"
    receiver: ReceiverSpec
    #: The call may run from `earliest`, and must have run by `latest`.
    earliest: int
    latest: int
    state: str = OPEN
    tries: int = 0
    last_try_failed: bool = False
    is_announced: bool = False
    #: The retry or replay that an operator has asked for, until the app takes it up.
    request: str | None = None
    #: How each try ended, replays included.
    history: list[str] = field(default_factory=list)

    def __str__(self):
        return f"{self.receiver.name} on {self.delivery}"

    def make_due(self, time):
        self.earliest = time
        self.latest = time

    def take_up_request(self, now):
        if self.request == REPLAY:
            self.tries = 0
            self.last_try_failed = False
        if self.request == REPLAY or (self.request and self.state not in (SUCCEEDED, SKIPPED)):
            self.state = OPEN
            self.make_due(now)
        self.request = None


@dataclass(eq=False)
class ExpectedDelivery:
    number: int
    webhook: Webhook
    calls: dict[str, ExpectedCall] = field(default_factory=dict)
    #: Whether the app has yet to take up the delivery's arrival, or an operator's request.
    awaits_run: bool = True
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


class Model:
    def __init__(self):
        self.now = 0
        #: The deliveries that the log should have, by number, in order of arrival.
        self.deliveries = {}
        self.paused = set()
        #: How often each (uid, webhook number) has been written by an atomic receiver.
        self.effects = Counter()
        self.violations = []

    def require(self, condition, violation):
        # Most checks are made inside a receiver, where the app would catch an AssertionError.
        if not condition:
            self.violations.append(violation)

    # Questions

    def deliveries_before(self, delivery):
        return [
            other
            for other in self.deliveries.values()
            if other.webhook.uid == delivery.webhook.uid and other.number < delivery.number
        ]

    def open_calls_ahead(self, call):
        return [
            other
            for delivery in self.deliveries_before(call.delivery)
            for other in delivery.calls_in(OPEN)
            if other.receiver is call.receiver
        ]

    def is_leased(self, uid):
        """Return whether a dead process still holds this resource."""
        return any(
            delivery.crashed_call and delivery.lease_ends > self.now
            for delivery in self.deliveries.values()
            if delivery.webhook.uid == uid
        )

    def find_blocker(self, call):
        """Return why an open call must not run, whatever its due time, or else None."""
        if call.receiver.name in self.paused:
            return "its receiver is paused"
        if self.open_calls_ahead(call):
            return "an earlier call of its line is unfinished"
        if self.is_leased(call.delivery.webhook.uid):
            return "another process has the lease on its resource"
        return None

    def is_surely_retrying(self, call):
        is_backing_off = call.state == OPEN and call.last_try_failed and call.earliest > self.now
        return is_backing_off and not self.find_blocker(call)

    def may_be_retrying(self, call):
        is_paused = call.receiver.name in self.paused
        return call.state == OPEN and call.last_try_failed and not is_paused

    def allowed_statuses(self, delivery):
        """Return what the log may say of a delivery once nothing more is due."""
        if delivery.crashed_call:
            return {"processing"} if delivery.lease_ends > self.now else set()
        if delivery.awaits_run:
            return {"pending"} if self.is_leased(delivery.webhook.uid) else set()
        open_calls = delivery.calls_in(OPEN)
        if any(self.is_surely_retrying(call) for call in open_calls):
            return {"retrying"}
        if any(call.last_try_failed for call in open_calls):
            return {"pending", "retrying"}
        if open_calls:
            return {"pending"}
        return {self.final_status(delivery)}

    def final_status(self, delivery):
        if delivery.is_copy:
            return "duplicate"
        if delivery.is_discarded_whole:
            return DISCARDED
        for state in (FAILED, DISCARDED, SUCCEEDED, SKIPPED):
            if delivery.calls_in(state):
                return state
        return "unhandled"

    # What Contentstack and the operators do

    def receive(self, number, webhook):
        delivery = ExpectedDelivery(number, webhook)
        self.deliveries[number] = delivery
        for receiver in RECEIVERS.values():
            if receiver.takes(webhook) and not delivery.is_copy:
                due = self.now + receiver.delay
                delivery.calls[receiver.name] = ExpectedCall(delivery, receiver, due, due)

    def request_run(self, delivery, kind, receiver):
        delivery.awaits_run = True
        for name, call in delivery.calls.items():
            if receiver in (None, name):
                call.request = kind

    def discard(self, delivery, receiver):
        for name, call in delivery.calls.items():
            if receiver not in (None, name):
                continue
            call.request = None
            if call.state in (OPEN, FAILED):
                call.state = DISCARDED
            if call is delivery.crashed_call:
                delivery.crashed_call = None
        if receiver is None:
            delivery.awaits_run = False
            delivery.is_discarded_whole = True

    # What the app is seen to do

    def note_run_began(self, delivery):
        """The app has taken up the delivery's arrival, or the requests on it."""
        delivery.awaits_run = False
        delivery.is_discarded_whole = False
        for call in delivery.calls.values():
            call.take_up_request(self.now)
            if call.state == OPEN and call.receiver.latest_only:
                self._skip_calls_superseded_by(call)

    def _skip_calls_superseded_by(self, call):
        for earlier in self.open_calls_ahead(call):
            if call.delivery.webhook.supersedes(earlier.delivery.webhook):
                earlier.state = SKIPPED

    def note_state(self):
        """Apply the rules that depend on how things stand, and not on one event."""
        for delivery in self.deliveries.values():
            for call in delivery.calls_in(OPEN):
                if call.last_try_failed and call.receiver.name in self.paused:
                    # After Resume, a retry need not sit out the rest of its delay.
                    call.earliest = min(call.earliest, self.now)
            if not any(self.is_surely_retrying(call) for call in delivery.calls.values()):
                delivery.may_be_announced = True

    def note_try(self, number, name):
        """Check that this try is allowed, and return how the webhook's script ends it."""
        delivery = self.deliveries.get(number)
        if delivery is None or name not in delivery.calls:
            self.violations.append(f"{name} was called for webhook {number}, which is not for it.")
            return scenario.SUCCEED
        call = delivery.calls[name]
        blocker = self.find_blocker(call)
        self.require(call.state == OPEN, f"{call} ran, though it is {call.state}.")
        self.require(blocker is None, f"{call} ran, though {blocker}.")
        self.require(call.earliest <= self.now, f"{call} ran before it was due.")
        delivery.crashed_call = None
        remaining_script = delivery.webhook.script.get(name, [])[len(call.history) :]
        ending = remaining_script[0] if remaining_script else scenario.SUCCEED
        call.history.append(ending)
        self._end_try(call, ending)
        self.note_state()
        return ending

    def _end_try(self, call, ending):
        call.last_try_failed = ending not in (scenario.SUCCEED, scenario.POSTPONE)
        if ending == scenario.POSTPONE:
            call.make_due(self.now + scenario.POSTPONE_SECONDS)
            return
        call.tries += 1
        if ending == scenario.CRASH:
            call.delivery.crashed_call = call
            call.delivery.lease_ends = self.now + LEASE_SECONDS
        if ending == scenario.SUCCEED:
            self._succeed(call)
        elif ending == scenario.DO_NOT_RETRY or call.tries > len(call.receiver.retry_delays):
            self._fail_for_good(call)
        elif ending == scenario.RETRY_AFTER:
            call.make_due(self.now + scenario.RETRY_AFTER_SECONDS)
        elif ending == scenario.FAIL:
            call.make_due(self.now + call.receiver.retry_delays[call.tries - 1])

    def _succeed(self, call):
        call.state = SUCCEEDED
        if call.receiver.atomic:
            self.effects[call.delivery.webhook.uid, call.delivery.number] += 1

    def _fail_for_good(self, call):
        call.state = FAILED
        call.is_announced = False
        delivery = call.delivery
        if not delivery.has_new_failure:
            delivery.may_be_announced = False
        elif delivery.deaths_since_failure:
            delivery.late_announcements += 1
        delivery.deaths_since_failure = 0
        delivery.has_new_failure = True

    def note_death(self):
        for delivery in self.deliveries.values():
            if delivery.has_new_failure:
                delivery.deaths_since_failure += 1

    def note_announcement(self, number):
        delivery = self.deliveries[number]
        is_expected = delivery.has_new_failure and delivery.may_be_announced
        if delivery.late_announcements and not is_expected:
            delivery.late_announcements -= 1
            return
        sent = f"delivery_failed was sent for {delivery}"
        self.require(delivery.has_new_failure, f"{sent}, which has no new final failure.")
        self.require(delivery.may_be_announced, f"{sent} while another call was retrying.")
        delivery.has_new_failure = False
        for call in delivery.calls_in(FAILED):
            call.is_announced = True

    # What must hold once a worker has found nothing more to do

    def check_nothing_is_stuck(self):
        for delivery in self.deliveries.values():
            for call in delivery.calls_in(OPEN):
                is_due = call.latest <= self.now and not self.find_blocker(call)
                self.require(not is_due, f"{call} is due, and was not run.")

    def check_failures_are_announced(self):
        for delivery in self.deliveries.values():
            is_busy = any(self.may_be_retrying(call) for call in delivery.calls.values())
            may_be_given_up = delivery.deaths_since_failure >= MAX_DEATHS_FOR_A_SIGNAL
            if is_busy or may_be_given_up or self.is_leased(delivery.webhook.uid):
                continue
            for call in delivery.calls_in(FAILED):
                self.require(call.is_announced, f"{call} has failed, with no delivery_failed.")
