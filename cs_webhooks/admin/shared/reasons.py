"""What each value of a delivery's `reason` column means, in words."""

from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from ...operations.waits import Wait
from .formatting import format_clock_time

#: The explanation in Call Details.
REASONS = {
    "no_receiver": _("Nothing is connected to this event's signal."),
    "filtered_out": _("Receivers are connected to this event, but their filters did not match."),
    "waiting": _(
        "A receiver is waiting until it has finished an earlier delivery of this resource."
    ),
    "in_burst": _("This delivery is part of a burst, and has the burst's status."),
    "paused": _("A receiver is paused. It gets this delivery, in order, once it is resumed."),
    "receiver_down": _(
        "A receiver is down. Its call waits without using tries. The receiver is tried now and "
        "then, and once that succeeds, its waiting calls run."
    ),
    "throttled": _("A call waits for its receiver's limits, its older calls or a free thread."),
    "batching": _("A receiver takes batches. Its call runs with the next one."),
    "blocked": _("A receiver runs after another, which has not succeeded yet."),
    "prerequisite_failed": _("A receiver did not run, because the one before it has failed."),
    "delayed": _("A receiver has a delay, which has not yet passed."),
    "postponed": _("A receiver has asked to be called again later."),
    "elsewhere": _("A receiver is left to another live process, which has it connected."),
    "receiver_failed": _("A receiver raised an error."),
    "receiver_crashed": _("The process died while it ran a receiver."),
    "receiver_missing": _("A receiver that has not succeeded is no longer connected."),
    "unreadable": _("The stored row could not be read, so no receiver was called."),
    "same_bytes": _("An earlier delivery has exactly the same body."),
    "same_request": _("An earlier delivery has the same event and request id."),
    "same_event": _("A recent delivery has the same body but for its time."),
    "superseded": _("A later event had made this one out of date, so it was not run."),
}

#: The words for a reason that makes a delivery wait, in a filter or in a row of the log. A call
#: keeps its state when its gate opens, so a row has `describe_wait` instead wherever that applies.
SHORT_REASONS = {
    "waiting": _("behind an earlier delivery"),
    "in_burst": _("in a burst"),
    "paused": _("its receiver is or was paused"),
    "receiver_down": _("its receiver is or was down"),
    "throttled": _("waiting for its turn"),
    "batching": _("waiting for a batch"),
    "blocked": _("waiting for another receiver"),
    "prerequisite_failed": _("a prerequisite has failed"),
    "delayed": _("delayed"),
    "postponed": _("postponed"),
    "elsewhere": _("left to another process"),
}


def describe_wait(wait: Wait, name: str) -> str:
    """Return a clause whose subject is `name`, with the time at which the wait ends, if known."""
    if wait.until is None:
        return wait.describe(name)
    values = {"clause": wait.describe(name), "when": format_clock_time(wait.until)}
    return gettext("%(clause)s, and goes on %(when)s") % values
