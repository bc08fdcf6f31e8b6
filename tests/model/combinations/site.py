"""The real app with one story's receivers, which report each invocation to `Promises`."""

import threading
import time
from collections import Counter
from concurrent import futures
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta
from types import SimpleNamespace
from unittest.mock import patch

from django.db import connection

from cs_webhooks import exceptions, signals
from cs_webhooks.management.commands import cs_webhooks_worker
from cs_webhooks.models import Burst, Call, Delivery, Gate
from cs_webhooks.processing.run import time_limit
from tests.app.models import Effect
from tests.support.running import wait_for

from .. import scenario
from ..clock import stopped_clock
from ..system import MOST_STATEMENTS, STATEMENT_DURATION, UNFINISHED_STATUSES, ProcessDied
from .cast import HANG, RATE_LIMITED, RATE_LIMITED_SECONDS
from .promises import Promises, build_result

#: After these, a batch is not split.
ENDINGS_FOR_ALL = (scenario.RETRY_AFTER, scenario.POSTPONE, RATE_LIMITED)


def build_error(ending):
    return {
        scenario.FAIL: RuntimeError("on purpose"),
        scenario.RETRY_AFTER: exceptions.RetryAfter(scenario.RETRY_AFTER_SECONDS),
        scenario.DO_NOT_RETRY: exceptions.DoNotRetry("on purpose"),
        scenario.POSTPONE: exceptions.Postpone(scenario.POSTPONE_SECONDS),
        RATE_LIMITED: exceptions.RateLimited(RATE_LIMITED_SECONDS),
    }[ending]


@contextmanager
def start_site(receivers):
    with stopped_clock() as clock, ExitStack() as cleanup:
        site = Site(receivers, clock)
        cleanup.enter_context(patch.object(time_limit, "wait", site.wait_for_receiver))
        # A worker sleeps until a rate's next start.
        sleep = SimpleNamespace(sleep=site.wait)
        cleanup.enter_context(patch.object(cs_webhooks_worker, "time", sleep))
        for receiver in receivers.values():
            site.connect(receiver)
            cleanup.callback(site.disconnect, receiver)
        yield site


class Site:
    """Each request carries its webhook's number as its request id."""

    def __init__(self, receivers, clock):
        self.receivers = receivers
        self.promises = Promises(receivers)
        self.clock = clock
        #: The receivers whose service does not answer, so that every invocation fails.
        self.broken = set()
        #: Whether the webhooks' scripts still count.
        self.has_faults = True
        self.has_died = False
        self._statements_to_live = 0
        self._is_observing = False
        self._hang_begun = futures.Future()
        self._hangs_may_end = threading.Event()
        self._hung_calls = []

    def connect(self, receiver):
        options = {**receiver.options, "previous_names": receiver.names[:-1]}
        # The first name of a prerequisite stays good after a rename.
        options["after"] = [each.name for each in receiver.after]
        if receiver.takes_bursts:
            options["types"] = list(receiver.types)

        def receive(delivery=None, deliveries=None, **kwargs):
            return self._invoke(receiver, [delivery] if delivery else list(deliveries))

        for signal in _list_signals(receiver):
            signal.connect(receive, weak=False, dispatch_uid=receiver.names[-1], **options)

    def disconnect(self, receiver):
        for signal in _list_signals(receiver):
            signal.disconnect(dispatch_uid=receiver.names[-1])

    # The receivers

    def _invoke(self, receiver, deliveries):
        by_number = {int(delivery.request_id): delivery for delivery in deliveries}
        try:
            self._check_invocation(receiver, by_number)
        except Exception as error:
            self.promises.require(False, f"{receiver} on {list(by_number)} gave {error!r}.")
        if receiver.options.get("atomic"):
            Effect.objects.bulk_create(Effect(uid=receiver.name, version=n) for n in by_number)
        endings = {number: self._peek_at_ending(receiver, number) for number in by_number}
        bad = [number for number, ending in endings.items() if ending != scenario.SUCCEED]
        can_name_them = not {scenario.CRASH, HANG} & set(endings.values())
        # The first bad webhook's number chooses how a batch reports its failures.
        if bad and "batch_size" in receiver.options and can_name_them and bad[0] % 2:
            self._fail_in_part(receiver, by_number, {number: endings[number] for number in bad})
        if bad:
            return self._fail_as_a_whole(receiver, list(by_number), bad[0], endings[bad[0]])
        for number in by_number:
            self.promises.note_success(receiver, number)
        return build_result(receiver, min(by_number))

    def _check_invocation(self, receiver, by_number):
        log = self.read_log()
        self.promises.check_invocation(receiver, list(by_number), log, time.time())
        for number, delivery in by_number.items():
            for each in receiver.list_prerequisites(self.promises.webhooks[number]):
                self.promises.check_result(each, number, delivery.get_result(each.names[-1]), log)

    def _peek_at_ending(self, receiver, number):
        if receiver in self.broken:
            return scenario.FAIL
        script = self.promises.calls[receiver, number].script
        ending = script[0] if script and self.has_faults else scenario.SUCCEED
        is_unstoppable = receiver.options.get("atomic") and connection.vendor == "sqlite"
        can_hang = "timeout" in receiver.options and not is_unstoppable
        return scenario.FAIL if ending == HANG and not can_hang else ending

    def _use_ending(self, receiver, number, ending):
        del self.promises.calls[receiver, number].script[:1]
        self.promises.note_raised(receiver, ending, time.time())

    def _fail_in_part(self, receiver, by_number, endings):
        for number in by_number:
            if number in endings:
                self._use_ending(receiver, number, endings[number])
                self.promises.note_own_ending(receiver, number, endings[number])
            elif not receiver.options.get("atomic"):
                self.promises.note_success(receiver, number)
        raise exceptions.PartialFailure(
            {by_number[number]: build_error(ending) for number, ending in endings.items()}
        )

    def _fail_as_a_whole(self, receiver, numbers, culprit, ending):
        self._use_ending(receiver, culprit, ending)
        if len(numbers) == 1 or receiver.takes_bursts or ending in ENDINGS_FOR_ALL:
            for number in numbers:
                self.promises.note_own_ending(receiver, number, ending)
        if ending == scenario.CRASH:
            self.promises.note_crash(receiver, numbers, time.time())
            self._die()
        if ending != HANG:
            raise build_error(ending)
        self._hang_begun.set_result(None)
        self._hangs_may_end.wait()
        return "This result comes too late."

    def wait_for_receiver(self, calls, seconds):
        """A time limit ends when the receiver hangs, and never because the machine is slow."""
        futures.wait([*calls, self._hang_begun], return_when=futures.FIRST_COMPLETED)
        if self._hang_begun.done():
            self._hang_begun = futures.Future()
            self._hung_calls += calls
            self.wait(seconds)
        return futures.wait(calls, 0)

    def _end_hangs(self):
        """Let the abandoned calls return, and wait until the app has noted that."""
        ended = []
        for call in self._hung_calls:
            # A future runs its callbacks in order, so this one follows the app's.
            call.add_done_callback(ended.append)
        self._hangs_may_end.set()
        wait_for(lambda: len(ended) == len(self._hung_calls))
        self._hangs_may_end.clear()
        self._hung_calls = []

    # Time and death

    def wait(self, seconds):
        self.clock.shift(timedelta(seconds=seconds))

    @contextmanager
    def process(self, statements_to_live=None):
        """Run the block as one process, which a receiver or the argument can kill."""
        self.has_died = False
        self._statements_to_live = statements_to_live or MOST_STATEMENTS
        try:
            with suppress(ProcessDied), connection.execute_wrapper(self._execute_statement):
                yield
        finally:
            self._end_hangs()
        is_endless = statements_to_live is None and self._statements_to_live < 0
        self.promises.require(not is_endless, "A process never came to the end of its work.")
        running_alone = []
        if self.has_died:
            connection.close()
            running_alone = self._list_calls_running_alone()
        self.promises.note_end_of_process(has_died=self.has_died, running_alone=running_alone)
        self.wait(1)

    def _die(self):
        self.has_died = True
        raise ProcessDied

    def _execute_statement(self, execute, *arguments):
        if not self._is_observing:
            self._statements_to_live -= 1
            if self.has_died or self._statements_to_live < 0:
                self._die()
            self.clock.shift(STATEMENT_DURATION)
        return execute(*arguments)

    # Reading the log

    def find_row(self, number):
        return Delivery.objects.get(request_id=str(number))

    def read_log(self):
        """Return the calls of deliveries by (receiver, webhook number)."""
        columns = ("receiver", "delivery__request_id", "state", "outcome", "due_at", "batch")
        self._is_observing = True
        try:
            calls = list(Call.objects.filter(burst=None).values(*columns))
        finally:
            self._is_observing = False
        log = {}
        for call in calls:
            key = (self._find_receiver(call["receiver"]), int(call["delivery__request_id"]))
            self.promises.require(key not in log, f"Webhook {key[1]} has two calls of {key[0]}.")
            log[key] = SimpleNamespace(**call)
        return log

    def read_log_with_gates(self):
        log = self.read_log()
        gates = {self._find_receiver(gate.name): gate for gate in Gate.objects.all()}
        for (receiver, _), row in log.items():
            gate = gates.get(receiver, Gate())
            row.is_down = gate.down_since is not None
            row.held_until = gate.rate_limited_until.timestamp() if gate.rate_limited_until else 0
            row.gate_changed_at = gate.changed_at.timestamp() if gate.changed_at else 0
        return log

    def _find_receiver(self, name):
        [receiver] = [each for each in self.receivers.values() if name in each.names]
        return receiver

    def _list_calls_running_alone(self):
        log = self.read_log()
        return [key for key, row in log.items() if row.state == "running" and not row.batch]

    def count_effects(self):
        rows = Effect.objects.values_list("uid", "version")
        return Counter((self.receivers[name], number) for name, number in rows)

    def has_leases(self):
        return any(job.objects.filter(status="processing").exists() for job in (Delivery, Burst))

    def has_unfinished_work(self):
        jobs = (Delivery, Burst)
        return any(job.objects.filter(status__in=UNFINISHED_STATUSES).exists() for job in jobs)


def _list_signals(receiver):
    names = ["burst_settled"] if receiver.takes_bursts else receiver.types
    return [getattr(signals, name) for name in names]
