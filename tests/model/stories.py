"""Choosing a story's steps from a seed, playing them, and shortening a story that fails."""

import os
from contextlib import contextmanager
from random import Random

from django.core.management import call_command

from . import scenario, steps
from .clock import stopped_clock
from .deliveries import OPEN, REPLAY, RETRY
from .scenario import ALL_RECEIVERS, LEASE_SECONDS, RECEIVERS, Webhook
from .system import System

UIDS = "aaabbcd"
ASSET_UIDS = "xy"
RECEIVERS_WITH_OUTAGES = [name for name, spec in ALL_RECEIVERS.items() if spec.outage_after]
TYPE_WEIGHTS = {
    scenario.PUBLISHED: 10,
    scenario.UNPUBLISHED: 3,
    scenario.UPDATED: 4,
    scenario.DELETED: 3,
    scenario.CREATED: 1,
}
ENDING_WEIGHTS = {
    scenario.FAIL: 10,
    scenario.DO_NOT_RETRY: 3,
    scenario.RETRY_AFTER: 2,
    scenario.POSTPONE: 2,
    scenario.CRASH: 2,
    scenario.SUCCEED: 1,
}
# A limit is reached only while a dead process has a call, so these receivers crash more often.
ENDING_WEIGHTS_WITH_A_LIMIT = {**ENDING_WEIGHTS, scenario.CRASH: 8}
WAITS_SECONDS = (0, 0, 5, 10, 15, 30, LEASE_SECONDS)
RECENT_DELIVERIES = 6
MAX_CLOSING_ROUNDS = 200


def list_seeds():
    """`TEST_MODEL_SEEDS` is a count, or a range such as "420-429"."""
    first, _, last = os.environ.get("TEST_MODEL_SEEDS", "5").partition("-")
    return range(int(first), int(last) + 1) if last else range(int(first))


def describe_story(title, story):
    return "\n    ".join([title, *(f"{step}," for step in story)])


class Author:
    """Makes up steps, mostly about the latest deliveries, so that the steps meet each other."""

    def __init__(self, seed):
        self.random = Random(seed)
        self.last_number = 0
        self.members = []

    def write_steps(self, system, count):
        weights = {
            self.send: 28,
            self.send_to_a_burst: 12,
            self.send_copy: 3,
            self.work: 26,
            self.work_and_die: 6,
            self.wait: 3,
            self.pause_or_resume: 10,
            self.break_or_mend: 5,
            self.ask_status: 2,
            self.run_again: 40,
            self.retry_in_vain: 5,
            self.discard: 14,
            self.retry_burst: 15,
            self.discard_member: 2,
            self.erase: 1,
            self.prune: 1,
        }
        while count:
            step = self.pick(weights)(system.model)
            if step.is_possible(system):
                count -= 1
                yield step

    def pick(self, weights):
        return self.random.choices(list(weights), list(weights.values()))[0]

    def pick_delivery(self, model):
        return self.random.choice(list(model.deliveries)[-RECENT_DELIVERIES:] or [0])

    def pick_receiver_or_all(self):
        return self.random.choice([None, None, *RECEIVERS])

    def send(self, model):
        self.last_number += 1
        webhook = Webhook(
            self.last_number,
            self.pick(TYPE_WEIGHTS),
            self.random.choice(UIDS),
            self.pick({"production": 4, "staging": 1}),
        )
        return self.write_script_and_send(webhook)

    def send_to_a_burst(self, model):
        self.last_number += 1
        self.members.append(self.last_number)
        event_type = self.random.choice(scenario.BURST_TYPES)
        webhook = Webhook(self.last_number, event_type, self.random.choice(ASSET_UIDS))
        return self.write_script_and_send(webhook)

    def write_script_and_send(self, webhook):
        for name, receiver in ALL_RECEIVERS.items():
            if receiver.takes(webhook) and self.random.random() < 0.45:
                length = self.random.randint(1, 4)
                weights = ENDING_WEIGHTS_WITH_A_LIMIT if receiver.concurrency else ENDING_WEIGHTS
                webhook.script[name] = [self.pick(weights) for _ in range(length)]
        return steps.Send(webhook, runs_at_once=self.random.random() < 0.4)

    def send_copy(self, model):
        self.last_number += 1
        return steps.SendCopy(self.last_number, self.pick_delivery(model))

    def work(self, model):
        return steps.Work(self.random.choice(WAITS_SECONDS))

    def work_and_die(self, model):
        seconds = self.random.choice(WAITS_SECONDS)
        if self.random.random() < 0.5:
            return steps.Work(seconds, dies_in_alert=True)
        return steps.Work(seconds, statements_to_live=self.random.randrange(40))

    def wait(self, model):
        return steps.Wait(self.random.choice(WAITS_SECONDS))

    def pause_or_resume(self, model):
        if model.paused and self.random.random() < 0.6:
            return steps.Resume(self.random.choice(sorted(model.paused)))
        return steps.Pause(self.random.choice(list(ALL_RECEIVERS)))

    def break_or_mend(self, model):
        name = self.random.choice(RECEIVERS_WITH_OUTAGES)
        return steps.Mend(name) if name in model.broken else steps.Break(name)

    def ask_status(self, model):
        return steps.AskStatus()

    def run_again(self, model):
        return steps.RunAgain(
            self.pick_delivery(model),
            self.pick({RETRY: 4, REPLAY: 1}),
            self.pick_receiver_or_all(),
            self.pick({"admin": 2, "command": 1, "method": 1}),
        )

    def retry_in_vain(self, model):
        return steps.RetryInVain(self.pick_delivery(model))

    def discard(self, model):
        return steps.Discard(self.pick_delivery(model), self.pick_receiver_or_all())

    def pick_member(self):
        return self.random.choice(self.members[-RECENT_DELIVERIES:] or [0])

    def retry_burst(self, model):
        return steps.RetryBurst(self.pick_member())

    def discard_member(self, model):
        return steps.DiscardMember(self.pick_member())

    def erase(self, model):
        return steps.Erase(self.random.choice(UIDS))

    def prune(self, model):
        return steps.Prune()


@contextmanager
def start_system():
    with stopped_clock() as clock:
        system = System(clock)
        with system.connect_receivers():
            yield system


def play_step(system, step):
    step.play(system)
    system.check_after_step()
    assert not system.model.violations, " ".join(system.model.violations)


def play_to_the_end(system):
    """Once faults stop, all work ends: mend and resume every receiver, and let time pass."""
    system.model.broken.clear()
    for name in sorted(system.model.paused):
        play_step(system, steps.Resume(name))
    for _ in range(MAX_CLOSING_ROUNDS):
        play_step(system, steps.Work(LEASE_SECONDS))
        jobs = [job for model in system.models for job in model.deliveries.values()]
        if not system.has_died and not any(job.calls_in(OPEN) for job in jobs):
            break
    else:
        raise AssertionError("The work never ended.")
    assert system.list_unfinished_work() == []
    system.check_status_report()
    system.check_attempts()
    assert not system.model.violations, " ".join(system.model.violations)


def play_story(story):
    with start_system() as system:
        for step in story:
            if step.is_possible(system):
                play_step(system, step)
        play_to_the_end(system)


def find_failure(story):
    """Play the story on an empty database, and return its error, or else None."""
    call_command("flush", interactive=False, verbosity=0)
    try:
        play_story(story)
    except Exception as error:
        return error
    return None


def shorten_story(story, find_failure):
    """Leave out ever smaller runs of steps, for as long as the story still fails."""
    size = len(story)
    while size > 1:
        size = (size + 1) // 2
        for start in reversed(range(0, len(story), size)):
            shorter = story[:start] + story[start + size :]
            if find_failure(shorter):
                story = shorter
    return story
