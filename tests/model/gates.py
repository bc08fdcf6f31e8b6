"""What the manual promises about one receiver's outages, and about its `concurrency` limit."""

from dataclasses import dataclass, field
from math import inf

from .scenario import ReceiverSpec

DOWN = "receiver_down"
RECOVERED = "receiver_recovered"

FIRST_PROBE_SECONDS = 5
LONGEST_PROBE_SECONDS = 60
#: A wake-up that is lost, as with a killed process, is repaired within this time.
REPAIR_SECONDS = 5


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
    #: The resources whose first tries have failed since the last success.
    failed_uids: set[str] = field(default_factory=set)
    #: The resources whose calls have waited out an outage, and have failed again since the last
    #: success. The service may be down again, or the entries may be bad, so these may count too.
    doubtful_uids: set[str] = field(default_factory=set)
    #: The time and the `RetryAfter` of the last failure, if it may have begun an outage.
    possible_outage: tuple[int, int | None] | None = None
    is_down: bool = False
    down_since: int = 0
    owed_signals: list[OwedSignal] = field(default_factory=list)

    failed_probes: int = 0
    #: The next probe may be made from `probe_earliest`, and must have been by `probe_latest`.
    probe_earliest: int = 0
    probe_latest: int = 0
    #: Whether the receiver had no call that could be its probe, when the model last looked.
    lacked_a_probe: bool = False

    #: Whether a throttled call was kept waiting, when the model last looked.
    held_calls_back: bool = False
    #: Until then a call may still be parked, though the gate is open.
    repaired_by: int = 0

    def note_first_try_failed(self, uid, now, retry_after):
        self.failed_uids.add(uid)
        self._count_failures(now, retry_after)

    def note_released_call_failed(self, uid, now, retry_after):
        self.doubtful_uids.add(uid)
        self._count_failures(now, retry_after)

    def _count_failures(self, now, retry_after):
        outage_after = self.receiver.outage_after or inf
        if len(self.failed_uids) >= outage_after:
            self._begin_outage(now, retry_after)
        elif len(self.failed_uids | self.doubtful_uids) >= outage_after:
            self.possible_outage = (now, retry_after)

    def settle_possible_outage(self, *, is_down):
        """Follow the app, where the manual leaves it the choice."""
        if is_down:
            self._begin_outage(*self.possible_outage)
        self.possible_outage = None

    def _begin_outage(self, now, retry_after):
        self.is_down = True
        self.down_since = now
        self.failed_probes = 0
        self.owed_signals.append(OwedSignal(DOWN, now))
        self._expect_probe(now, retry_after)

    def note_probe_began(self, now):
        """These times hold if the probe neither fails nor succeeds."""
        self.probe_earliest = now + FIRST_PROBE_SECONDS
        self.probe_latest = now + LONGEST_PROBE_SECONDS

    def note_probe_failed(self, now, retry_after):
        self.failed_probes += 1
        self._expect_probe(now, retry_after)

    def _expect_probe(self, now, retry_after):
        back_off = min(FIRST_PROBE_SECONDS * 2**self.failed_probes, LONGEST_PROBE_SECONDS)
        self.probe_earliest = now + (retry_after or back_off)
        self.probe_latest = self.probe_earliest
        self.lacked_a_probe = False

    def note_success(self):
        if self.is_down:
            self.owed_signals.append(OwedSignal(RECOVERED, self.down_since))
        self.is_down = False
        self.failed_uids.clear()
        self.doubtful_uids.clear()

    def note_state(self, now, *, has_a_probe, holds_calls_back):
        """A gate that had nothing to wake need not notice at once that this has changed."""
        if self.lacked_a_probe:
            self.probe_latest = max(self.probe_latest, now + LONGEST_PROBE_SECONDS)
        if self.held_calls_back:
            self.repaired_by = now + REPAIR_SECONDS
        self.lacked_a_probe = self.is_down and not has_a_probe
        self.held_calls_back = holds_calls_back

    def note_death(self, now):
        self.repaired_by = now + REPAIR_SECONDS
        for signal in self.owed_signals:
            signal.deaths += 1
