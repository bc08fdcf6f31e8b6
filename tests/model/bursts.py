"""What the manual promises about bursts.

A burst is retried, paused, probed and taken over like a delivery. So the model treats it as a
delivery with one call, whose resource is its receiver, and adds the rules for its members.
"""

from dataclasses import dataclass

from .deliveries import DISCARDED, FAILED, OPEN, SUCCEEDED, ExpectedCall, ExpectedDelivery
from .model import Model
from .scenario import BURST_RECEIVERS, ReceiverSpec, Webhook


class ExpectedBurst(ExpectedDelivery):
    def __str__(self):
        return f"burst {self.number}"

    @property
    def call(self):
        return self.calls[self.webhook.uid]


@dataclass
class Member:
    webhook: Webhook
    receiver: ReceiverSpec
    #: None until the webhook has joined one.
    burst: ExpectedBurst | None = None
    is_discarded: bool = False

    @property
    def state(self):
        if self.is_discarded:
            return DISCARDED
        return self.burst.call.state if self.burst else OPEN


class BurstModel(Model):
    """Its `deliveries` are the bursts, by their ids."""

    def __init__(self, main_model):
        super().__init__(BURST_RECEIVERS)
        self.paused = main_model.paused
        self.broken = main_model.broken
        self.violations = main_model.violations
        #: The webhooks that a receiver of bursts takes, by number, in order of arrival.
        self.members = {}

    def members_of(self, burst):
        return [
            number
            for number, member in self.members.items()
            if member.burst is burst and not member.is_discarded
        ]

    # What Contentstack and the operators do

    def receive(self, number, webhook):
        [receiver] = [each for each in self.receivers.values() if each.takes(webhook)]
        self.members[number] = Member(webhook, receiver)

    def discard_member(self, number):
        member = self.members[number]
        member.is_discarded = True
        if member.burst and not self.members_of(member.burst):
            self.discard(member.burst, None)

    # What the app is seen to do

    def note_membership(self, number, burst_id):
        member = self.members[number]
        if member.burst is None:
            self._join(member, burst_id)
        self.require(member.burst.number == burst_id, f"webhook {number} is in two bursts.")
        self.require(not member.is_discarded, f"webhook {number} is discarded, and in a burst.")

    def _join(self, member, burst_id):
        receiver = member.receiver
        burst = self.deliveries.get(burst_id) or self._open_burst(member, burst_id)
        member.burst = burst
        is_open = burst.call.state == OPEN and not burst.call.history
        self.require(is_open, f"webhook {member.webhook.number} joined {burst}, which had closed.")
        burst.call.make_due(min(self.now + receiver.quiet, burst.arrived_at + receiver.max_wait))

    def _open_burst(self, member, burst_id):
        """A burst's tries end as its first member's script says."""
        receiver = member.receiver
        for call in self.open_calls_of(receiver):
            is_gathering = not call.history and call.earliest > self.now
            self.require(not is_gathering, f"A new burst opened beside {call.delivery}.")
        webhook = Webhook(burst_id, uid=receiver.name, script=member.webhook.script)
        burst = ExpectedBurst(burst_id, webhook, self.now, awaits_run=False, has_had_a_run=True)
        burst.calls[receiver.name] = ExpectedCall(burst, receiver, self.now, self.now)
        self.deliveries[burst_id] = burst
        return burst

    def note_try_of_members(self, numbers, name):
        """Check that the receiver has been given one whole burst, and return how the try ends."""
        burst = self.members[numbers[0]].burst
        expected = self.members_of(burst)
        self.require(numbers == expected, f"{name} was given {numbers}, and not {expected}.")
        return self.note_try(burst.number, name)

    def note_announcement(self, number):
        """`delivery_failed` names one delivery of the burst."""
        super().note_announcement(self.members[number].burst.number)

    # What must hold

    def check_members(self, log):
        for number, member in list(self.members.items()):
            status = log[number][0] if number in log else "pruned"
            if status == "pruned" and member.state in (SUCCEEDED, DISCARDED):
                del self.members[number]
            elif status not in ("pending", "processing", "retrying"):
                is_right = status == member.state or self._is_being_retried(member, status)
                self.require(is_right, f"webhook {number} is {status}, and not {member.state}.")

    def _is_being_retried(self, member, status):
        """The other members show the old failure until the burst's next run has ended."""
        burst = member.burst
        return status == FAILED and burst and (burst.awaits_run or burst.crashed_call)

    def check_members_when_idle(self, log):
        for number, member in self.members.items():
            may_wait = member.burst or member.is_discarded or member.receiver.name in self.paused
            self.require(may_wait, f"webhook {number} has joined no burst.")
            burst = member.burst
            if member.state != OPEN and not (burst and (burst.awaits_run or burst.crashed_call)):
                status = log[number][0]
                self.require(status == member.state, f"webhook {number} is still {status}.")
