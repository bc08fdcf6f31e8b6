"""What the manual promises, kept in plain objects.

The model does not predict the order in which the app works. The model is told of each try and
each signal, and objects if the rules forbid that now. Once a worker has found nothing more to do,
the model objects to whatever should have happened and has not.

One process runs at a time. A call whose process has died counts as running until its lease ends,
because the app cannot tell it from a slow one. That is how a limit comes to be reached.
"""

from collections import Counter

from . import scenario
from .deliveries import (
    DISCARDED,
    FAILED,
    FAILED_PROBE,
    OPEN,
    SKIPPED,
    SUCCEEDED,
    ExpectedCall,
    ExpectedDelivery,
)
from .gates import ExpectedGate
from .scenario import LEASE_SECONDS

#: The app gives a signal up once this many processes have died in sending it.
MAX_DEATHS_FOR_A_SIGNAL = 3
#: A call that has kept its last try is made again after this long.
SPARED_WAIT_SECONDS = 60


class Model:
    def __init__(self, receivers):
        self.receivers = receivers
        self.now = 0
        #: The deliveries that the log should have, by number, in order of arrival.
        self.deliveries = {}
        self.paused = set()
        #: The receivers whose service does not answer, so that every try fails.
        self.broken = set()
        self.gates = {name: ExpectedGate(receiver) for name, receiver in receivers.items()}
        #: The scheduled prune may run from `prune_earliest`, and must have by `prune_latest`.
        self.prune_earliest = 0
        self.prune_latest = 0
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

    def open_calls_of(self, receiver):
        calls = [delivery.calls.get(receiver.name) for delivery in self.deliveries.values()]
        return [call for call in calls if call and call.state == OPEN]

    def running_calls_of(self, receiver):
        leased = [each for each in self.deliveries.values() if each.lease_ends > self.now]
        calls = [delivery.crashed_call for delivery in leased]
        return [call for call in calls if call and call.receiver is receiver]

    def is_at_limit(self, receiver):
        limit = receiver.concurrency
        return limit is not None and len(self.running_calls_of(receiver)) >= limit

    def is_down(self, receiver):
        return self.gates[receiver.name].is_down

    def find_blocker(self, call):
        """Return why an open call must not run, whatever its due time, or else None."""
        if self.is_at_limit(call.receiver):
            return "its receiver has reached its limit"
        return self.find_own_blocker(call)

    def find_own_blocker(self, call):
        """As `find_blocker`, but leave out what the receiver's other resources cause."""
        if call.receiver.name in self.paused:
            return "its receiver is paused"
        if self.open_calls_ahead(call):
            return "an earlier call of its line is unfinished"
        if self.is_leased(call.delivery.webhook.uid):
            return "another process has the lease on its resource"
        return None

    def is_surely_retrying(self, call):
        is_backing_off = call.state == OPEN and call.last_try_failed and call.earliest > self.now
        return is_backing_off and not self.find_own_blocker(call)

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
        delivery = ExpectedDelivery(number, webhook, self.now)
        self.deliveries[number] = delivery
        for receiver in self.receivers.values():
            if receiver.takes(webhook) and not delivery.is_copy:
                due = self.now + receiver.delay
                deadline = self.now + receiver.max_wait if receiver.max_wait else None
                delivery.calls[receiver.name] = ExpectedCall(delivery, receiver, due, due, deadline)

    def resume(self, name):
        if name in self.paused:
            self.paused.remove(name)
            # Whoever resumes a receiver has mended it, so its probe need not wait.
            self.gates[name].next_probe_at = self.now

    def request_run(self, delivery, kind, receiver):
        delivery.awaits_run = True
        for name, call in delivery.calls.items():
            if receiver in (None, name):
                call.request = kind
            if not delivery.has_had_a_run:
                # A requested run has no `delay`, and so no `max_wait`.
                call.deadline = None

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
        delivery.has_had_a_run = True
        delivery.is_discarded_whole = False
        for call in delivery.calls.values():
            call.take_up_request(self.now)
            if call.state == OPEN and call.receiver.latest_only:
                self._skip_calls_superseded_by(call)

    def _skip_calls_superseded_by(self, call):
        for earlier in self.open_calls_ahead(call):
            if call.delivery.webhook.supersedes(earlier.delivery.webhook):
                earlier.state = SKIPPED
                call.inherit_deadline(earlier)

    def note_state(self):
        """Apply the rules that depend on how things stand, and not on one event."""
        for delivery in self.deliveries.values():
            for call in delivery.calls_in(OPEN):
                self._note_state_of_call(call)
            if not any(self.is_surely_retrying(call) for call in delivery.calls.values()):
                delivery.may_be_announced = True

    def _note_state_of_call(self, call):
        receiver = call.receiver
        if call.last_try_failed and (receiver.name in self.paused or self.is_down(receiver)):
            # Any call can be the probe, and all are due on Resume or when the outage ends.
            call.make_due(min(call.earliest, self.now))
        if self.find_own_blocker(call) or self.is_down(receiver):
            call.is_surely_throttled = False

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
        self._pass_gate(call)
        ending = self._choose_ending(call)
        if ending in (scenario.FAIL, scenario.RETRY_AFTER):
            self._count_towards_outage(call, ending)
        if ending in (scenario.FAIL, scenario.RETRY_AFTER) and call.is_probe:
            call.history.append(FAILED_PROBE)
            call.last_try_failed = True
            call.has_failed_as_probe = True
        else:
            call.history.append(ending)
            self._end_try(call, ending)
        self.note_state()
        return ending

    def _pass_gate(self, call):
        gate = self.gates[call.receiver.name]
        call.is_probe = gate.is_down
        if call.is_probe:
            is_due = call.may_probe_at_once or gate.next_probe_at <= self.now
            self.require(is_due, f"{call} ran, though its receiver is down and no probe is due.")
            crashed = [each.crashed_call for each in self.deliveries.values() if each.crashed_call]
            is_another_running = any(other.receiver is call.receiver for other in crashed)
            gate.note_probe_began(self.now, is_another_running=is_another_running)
        if call.receiver.concurrency == 1:
            for other in self.open_calls_of(call.receiver):
                is_older = other.delivery.number < call.delivery.number
                is_overtaken = is_older and other.is_surely_throttled
                self.require(not is_overtaken, f"{call} ran before {other}, which was throttled.")
        call.may_probe_at_once = False
        call.is_surely_throttled = False

    def _choose_ending(self, call):
        if call.receiver.name in self.broken:
            return scenario.FAIL
        script = call.delivery.webhook.script.get(call.receiver.name, [])
        remaining_script = script[call.script_position :]
        call.script_position += 1
        return remaining_script[0] if remaining_script else scenario.SUCCEED

    def _count_towards_outage(self, call, ending):
        gate = self.gates[call.receiver.name]
        retry_after = scenario.RETRY_AFTER_SECONDS if ending == scenario.RETRY_AFTER else None
        if call.is_probe:
            gate.note_probe_failed(self.now, retry_after)
        elif not call.tries or call.has_failed_as_probe:
            gate.note_try_failed(call.delivery.webhook.uid, self.now, retry_after)

    def _end_try(self, call, ending):
        # The service may have answered once and be down again, which takes a few failures to show.
        keeps_last_try = call.has_failed_as_probe and ending in (
            scenario.FAIL,
            scenario.RETRY_AFTER,
        )
        call.has_failed_as_probe = False
        call.last_try_failed = ending not in (scenario.SUCCEED, scenario.POSTPONE)
        if ending == scenario.POSTPONE:
            call.make_due(self.now + scenario.POSTPONE_SECONDS)
            return
        if keeps_last_try and call.tries >= len(call.receiver.retry_delays):
            is_asked = ending == scenario.RETRY_AFTER
            wait = scenario.RETRY_AFTER_SECONDS if is_asked else SPARED_WAIT_SECONDS
            call.make_due(self.now + wait)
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
        self.gates[call.receiver.name].note_success()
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
        for gate in self.gates.values():
            gate.note_death()

    def note_outage_signal(self, signal_name, receiver_name, since):
        """Return the signal that was owed, or None if the app should not have sent this one."""
        owed_signals = self.gates[receiver_name].owed_signals
        for signal in owed_signals:
            if (signal.name, signal.since) == (signal_name, since):
                owed_signals.remove(signal)
                return signal
        self.violations.append(f"{signal_name} was sent for {receiver_name}, and was not owed.")
        return None

    def note_scheduled_prune(self, time):
        self.require(self.prune_earliest <= time, "Prune ran before it was due.")
        self.prune_earliest = time + scenario.PRUNE_INTERVAL_SECONDS
        self.prune_latest = self.prune_earliest
        for number in self._list_expired(time):
            del self.deliveries[number]

    def note_prune_may_have_died(self, time, numbers_in_log):
        """Such a run may have done its work. It is taken over when its lease has ended."""
        self.prune_latest = time + LEASE_SECONDS
        for number in set(self._list_expired(time)) - set(numbers_in_log):
            del self.deliveries[number]

    def _list_expired(self, time):
        expired = []
        for number, delivery in self.deliveries.items():
            is_old = time - delivery.arrived_at > scenario.RETENTION_SECONDS
            is_unfinished = delivery.awaits_run or delivery.crashed_call or delivery.calls_in(OPEN)
            if is_old and not is_unfinished and self.final_status(delivery) != FAILED:
                expired.append(number)
        return expired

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

    def check_prune_has_run(self):
        self.require(self.prune_latest > self.now, "Prune is due, and was not run.")

    def check_nothing_is_stuck(self):
        for gate in self.gates.values():
            for call in self.open_calls_of(gate.receiver):
                self._check_call_may_wait(call, gate)

    def _check_call_may_wait(self, call, gate):
        call.may_probe_at_once = False
        if call.latest > self.now or self.find_own_blocker(call):
            return
        if self.find_blocker(call):
            call.is_surely_throttled = not gate.is_down
        elif gate.is_down:
            self.require(gate.next_probe_at > self.now, f"A probe is due, and {call} was not run.")
        else:
            self.violations.append(f"{call} is due, and was not run.")

    def check_outages_are_announced(self):
        for name, gate in self.gates.items():
            for signal in gate.owed_signals:
                is_excused = signal.is_optional or signal.deaths >= MAX_DEATHS_FOR_A_SIGNAL
                self.require(is_excused, f"{signal.name} was not sent for {name}.")

    def check_failures_are_announced(self):
        for delivery in self.deliveries.values():
            is_busy = any(self.may_be_retrying(call) for call in delivery.calls.values())
            may_be_given_up = delivery.deaths_since_failure >= MAX_DEATHS_FOR_A_SIGNAL
            if is_busy or may_be_given_up or self.is_leased(delivery.webhook.uid):
                continue
            for call in delivery.calls_in(FAILED):
                self.require(call.is_announced, f"{call} has failed, with no delivery_failed.")
