"""Each thing that can happen in a story, choosing the steps from a seed, and playing them."""

import time
from dataclasses import dataclass

from cs_webhooks.models import Delivery
from cs_webhooks.testing import deliver
from tests.support.running import command
from tests.support.sending import body_of

from .. import scenario
from ..scenario import LEASE_SECONDS, Webhook
from ..steps import (
    REPLAYABLE_STATUSES,
    REQUEST_ID_HEADER,
    RETRYABLE_STATUSES,
    receiver_flag,
    store_webhook,
)
from ..stories import ENDING_WEIGHTS, TYPE_WEIGHTS, WAITS_SECONDS
from ..system import UNFINISHED_STATUSES
from .cast import HANG, RATE_LIMITED

UIDS = "aaabbbcdefg"
RECENT_WEBHOOKS = 8
#: So many failures in a row outlast every split and retry.
BAD_ENTRY = [scenario.FAIL] * 8
MAX_CLOSING_ROUNDS = 400


@dataclass
class Send:
    webhook: Webhook
    #: Whether the process that stores the webhook also runs it, as a web process does.
    runs_at_once: bool = False

    def play(self, site):
        webhook = self.webhook
        body = body_of(
            webhook.type,
            uid=webhook.uid,
            environment=webhook.environment,
            title=str(webhook.number),
        )
        site.promises.note_arrival(webhook, time.time())
        with site.process():
            if self.runs_at_once:
                deliver(body, headers={REQUEST_ID_HEADER: str(webhook.number)}, raise_errors=False)
            else:
                store_webhook(webhook.number, body)


@dataclass
class Work:
    """Time passes, and then a worker runs until nothing is due or until it dies."""

    after_seconds: int = 0
    statements_to_live: int | None = None

    def play(self, site):
        site.wait(self.after_seconds)
        with site.process(self.statements_to_live):
            command("worker", "--once")
        if not site.has_died and not site.has_leases():
            site.promises.check_nothing_is_stuck(site.read_log_with_gates(), time.time() - 1)


@dataclass
class BreakOrMend:
    receiver: str

    def play(self, site):
        site.broken ^= {site.receivers[self.receiver]}


@dataclass
class PauseOrResume:
    receiver: str

    def play(self, site):
        receiver = site.receivers[self.receiver]
        site.promises.paused ^= {receiver}
        with site.process():
            command("pause" if receiver in site.promises.paused else "resume", receiver.names[-1])


@dataclass
class Rename:
    receiver: str

    def play(self, site):
        receiver = site.receivers[self.receiver]
        site.disconnect(receiver)
        receiver.names.append(f"{receiver.name}{len(receiver.names)}")
        site.connect(receiver)


@dataclass
class Command:
    """An operator's "retry", "replay" or "discard", of one webhook and one receiver or all."""

    kind: str
    number: int
    receiver: str | None = None

    def play(self, site):
        webhook = site.promises.webhooks.get(self.number)
        receiver = site.receivers.get(self.receiver)
        if webhook is None or (receiver and not receiver.takes(webhook)):
            return
        row = site.find_row(self.number)
        if receiver and row.calls.filter(receiver__in=receiver.names[:-1]).exists():
            # The command takes a stored name, which changes only when a process has polled.
            return
        flag = receiver_flag(receiver and receiver.names[-1])
        if self.kind == "discard":
            self._discard(site, row, receiver, flag)
        elif row.status in (REPLAYABLE_STATUSES if self.kind == "replay" else RETRYABLE_STATUSES):
            site.promises.note_request(self.number, receiver, is_replay=self.kind == "replay")
            with site.process():
                command("retry", row.pk, *flag, *["--replay"] * (self.kind == "replay"))

    def _discard(self, site, row, receiver, flag):
        # While one receiver is running, the others' calls cannot be discarded.
        is_refused = receiver and row.status == "processing"
        if row.status in (*UNFINISHED_STATUSES, "failed") and not is_refused:
            site.promises.note_discard(self.number, receiver)
            with site.process():
                command("discard", row.pk, "--no-input", *flag)


@dataclass
class Erase:
    uid: str

    def play(self, site):
        site.promises.note_erasure(self.uid)
        with site.process():
            command("erase", self.uid, "--no-input")


class Author:
    """Makes up steps, mostly about the latest webhooks, so that the steps meet each other."""

    def __init__(self, random, receivers):
        self.random = random
        self.receivers = receivers
        self.last_number = 0

    def write_steps(self, count):
        weights = {
            self.send: 40,
            self.work: 22,
            self.work_and_die: 5,
            self.command: 24,
            self.pause_or_resume: 3,
            self.break_or_mend: 2,
            self.rename: 3,
            self.erase: 1,
        }
        return [self.pick(weights)() for _ in range(count)]

    def pick(self, weights):
        return self.random.choices(list(weights), list(weights.values()))[0]

    def pick_receiver(self):
        return self.random.choice(list(self.receivers))

    def send(self):
        self.last_number += 1
        webhook = Webhook(self.last_number, self.pick(TYPE_WEIGHTS), self.random.choice(UIDS))
        for name, receiver in self.receivers.items():
            if receiver.takes(webhook) and self.random.random() < 0.3:
                webhook.script[name] = self.write_script(receiver)
        return Send(webhook, runs_at_once=self.random.random() < 0.25)

    def write_script(self, receiver):
        if self.random.random() < 0.15:
            return BAD_ENTRY
        weights = {**ENDING_WEIGHTS, RATE_LIMITED: 2, HANG: 6 * ("timeout" in receiver.options)}
        return [self.pick(weights) for _ in range(self.random.randint(1, 3))]

    def work(self):
        return Work(self.random.choice(WAITS_SECONDS))

    def work_and_die(self):
        return Work(self.random.choice(WAITS_SECONDS), self.random.randint(1, 80))

    def command(self):
        return Command(
            self.pick({"retry": 3, "replay": 1, "discard": 2}),
            self.last_number - self.random.randrange(RECENT_WEBHOOKS),
            self.random.choice([None, self.pick_receiver()]),
        )

    def pause_or_resume(self):
        return PauseOrResume(self.pick_receiver())

    def break_or_mend(self):
        return BreakOrMend(self.pick_receiver())

    def rename(self):
        return Rename(self.pick_receiver())

    def erase(self):
        return Erase(self.random.choice(UIDS))


def play_step(site, step):
    step.play(site)
    log = site.read_log()
    site.promises.check_log(log)
    site.promises.check_effects(site.count_effects(), log)
    assert not site.promises.violations, " ".join(site.promises.violations)


def play_to_the_end(site):
    """Once faults stop, all work ends. After a retry of what has failed, nothing is missing."""
    site.has_faults = False
    site.broken.clear()
    for name, receiver in site.receivers.items():
        if receiver in site.promises.paused:
            play_step(site, PauseOrResume(name))
    _let_work_finish(site)
    # Newest first, because an earlier webhook may depend on the call that took its place.
    unsuccessful = Delivery.objects.filter(status__in=["failed", "discarded"]).order_by("-pk")
    for number in list(unsuccessful.values_list("request_id", flat=True)):
        play_step(site, Command("retry", int(number)))
    _let_work_finish(site)
    site.promises.check_all_were_handled(site.read_log())
    assert not site.promises.violations, " ".join(site.promises.violations)


def _let_work_finish(site):
    for _ in range(MAX_CLOSING_ROUNDS):
        if not site.has_unfinished_work():
            return
        play_step(site, Work(LEASE_SECONDS // 2))
    raise AssertionError("The work never ended.")
