"""The receivers of one story, with options that its seed has chosen."""

from dataclasses import dataclass, field

from .. import scenario
from ..scenario import CHANGES, EDITS

# How a try can end, beside the endings in `scenario`.
HANG = "hang"
RATE_LIMITED = "rate_limited"

RATE_LIMITED_SECONDS = 35
TIMEOUT_SECONDS = 20
PERIOD_SECONDS = {"s": 1, "m": 60}

#: For each option, the share of receivers that have it, and its values.
_OPTIONS_OF_ALL = {
    "retry_delays": (1, [[], [10], [10, 30], [10, 30]]),
    "atomic": (0.35, [True]),
    "outage_after": (0.35, [2, 3]),
    "rate_limit": (0.3, ["1/s", "3/m", "12/m"]),
    "timeout": (0.3, [TIMEOUT_SECONDS]),
}
_OPTIONS_OF_EVENTS = {
    **_OPTIONS_OF_ALL,
    "latest_only": (0.5, [True]),
    "delay": (0.2, [15]),
    "concurrency": (0.3, [1, 2]),
    "batch_size": (0.5, [1, 2, 3, 5, 8]),
}


@dataclass(eq=False)
class Receiver:
    #: Its first name. A rename changes only `names`.
    name: str
    types: tuple[str, ...]
    options: dict[str, object]
    after: list["Receiver"] = field(default_factory=list, repr=False)
    takes_bursts: bool = False
    #: Every name that it has had, the present one last.
    names: list[str] = field(default_factory=list, repr=False)

    def __post_init__(self):
        self.names.append(self.name)

    def __str__(self):
        return self.name

    def describe(self):
        return f"{self}: after {[each.name for each in self.after]}, {self.types}, {self.options}"

    def takes(self, webhook):
        return webhook.type in self.types

    def list_prerequisites(self, webhook):
        return [each for each in self.after if each.takes(webhook)]


def choose_receivers(random):
    """Return the receivers by name, in the order in which they are to be connected."""
    receivers = []
    for name in ("first", "second", "third"):
        types = random.choice([CHANGES, CHANGES, EDITS, (*CHANGES, scenario.UPDATED)])
        options = _choose_options(random, _OPTIONS_OF_EVENTS)
        if "batch_size" in options:
            options["batch_wait"] = random.choice([0, 2, 20])
        receivers.append(Receiver(name, types, options, _choose_some(random, receivers)))
    if random.random() < 0.5:
        options = {**_choose_options(random, _OPTIONS_OF_ALL), "quiet": 10, "max_wait": 30}
        after = _choose_some(random, receivers)
        receivers.append(Receiver("bursts", CHANGES, options, after, takes_bursts=True))
    random.shuffle(receivers)
    return {receiver.name: receiver for receiver in receivers}


def _choose_options(random, choices):
    return {
        name: random.choice(values)
        for name, (share, values) in choices.items()
        if random.random() < share
    }


def _choose_some(random, receivers):
    return [each for each in receivers if random.random() < 0.6]
