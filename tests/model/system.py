"""The real app, reached only through public names, and reporting all that it does to the model."""

import json
import re
from collections import Counter
from contextlib import contextmanager, suppress
from datetime import timedelta
from io import StringIO

from django.contrib.auth import get_user_model
from django.core.management import CommandError, call_command
from django.db import connection
from django.test import Client
from django.utils import timezone

from cs_webhooks import signals
from cs_webhooks.exceptions import DoNotRetry, Postpone, RetryAfter
from cs_webhooks.models import Burst, Call, Delivery
from tests.app.models import Effect

from . import scenario
from .bursts import BurstModel
from .deliveries import FAILED_PROBE, OPEN
from .gates import DOWN, RECOVERED
from .model import Model
from .scenario import BURST_RECEIVERS, BURST_TYPES, LEASE_SECONDS, RECEIVERS, TICK_SECONDS

UNFINISHED_STATUSES = ("pending", "processing", "retrying")
# The clock stands still but for this, so a story is the same on a slow machine.
STATEMENT_DURATION = timedelta(microseconds=10)
#: A process that makes more statements than this is taken to be in an endless loop.
MOST_STATEMENTS = 20_000
FINISHED_CALL_STATES = ("succeeded", "gathered", "failed", "skipped", "discarded")
#: What a try leaves in the delivery's attempts, as a regular expression.
LOGGED_OUTCOMES = {
    scenario.SUCCEED: "succeeded,",
    scenario.FAIL: "failed,",
    scenario.RETRY_AFTER: "failed,",
    scenario.DO_NOT_RETRY: "failed,",
    FAILED_PROBE: "(failed,)?",
}


class ProcessDied(KeyboardInterrupt):
    """Stands for SIGKILL: from here on, no statement of that process reaches the database."""


def has_even_number(event):
    return int(event.title) % 2 == 0


class System:
    """Each request carries its delivery's number in the model as its request id."""

    def __init__(self, clock):
        self.model = Model(RECEIVERS)
        self.bursts = BurstModel(self.model)
        self.models = (self.model, self.bursts)
        self.clock = clock
        self.bodies = {}
        self.browser = Client()
        self.browser.force_login(get_user_model().objects.create(is_superuser=True))
        self._is_dead = False
        self._is_observing = False
        self._statement_count = 0
        self._statements_to_live = None
        self._dies_in_alert = False
        #: The delivery whose `delivery_failed` was the last thing that this process did.
        self._just_announced = None
        #: The gate and the owed signal, if an outage's signal was the last thing.
        self._just_signalled = None
        self._started_at = timezone.now()
        #: From when on a signal that a dead process owed must have been sent.
        self._alerts_due_at = 0

    def model_of(self, receiver_name):
        return self.bursts if receiver_name in BURST_RECEIVERS else self.model

    @contextmanager
    def connect_receivers(self):
        connected = [(signals.delivery_failed, "alert")]
        signals.delivery_failed.connect(self._alert, dispatch_uid="alert")
        for signal in (signals.receiver_down, signals.receiver_recovered):
            signal.connect(self._alert_of_outage, dispatch_uid="outage")
            connected.append((signal, "outage"))
        for spec in RECEIVERS.values():
            function = self._build_receiver(spec)
            for event_type in spec.types:
                signal = getattr(signals, event_type)
                signal.connect(function, weak=False, dispatch_uid=spec.name, **list_options(spec))
                connected.append((signal, spec.name))
        for spec in BURST_RECEIVERS.values():
            function = self._build_burst_receiver(spec)
            options = list_burst_options(spec)
            signals.burst_settled.connect(function, weak=False, dispatch_uid=spec.name, **options)
            connected.append((signals.burst_settled, spec.name))
        try:
            yield
        finally:
            for signal, name in connected:
                signal.disconnect(dispatch_uid=name)

    def _build_receiver(self, spec):
        def receive(event, delivery, **kwargs):
            number = int(delivery.request_id)
            self._forget_last_signal()
            self.observe_log()
            if spec.atomic:
                Effect.objects.create(uid=event.uid, version=number)
            self._end_try(self.model.note_try(number, spec.name))

        return receive

    def _build_burst_receiver(self, spec):
        def receive(deliveries, **kwargs):
            numbers = [int(delivery.request_id) for delivery in deliveries]
            self._forget_last_signal()
            self.observe_log()
            self._end_try(self.bursts.note_try_of_members(numbers, spec.name))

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
        self._forget_last_signal()
        if self._dies_in_alert:
            self._die()
        self.observe_log()
        number = int(delivery.request_id)
        if number in self.bursts.members:
            self.bursts.note_announcement(number)
            self._just_announced = self.bursts.members[number].burst
        else:
            self.model.note_announcement(number)
            self._just_announced = self.model.deliveries[number]

    def _alert_of_outage(self, signal, name, since, **kwargs):
        self._forget_last_signal()
        if self._dies_in_alert and self._is_between_runs():
            self._die()
        signal_name = DOWN if signal is signals.receiver_down else RECOVERED
        # Rounding down to a tick leaves out the time that statements have taken.
        ticks = (since - self._started_at) // timedelta(seconds=TICK_SECONDS)
        model = self.model_of(name)
        owed = model.note_outage_signal(signal_name, name, ticks * TICK_SECONDS)
        self._just_signalled = owed and (model.gates[name], owed)

    def _forget_last_signal(self):
        self._just_announced = None
        self._just_signalled = None

    def work(self, statements_to_live, dies_in_alert):
        if self.model.prune_earliest <= self.model.now:
            # The scheduled prune is about to delete old attempts.
            self.check_attempts()
        output = StringIO()
        started_at = self.model.now
        with self.process(statements_to_live, dies_in_alert):
            call_command("cs_webhooks_worker", "--once", stdout=output)
        for _ in re.findall("^Scheduled prune: succeeded$", output.getvalue(), re.MULTILINE):
            self.observe_log()
            self.model.note_scheduled_prune(started_at)
        if self.has_died and self.model.prune_earliest <= started_at:
            self.model.note_prune_may_have_died(started_at, self.observe_log())

    # Time and death

    def wait(self, seconds):
        for model in self.models:
            model.now += seconds
        self.clock.shift(timedelta(seconds=seconds))

    @contextmanager
    def process(self, statements_to_live=None, dies_in_alert=False):
        """Run the block as one process, which a receiver or either argument can kill."""
        self._is_dead = False
        self._statement_count = 0
        self._statements_to_live = statements_to_live
        self._dies_in_alert = dies_in_alert
        self._forget_last_signal()
        with suppress(ProcessDied), connection.execute_wrapper(self._execute_statement):
            yield
        if self._is_dead:
            connection.close()
            for model in self.models:
                model.note_death()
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
        if self._is_observing:
            return execute(*arguments)
        if self._is_dead:
            raise ProcessDied
        self._statement_count += 1
        if self._statement_count > MOST_STATEMENTS:
            self.model.violations.append("A process never came to the end of its work.")
            self._die()
        if self._statements_to_live is not None:
            self._statements_to_live -= 1
            if self._statements_to_live < 0 and self._is_between_runs():
                self._die_between_runs()
        self.clock.shift(STATEMENT_DURATION)
        return execute(*arguments)

    def _is_between_runs(self):
        """Only between runs can the model know which tries a death has cost: none."""
        if not connection.get_autocommit():
            return False
        running = [job.objects.filter(status="processing") for job in (Delivery, Burst)]
        return not any(self._read(jobs, "pk") for jobs in running)

    def _die_between_runs(self):
        # The process may not have recorded that it sent its last signal.
        if self._just_announced:
            self._just_announced.has_new_failure = True
        if self._just_signalled:
            gate, signal = self._just_signalled
            signal.is_optional = True
            gate.owed_signals.append(signal)
        self._die()

    # Reading the log

    def find_row(self, number):
        return Delivery.objects.get(request_id=str(number))

    def read_log(self):
        """Return the status and reason of each delivery that is for no burst, by its number."""
        return self._read_statuses(Delivery.objects.exclude(event_type__in=BURST_TYPES))

    def _read_log_of_members(self):
        return self._read_statuses(Delivery.objects.filter(event_type__in=BURST_TYPES))

    def _read_statuses(self, deliveries):
        rows = self._read(deliveries, "request_id", "status", "reason")
        return {int(number): (status, reason) for number, status, reason in rows}

    def _read(self, rows, *columns):
        """The test's own statements take no time, and do not count towards a process's death."""
        self._is_observing = True
        try:
            return list(rows.values_list(*columns))
        finally:
            self._is_observing = False

    def observe_log(self):
        """Tell the models which jobs the app has taken up or taken over by now."""
        memberships = Burst.objects.filter(deliveries__isnull=False).order_by("pk")
        for burst_id, number in self._read(memberships, "pk", "deliveries__request_id"):
            self.bursts.note_membership(int(number), burst_id)
        self._observe_jobs(self.model, Delivery, "request_id")
        self._observe_jobs(self.bursts, Burst, "pk")
        return self.read_log()

    def _observe_jobs(self, model, job_class, number_column):
        rows = self._read(job_class.objects.all(), number_column, "status", "progress", "request")
        for number, status, progress, request in rows:
            job = model.deliveries.get(int(number))
            if job is None:
                continue
            is_untouched = status == "pending" and (progress is None or request)
            if job.awaits_run and not is_untouched:
                model.note_run_began(job)
            if status != "processing":
                job.crashed_call = None
        model.note_state()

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
        self.bursts.check_members(self._read_log_of_members())

    def check_when_idle(self):
        self.check_after_step()
        statuses = [(number, status) for number, (status, _) in self.read_log().items()]
        self._check_model_when_idle(self.model, statuses)
        self._check_model_when_idle(self.bursts, Burst.objects.values_list("pk", "status"))
        self.bursts.check_members_when_idle(self._read_log_of_members())
        self.model.check_prune_has_run()
        effects = Counter(Effect.objects.values_list("uid", "version"))
        self.model.require(effects == self.model.effects, "An atomic write was lost or doubled.")

    def _check_model_when_idle(self, model, statuses):
        for number, status in statuses:
            job = model.deliveries[number]
            allowed = model.allowed_statuses(job)
            expected = " or ".join(sorted(allowed)) or "taken up"
            model.require(status in allowed, f"{job} is {status}, and not {expected}.")
        model.check_nothing_is_stuck()
        if model.now >= self._alerts_due_at:
            model.check_failures_are_announced()
            model.check_outages_are_announced()

    def list_unfinished_work(self):
        """Ask the tables, so that the answer does not rest on the model."""
        return [
            *Delivery.objects.filter(status__in=UNFINISHED_STATUSES),
            *Burst.objects.filter(status__in=UNFINISHED_STATUSES),
            *Call.objects.exclude(state__in=FINISHED_CALL_STATES),
        ]

    def check_status_report(self):
        output = StringIO()
        with suppress(CommandError):
            call_command("cs_webhooks_status", "--json", stdout=output)
        report = json.loads(output.getvalue())
        for name, gate in (self.model.gates | self.bursts.gates).items():
            is_reported = any(f"{name} is down" in problem for problem in report["problems"])
            self.model.require(is_reported == gate.is_down, f"The status is wrong about {name}.")

    def check_attempts(self):
        """Check that the log has every success and every error, in order, and no others."""
        # The attempt of a run that died is stored only at its takeover.
        finished = Delivery.objects.exclude(status__in=UNFINISHED_STATUSES)
        for row in finished.exclude(event_type__in=BURST_TYPES).prefetch_related("attempts"):
            results = [result for attempt in row.attempts.all() for result in attempt.results]
            for name, call in self.model.deliveries[int(row.request_id)].calls.items():
                outcomes = [result["outcome"] for result in results if result["receiver"] == name]
                logged = "".join(f"{each}," for each in outcomes if each in ("succeeded", "failed"))
                expected = "".join(LOGGED_OUTCOMES.get(ending, "") for ending in call.history)
                is_right = re.fullmatch(expected, logged)
                self.model.require(is_right, f"{call} has {logged!r}, not {expected!r}.")


def list_options(spec):
    options = {
        "retry_delays": list(spec.retry_delays),
        "delay": spec.delay,
        "latest_only": spec.latest_only,
        "atomic": spec.atomic,
        "max_wait": spec.max_wait,
        "outage_after": spec.outage_after,
        "concurrency": spec.concurrency,
    }
    if spec.even_only:
        options["when"] = has_even_number
    return options


def list_burst_options(spec):
    return {
        "types": list(spec.types),
        "retry_delays": list(spec.retry_delays),
        "quiet": spec.quiet,
        "max_wait": spec.max_wait,
        "outage_after": spec.outage_after,
    }
