"""What the manual promises about one receiver's outages."""

from dataclasses import dataclass, field
from math import inf

from .scenario import ReceiverSpec

DOWN = "receiver_down"
RECOVERED = "receiver_recovered"

FIRST_PROBE_SECONDS = 5
LONGEST_PROBE_SECONDS = 60


@dataclass
class OwedSignal:
    name: str
    #: When the outage began.
    since: int
    #: How many processes have died since the signal became due.
    deaths: int = 0
    #: The signal was sent by a process that died before it could record that.
    is_optional: bool = False


@dataclass
class ExpectedGate:
    receiver: ReceiverSpec
    #: The resources whose tries count towards an outage, and have failed since the last success.
    failed_uids: set[str] = field(default_factory=set)
    is_down: bool = False
    down_since: int = 0
    owed_signals: list[OwedSignal] = field(default_factory=list)

    failed_probes: int = 0
    next_probe_at: int = 0

    def note_try_failed(self, uid, now, retry_after):
        self.failed_uids.add(uid)
        if len(self.failed_uids) >= (self.receiver.outage_after or inf):
            self._begin_outage(now, retry_after)

    def _begin_outage(self, now, retry_after):
        self.is_down = True
        self.down_since = now
        self.failed_probes = 0
        self.owed_signals.append(OwedSignal(DOWN, now))
        self._expect_probe(now, retry_after)

    def note_probe_began(self, now, *, is_another_running):
        """This time holds if the probe neither fails nor succeeds."""
        self.failed_probes += is_another_running
        self._expect_probe(now, None)

    def note_probe_failed(self, now, retry_after):
        self.failed_probes += 1
        self._expect_probe(now, retry_after)

    def _expect_probe(self, now, retry_after):
        back_off = min(FIRST_PROBE_SECONDS * 2**self.failed_probes, LONGEST_PROBE_SECONDS)
        self.next_probe_at = now + (retry_after or back_off)

    def note_success(self):
        if self.is_down:
            self.owed_signals.append(OwedSignal(RECOVERED, self.down_since))
        self.is_down = False
        self.failed_uids.clear()

    def note_death(self):
        for signal in self.owed_signals:
            signal.deaths += 1
