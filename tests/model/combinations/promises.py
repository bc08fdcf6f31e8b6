"""What must hold whatever the options are, judged by what the receivers themselves have seen.

A `log` is the app's calls by (receiver, webhook number). The log is trusted only where it is also
checked: a call that it shows as finished must have a cause among the things that have happened.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

from .. import scenario
from ..scenario import LEASE_SECONDS
from .cast import HANG, PERIOD_SECONDS, RATE_LIMITED, RATE_LIMITED_SECONDS

DONE = ("succeeded", "gathered", "skipped")
FINISHED = (*DONE, "failed", "discarded")
IN_A_QUEUE = ("paused", "receiver_down", "throttled", "batching")
USES_A_TRY = (scenario.FAIL, scenario.RETRY_AFTER, scenario.DO_NOT_RETRY, HANG)


@dataclass
class CallHistory:
    """What has happened to one receiver's call for one webhook."""

    #: The endings of the webhook's script that are still to come.
    script: list[str] = field(default_factory=list)
    #: How often the receiver has handled the webhook.
    successes: int = 0
    #: Whether the app knows of such a success, and no replay has been asked for since.
    is_settled: bool = False
    #: The most tries that the call can have used.
    tries: int = 0
    has_refused_retries: bool = False
    replays: int = 0
    was_asked_for: bool = False
    was_discarded: bool = False


class Promises:
    def __init__(self, receivers):
        self.receivers = receivers
        self.webhooks = {}
        self.arrived_at = {}
        self.calls = defaultdict(CallHistory)
        self.paused = set()
        self.violations = []
        self._starts = defaultdict(list)
        #: The highest webhook number that each receiver has been given, by (receiver, uid).
        self._latest_in_line = Counter()
        self._held_until = Counter()
        #: The receiver, the webhook numbers and the time of each invocation that killed a process.
        self._crashes = []
        # What the present process has seen, and may yet fail to store.
        self._new_successes = []
        self._new_holds = {}

    def require(self, condition, violation):
        # Most checks are made inside a receiver, where the app would catch an AssertionError.
        if not condition:
            self.violations.append(violation)

    # What Contentstack and the operators do

    def note_arrival(self, webhook, now):
        self.webhooks[webhook.number] = webhook
        self.arrived_at[webhook.number] = now
        for name, script in webhook.script.items():
            self.calls[self.receivers[name], webhook.number].script = list(script)

    def note_request(self, number, only, *, is_replay):
        for receiver in self.receivers.values():
            call = self.calls[receiver, number]
            # A retry of one receiver lets its dependants run too.
            call.was_asked_for = True
            if is_replay and only in (None, receiver):
                call.replays += 1
                call.is_settled = False

    def note_discard(self, number, only):
        for receiver in self.receivers.values():
            self.calls[receiver, number].was_discarded |= only in (None, receiver)
        for _, numbers, _ in self._crashes:
            numbers.discard(number)

    def note_erasure(self, uid):
        for number in [n for n, webhook in self.webhooks.items() if webhook.uid == uid]:
            self.note_discard(number, None)
            del self.webhooks[number]

    # Invocations

    def check_invocation(self, receiver, numbers, log, now):
        subject = f"{receiver} was called for {numbers}"
        self.require(receiver not in self.paused, f"{subject}, though it is paused.")
        held_until = max(self._held_until[receiver], self._new_holds.get(receiver, 0))
        self.require(held_until <= now, f"{subject}, though RateLimited holds it.")
        self._check_rate(receiver, now)
        self._check_concurrency(receiver, now)
        if not receiver.takes_bursts:
            uids = {self.webhooks[number].uid for number in numbers}
            self.require(len(uids) == len(numbers), f"{subject}, which has a resource twice.")
            size = receiver.options.get("batch_size", 1)
            self.require(len(numbers) <= size, f"{subject}, which is more than a batch.")
        for number in numbers:
            self._check_call(receiver, self.webhooks[number], log, now)

    def _check_rate(self, receiver, now):
        self._starts[receiver].append(now)
        if rate := receiver.options.get("rate_limit"):
            most, unit = rate.split("/")
            starts = [time for time in self._starts[receiver] if time > now - PERIOD_SECONDS[unit]]
            self.require(len(starts) <= int(most), f"{receiver} broke {rate}: {starts}.")

    def _check_concurrency(self, receiver, now):
        """The app cannot tell a dead process from a slow one, until the lease has ended."""
        running = [
            numbers
            for crashed, numbers, time in self._crashes
            if crashed is receiver and numbers and now < time + LEASE_SECONDS - 1
        ]
        limit = receiver.options.get("concurrency")
        self.require(not limit or len(running) < limit, f"{receiver} ran beside {running}.")

    def _check_call(self, receiver, webhook, log, now):
        number = webhook.number
        call = self.calls[receiver, number]
        subject = f"{receiver} ran on webhook {number}"
        self.require(receiver.takes(webhook), f"{subject}, which is not for it.")
        is_repeat = call.is_settled or (receiver, number) in self._new_successes
        # A replay puts the webhook into another burst, even if its first has yet to run.
        is_repeat &= not receiver.takes_bursts or call.successes > call.replays
        self.require(not is_repeat, f"{subject} again, though it had succeeded.")
        if not call.was_asked_for:
            due_at = self.arrived_at[number] + receiver.options.get("delay", 0)
            self.require(due_at <= now, f"{subject} before its delay was over.")
            self.require(not call.was_discarded, f"{subject}, though it was discarded.")
        for prerequisite in receiver.list_prerequisites(webhook):
            self._check_prerequisite(subject, prerequisite, webhook, receiver, log)
        if not receiver.takes_bursts:
            self._check_order(subject, receiver, webhook, log)

    def _check_prerequisite(self, subject, prerequisite, webhook, receiver, log):
        def has_succeeded(each):
            return self.calls[prerequisite, each.number].successes > 0

        replacements = self._list_replacements(prerequisite, webhook)
        is_met = has_succeeded(webhook) or any(map(has_succeeded, replacements))
        self.require(is_met, f"{subject} before {prerequisite} had succeeded.")
        # A replay of the prerequisite does not take the webhook out of a burst.
        state = log[prerequisite, webhook.number].state
        is_still_met = state in DONE or receiver.takes_bursts
        self.require(is_still_met, f"{subject}, though {prerequisite} is {state}.")

    def _check_order(self, subject, receiver, webhook, log):
        line = (receiver, webhook.uid)
        is_in_order = webhook.number >= self._latest_in_line[line]
        was_asked_for = self.calls[receiver, webhook.number].was_asked_for
        self.require(is_in_order or was_asked_for, f"{subject} after a later one.")
        self._latest_in_line[line] = max(self._latest_in_line[line], webhook.number)
        ahead = self._list_unfinished_ahead(receiver, webhook, log)
        self.require(not ahead, f"{subject}, ahead of {ahead}.")

    def check_result(self, prerequisite, number, result, log):
        has_result = log[prerequisite, number].state == "succeeded"
        has_result &= "batch_size" not in prerequisite.options
        expected = build_result(prerequisite, number) if has_result else None
        self.require(result == expected, f"get_result gave {result}, and not {expected}.")

    def note_success(self, receiver, number):
        self.calls[receiver, number].successes += 1
        self._new_successes.append((receiver, number))

    def note_own_ending(self, receiver, number, ending):
        """The ending is this call's alone, and not that of a whole batch which is then split."""
        call = self.calls[receiver, number]
        call.tries += ending in USES_A_TRY
        call.has_refused_retries |= ending == scenario.DO_NOT_RETRY

    def note_raised(self, receiver, ending, now):
        if ending == RATE_LIMITED:
            self._new_holds[receiver] = now + RATE_LIMITED_SECONDS

    def note_crash(self, receiver, numbers, now):
        self._crashes.append((receiver, set(numbers), now))

    def note_end_of_process(self, *, has_died, running_alone):
        if not has_died:
            for key in self._new_successes:
                self.calls[key].is_settled = True
            for receiver, until in self._new_holds.items():
                self._held_until[receiver] = until
        for key in running_alone if has_died else ():
            self.calls[key].tries += 1
        self._new_successes = []
        self._new_holds = {}

    # The log

    def check_log(self, log):
        """Check that each finished call has a cause."""
        for (receiver, number), row in log.items():
            call = self.calls[receiver, number]
            webhook = self.webhooks[number]
            causes = {
                "succeeded": call.successes,
                "skipped": self._list_replacements(receiver, webhook),
                "discarded": call.was_discarded,
                "failed": call.has_refused_retries
                or call.tries > len(receiver.options["retry_delays"]),
            }
            if row.outcome == "blocked":
                causes = dict.fromkeys(causes, receiver.list_prerequisites(webhook))
            subject = f"{receiver} on webhook {number} is {row.state}"
            self.require(causes.get(row.state, True), f"{subject} for no reason.")

    def check_effects(self, effects, log):
        """`effects` counts the writes of atomic receivers, by (receiver, webhook number)."""
        for (receiver, number), row in log.items():
            if receiver.options.get("atomic"):
                count = effects[receiver, number]
                least = row.state == "succeeded" or self.calls[receiver, number].is_settled
                most = self.calls[receiver, number].replays + (row.state in DONE)
                subject = f"{receiver} on webhook {number} is {row.state}"
                self.require(least <= count <= most, f"{subject}, and has written {count} times.")

    def check_nothing_is_stuck(self, log, now):
        """A worker has found nothing to do, and no dead process holds a lease."""
        for (receiver, number), row in log.items():
            webhook = self.webhooks[number]
            subject = f"{receiver} on webhook {number} is {row.state}"
            if row.state == "waiting":
                may_wait = self._list_unfinished_ahead(receiver, webhook, log)
            elif row.state == "blocked":
                may_wait = self._may_be_blocked(receiver, webhook, log, FINISHED)
            elif row.outcome == "blocked":
                may_wait = self._may_be_blocked(receiver, webhook, log, DONE, is_over=True)
            elif row.state in IN_A_QUEUE:
                may_wait = self._may_be_closed(receiver, row, now)
            else:
                may_wait = row.state in FINISHED or row.due_at.timestamp() > now - 1
            self.require(may_wait, f"{subject}, and nothing is in its way.")

    def _may_be_blocked(self, receiver, webhook, log, clear_states, *, is_over=False):
        for prerequisite in receiver.list_prerequisites(webhook):
            candidates = [webhook]
            if log[prerequisite, webhook.number].state == "skipped":
                if is_over:
                    # A retry revives only the same delivery's dependants.
                    return True
                candidates = self._list_replacements(prerequisite, webhook)
            if any(log[prerequisite, each.number].state not in clear_states for each in candidates):
                return True
        return False

    def _may_be_closed(self, receiver, row, now):
        options = receiver.options
        if receiver in self.paused or row.is_down:
            return True
        waits = [row.due_at.timestamp() + options.get("batch_wait", 0), row.held_until]
        if "rate_limit" in options:
            most, unit = options["rate_limit"].split("/")
            waits.append(row.gate_changed_at + 1.1 * PERIOD_SECONDS[unit] / int(most))
        return max(waits) > now - 1

    def check_all_were_handled(self, log):
        """Every failure has been retried, so each receiver has had each webhook or a later one."""
        for number, webhook in self.webhooks.items():
            for receiver in self.receivers.values():
                if receiver.takes(webhook):
                    candidates = [webhook, *self._list_replacements(receiver, webhook)]
                    is_handled = any(self.calls[receiver, e.number].successes for e in candidates)
                    self.require(is_handled, f"{receiver} never handled webhook {number}.")
                    state = log[receiver, number].state
                    self.require(state in DONE, f"{receiver} on webhook {number} is {state}.")

    def _list_replacements(self, receiver, webhook):
        """Return the webhooks whose calls may have taken the place of this one's."""
        found = [webhook]
        for later in self.webhooks.values() if receiver.options.get("latest_only") else ():
            is_candidate = later.number > webhook.number and receiver.takes(later)
            if is_candidate and any(later.supersedes(each) for each in found):
                found.append(later)
        return found[1:]

    def _list_unfinished_ahead(self, receiver, webhook, log):
        return [
            number
            for number, earlier in self.webhooks.items()
            if number < webhook.number and earlier.uid == webhook.uid and receiver.takes(earlier)
            if (receiver, number) not in log or log[receiver, number].state not in FINISHED
        ]


def build_result(receiver, number):
    return {"receiver": receiver.name, "webhook": number}
