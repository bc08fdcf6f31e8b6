"""Each thing that can happen in a story. A step tells the model first, and then the app.

`is_possible` keeps a step to the cases for which the manual says what happens.
"""

from dataclasses import dataclass
from uuid import uuid4

from django.urls import reverse

from cs_webhooks.testing import deliver
from tests.support.running import command
from tests.support.sending import body_of, post, signed

from . import scenario
from .deliveries import DISCARDED, FAILED, OPEN, REPLAY, RETRY
from .scenario import Webhook
from .system import UNFINISHED_STATUSES

REQUEST_ID_HEADER = "X-Contentstack-Request-ID"
LATEST_COPY_SECONDS = 90
RETRYABLE_STATUSES = ("failed", "retrying", "unhandled", "discarded")
REPLAYABLE_STATUSES = (*RETRYABLE_STATUSES, "succeeded", "skipped")


class Step:
    def is_possible(self, system):
        return True

    def play(self, system):
        with system.process():
            self.act(system)

    def act(self, system):
        raise NotImplementedError


def store_webhook(number, body):
    response = post(body, {**signed(body), REQUEST_ID_HEADER: str(number)})
    assert response.status_code == 200, response.content


def find_original(system, number):
    """Return the model's delivery, unless that is gone or is a copy of another."""
    delivery = system.model.deliveries.get(number)
    return None if delivery is None or delivery.is_copy else delivery


def receiver_flag(name):
    return ["--receiver", name] if name else []


@dataclass
class Send(Step):
    webhook: Webhook
    #: Whether the process that stores the webhook also runs it, as a web process does.
    runs_at_once: bool = False

    def act(self, system):
        webhook = self.webhook
        number = webhook.number
        body = body_of(
            webhook.type, uid=webhook.uid, environment=webhook.environment, title=str(number)
        )
        system.bodies[number] = body
        model = system.bursts if webhook.type in scenario.BURST_TYPES else system.model
        model.receive(number, webhook)
        if self.runs_at_once:
            deliver(body, headers={REQUEST_ID_HEADER: str(number)}, raise_errors=False)
        else:
            store_webhook(number, body)


@dataclass
class SendCopy(Step):
    number: int
    original: int

    def is_possible(self, system):
        original = find_original(system, self.original)
        # A copy whose original is pruned first is a new event.
        return original and system.model.now - original.arrived_at <= LATEST_COPY_SECONDS

    def act(self, system):
        system.model.receive(self.number, system.model.deliveries[self.original].webhook)
        store_webhook(self.number, system.bodies[self.original])


@dataclass
class Work(Step):
    """Time passes, and then a worker runs until nothing is due or until it dies."""

    after_seconds: int = 0
    statements_to_live: int | None = None
    dies_in_alert: bool = False

    def play(self, system):
        system.wait(self.after_seconds)
        system.work(self.statements_to_live, self.dies_in_alert)
        if not system.has_died:
            system.check_when_idle()


@dataclass
class Wait(Step):
    seconds: int

    def play(self, system):
        system.wait(self.seconds)


@dataclass
class Break(Step):
    """The service behind a receiver stops answering."""

    receiver: str

    def act(self, system):
        system.model.broken.add(self.receiver)


@dataclass
class Mend(Step):
    receiver: str

    def act(self, system):
        system.model.broken.discard(self.receiver)


@dataclass
class AskStatus(Step):
    def act(self, system):
        system.check_status_report()


@dataclass
class Pause(Step):
    receiver: str

    def act(self, system):
        system.model.paused.add(self.receiver)
        system.model_of(self.receiver).note_state()
        command("pause", self.receiver)


@dataclass
class Resume(Step):
    receiver: str

    def act(self, system):
        system.model_of(self.receiver).resume(self.receiver)
        command("pause", self.receiver, "--resume")


@dataclass
class RunAgain(Step):
    number: int
    kind: str = RETRY
    receiver: str | None = None
    #: "command" and "method" run the delivery at once. "admin" leaves it for the worker.
    through: str = "command"

    def is_possible(self, system):
        delivery = find_original(system, self.number)
        if delivery is None or (self.receiver and self.receiver not in delivery.calls):
            return False
        status = system.find_row(self.number).status
        if self.kind == REPLAY:
            return status in REPLAYABLE_STATUSES
        if self.receiver is None:
            return status in RETRYABLE_STATUSES
        return status != "processing" and self._has_call_to_retry(delivery)

    def _has_call_to_retry(self, delivery):
        is_being_replayed = any(call.request == REPLAY for call in delivery.calls.values())
        has_ended_badly = delivery.calls[self.receiver].state in (FAILED, DISCARDED)
        has_never_run = delivery.awaits_run and not any(c.history for c in delivery.calls.values())
        return has_ended_badly and not is_being_replayed and not has_never_run

    def act(self, system):
        row = system.find_row(self.number)
        system.model.request_run(system.model.deliveries[self.number], self.kind, self.receiver)
        if self.through == "admin":
            self._ask_in_admin(system, row)
        elif self.through == "method" and self.receiver is None:
            assert getattr(row, self.kind)()
        else:
            replay_flag = ["--replay"] if self.kind == REPLAY else []
            command("retry", row.pk, *replay_flag, *receiver_flag(self.receiver))

    def _ask_in_admin(self, system, row):
        url = reverse("admin:cs_webhooks_delivery_changelist")
        form = {
            "action": self.kind,
            "_selected_action": row.pk,
            "confirm": "all",
            "token": uuid4().hex,
        }
        query = {"receiver": self.receiver} if self.receiver else {}
        assert system.browser.post(url, form, query_params=query).status_code == 302


@dataclass
class RetryInVain(Step):
    """A retry that must run nothing: the delivery is done, or a later one has superseded it."""

    number: int

    def is_possible(self, system):
        if self.number not in system.model.deliveries:
            return False
        status = system.find_row(self.number).status
        is_done = status in ("succeeded", "duplicate", "skipped")
        return is_done or (status in RETRYABLE_STATUSES and self._is_superseded(system.model))

    def _is_superseded(self, model):
        webhook = model.deliveries[self.number].webhook
        for later in model.deliveries.values():
            is_news = later.number > self.number and not later.is_copy and not later.awaits_run
            if not is_news or later.is_discarded_whole or later.webhook.uid != webhook.uid:
                continue
            types = (webhook.type, later.webhook.type)
            if later.webhook.supersedes(webhook) or types == (scenario.DELETED, scenario.PUBLISHED):
                return True
        return False

    def act(self, system):
        command("retry", system.find_row(self.number).pk, "--skip-superseded")


@dataclass
class Discard(Step):
    number: int
    receiver: str | None = None

    def is_possible(self, system):
        delivery = find_original(system, self.number)
        if delivery is None:
            return False
        status = system.find_row(self.number).status
        if self.receiver is None:
            return status in (*UNFINISHED_STATUSES, "failed")
        call = delivery.calls.get(self.receiver)
        if status == "processing":
            # While one receiver is running, the others' calls cannot be discarded.
            return call is not None and call is delivery.crashed_call
        return call in delivery.calls_in(OPEN, FAILED)

    def act(self, system):
        row = system.find_row(self.number)
        system.model.discard(system.model.deliveries[self.number], self.receiver)
        command("discard", row.pk, "--no-input", *receiver_flag(self.receiver))


@dataclass
class RetryBurst(Step):
    """Retrying any delivery of a failed burst retries the whole burst."""

    member: int

    def is_possible(self, system):
        member = system.bursts.members.get(self.member)
        if member is None or member.state != FAILED:
            return False
        return not member.burst.awaits_run and not member.burst.crashed_call

    def act(self, system):
        system.bursts.request_run(system.bursts.members[self.member].burst, RETRY, None)
        assert system.find_row(self.member).retry()


@dataclass
class DiscardMember(Step):
    member: int

    def is_possible(self, system):
        member = system.bursts.members.get(self.member)
        return member is not None and member.state in (OPEN, FAILED)

    def act(self, system):
        system.bursts.discard_member(self.member)
        command("discard", system.find_row(self.member).pk, "--no-input")


@dataclass
class Erase(Step):
    uid: str

    def act(self, system):
        deliveries = system.model.deliveries
        numbers = [number for number in deliveries if deliveries[number].webhook.uid == self.uid]
        rows = [system.find_row(number) for number in numbers]
        for number in numbers:
            del deliveries[number]
        command("erase", self.uid, "--no-input")
        for row in rows[-1:]:
            assert not row.retry()
            assert not row.replay()


@dataclass
class Prune(Step):
    def is_possible(self, system):
        # A copy whose original is pruned first is a new event.
        return not any(
            each.is_copy and each.awaits_run for each in system.model.deliveries.values()
        )

    def act(self, system):
        for number, (status, _) in system.read_log().items():
            if status not in (*UNFINISHED_STATUSES, "failed"):
                del system.model.deliveries[number]
        command("prune", "--days=0")
