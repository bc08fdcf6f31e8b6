"""The real app, reached only through public names, and reporting all that it does to the model."""

from collections import Counter
from contextlib import contextmanager, suppress
from datetime import timedelta

from django.contrib.auth import get_user_model
from django.db import connection
from django.test import Client

from cs_webhooks import signals
from cs_webhooks.exceptions import DoNotRetry, Postpone, RetryAfter
from cs_webhooks.models import Delivery
from tests.app.models import Effect

from . import scenario
from .model import OPEN, Model
from .scenario import LEASE_SECONDS, RECEIVERS, TICK_SECONDS

UNFINISHED_STATUSES = ("pending", "processing", "retrying")
# The clock stands still but for this, so a story is the same on a slow machine.
STATEMENT_DURATION = timedelta(microseconds=10)
LOGGED_OUTCOMES = {
    scenario.SUCCEED: "succeeded",
    scenario.FAIL: "failed",
    scenario.RETRY_AFTER: "failed",
    scenario.DO_NOT_RETRY: "failed",
}


class ProcessDied(KeyboardInterrupt):
    """Stands for SIGKILL: from here on, no statement of that process reaches the database."""


def has_even_number(event):
    return int(event.title) % 2 == 0


class System:
    """Each request carries its delivery's number in the model as its request id."""

    def __init__(self, clock):
        self.model = Model()
        self.clock = clock
        self.bodies = {}
        self.browser = Client()
        self.browser.force_login(get_user_model().objects.create(is_superuser=True))
        self._is_dead = False
        self._is_observing = False
        self._statements_to_live = None
        self._dies_in_alert = False
        #: The delivery whose `delivery_failed` was the last thing that this process did.
        self._just_announced = None
        #: From when on a `delivery_failed` that a dead process owed must have been sent.
        self._alerts_due_at = 0

    @contextmanager
    def connect_receivers(self):
        connected = [(signals.delivery_failed, "alert")]
        signals.delivery_failed.connect(self._alert, dispatch_uid="alert")
        for spec in RECEIVERS.values():
            function = self._build_receiver(spec)
            for event_type in spec.types:
                signal = getattr(signals, event_type)
                signal.connect(function, weak=False, dispatch_uid=spec.name, **list_options(spec))
                connected.append((signal, spec.name))
        try:
            yield
        finally:
            for signal, name in connected:
                signal.disconnect(dispatch_uid=name)

    def _build_receiver(self, spec):
        def receive(event, delivery, **kwargs):
            number = int(delivery.request_id)
            self._just_announced = None
            self.observe_log()
            if spec.atomic:
                Effect.objects.create(uid=event.uid, version=number)
            self._end_try(self.model.note_try(number, spec.name))

        return receive

    def _end_try(self, ending):
        if ending == scenario.CRASH:
            self._die()
        errors = {
            scenario.FAIL: RuntimeError("on purpose"),
            scenario.RETRY_AFTER: RetryAfter(scenario.RETRY_AFTER_SECONDS),
            scenario.DO_NOT_RETRY: DoNotRetry("on purpose"),
            scenario.POSTPONE: Postpone(scenario.POSTPONE_SECONDS),
        }
        if ending in errors:
            raise errors[ending]

    def _alert(self, delivery, **kwargs):
        if self._dies_in_alert:
            self._die()
        self.observe_log()
        self.model.note_announcement(int(delivery.request_id))
        self._just_announced = self.model.deliveries[int(delivery.request_id)]

    # Time and death

    def wait(self, seconds):
        self.model.now += seconds
        self.clock.shift(timedelta(seconds=seconds))

    @contextmanager
    def process(self, statements_to_live=None, dies_in_alert=False):
        """Run the block as one process, which a receiver or either argument can kill."""
        self._is_dead = False
        self._statements_to_live = statements_to_live
        self._dies_in_alert = dies_in_alert
        self._just_announced = None
        with suppress(ProcessDied), connection.execute_wrapper(self._execute_statement):
            yield
        if self._is_dead:
            connection.close()
            self.model.note_death()
            self._alerts_due_at = self.model.now + LEASE_SECONDS
            self.observe_log()
            # Starting the next process takes a moment.
            self.wait(TICK_SECONDS)

    @property
    def has_died(self):
        return self._is_dead

    def _die(self):
        self._is_dead = True
        raise ProcessDied

    def _execute_statement(self, execute, *arguments):
        if self._is_dead:
            raise ProcessDied
        if self._statements_to_live is not None and not self._is_observing:
            self._statements_to_live -= 1
            if self._statements_to_live < 0 and self._is_between_runs():
                self._die_between_runs()
        self.clock.shift(STATEMENT_DURATION)
        return execute(*arguments)

    def _is_between_runs(self):
        """Only between runs can the model know which tries a death has cost: none."""
        if not connection.get_autocommit():
            return False
        return all(status != "processing" for status, _ in self.read_log().values())

    def _die_between_runs(self):
        if self._just_announced:
            # The process may not have recorded that it sent the signal.
            self._just_announced.has_new_failure = True
        self._die()

    # Reading the log

    def find_row(self, number):
        return Delivery.objects.get(request_id=str(number))

    def read_log(self):
        """Return each delivery's status and reason, by its number."""
        self._is_observing = True
        rows = list(Delivery.objects.values_list("request_id", "status", "reason"))
        self._is_observing = False
        return {int(number): (status, reason) for number, status, reason in rows}

    def observe_log(self):
        """Tell the model which deliveries the app has taken up or taken over by now."""
        log = self.read_log()
        for number, delivery in self.model.deliveries.items():
            status, reason = log.get(number, ("pending", ""))
            if delivery.awaits_run and (status, reason) != ("pending", ""):
                self.model.note_run_began(delivery)
            if status != "processing":
                delivery.crashed_call = None
        self.model.note_state()
        return log

    # Checks

    def check_after_step(self):
        model = self.model
        log = self.observe_log()
        lost_or_left = set(log) ^ set(model.deliveries)
        model.require(not lost_or_left, f"The log's rows are wrong for webhooks {lost_or_left}.")
        for number in set(log) - lost_or_left:
            delivery = model.deliveries[number]
            status = log[number][0]
            if status not in UNFINISHED_STATUSES:
                expected = "unfinished" if delivery.calls_in(OPEN) else model.final_status(delivery)
                model.require(status == expected, f"{delivery} is {status}, and not {expected}.")

    def check_when_idle(self):
        model = self.model
        for number, (status, _) in self.observe_log().items():
            allowed = model.allowed_statuses(model.deliveries[number])
            expected = " or ".join(sorted(allowed)) or "taken up"
            model.require(status in allowed, f"webhook {number} is {status}, and not {expected}.")
        model.check_nothing_is_stuck()
        if model.now >= self._alerts_due_at:
            model.check_failures_are_announced()
        effects = Counter(Effect.objects.values_list("uid", "version"))
        model.require(effects == model.effects, "An atomic write was lost or doubled.")

    def check_attempts(self):
        """Check that the log has every success and every error, in order, and no others."""
        for row in Delivery.objects.prefetch_related("attempts"):
            results = [result for attempt in row.attempts.all() for result in attempt.results]
            for name, call in self.model.deliveries[int(row.request_id)].calls.items():
                outcomes = [result["outcome"] for result in results if result["receiver"] == name]
                logged = [outcome for outcome in outcomes if outcome in LOGGED_OUTCOMES.values()]
                expected = [LOGGED_OUTCOMES[end] for end in call.history if end in LOGGED_OUTCOMES]
                self.model.require(logged == expected, f"{call} has {logged}, not {expected}.")


def list_options(spec):
    options = {
        "retry_delays": list(spec.retry_delays),
        "delay": spec.delay,
        "latest_only": spec.latest_only,
        "atomic": spec.atomic,
    }
    if spec.even_only:
        options["when"] = has_even_number
    return options
