"""The plain sentences that open Call Details: what Contentstack said, and what became of it."""

from collections.abc import Sequence
from datetime import datetime

from django.utils import timezone
from django.utils.translation import gettext, ngettext
from django.utils.translation import gettext_lazy as _

from ...conf import get_config
from ...models import CallState, Delivery, Status
from ...operations.answers.outcomes import list_never_called
from ...operations.waits import Cause
from ...receivers.options import Options
from ...receivers.registry import ConnectedReceiver, all_receivers
from ..shared.event_text import describe_event
from ..shared.formatting import format_clock_time, shorten, shorten_receiver_names, state_label
from ..shared.reasons import describe_wait
from .receiver_rows import ReceiverRow

_MAX_RECEIVERS_NAMED = 3

#: Used if no receiver needs naming: the delivery has no call that has not succeeded.
_SENTENCES_BY_STATUS: dict[str, object] = {
    Status.PENDING: _("No receiver has run yet."),
    Status.PROCESSING: _("Its receivers are running."),
    Status.RETRYING: _("A receiver has failed, and will try again."),
    Status.FAILED: _("Handling it failed, and no automatic retry will follow."),
    Status.UNHANDLED: _("No receiver matched, so nothing ran."),
    Status.DUPLICATE: _("This delivery repeats an earlier one, so no receiver ran again."),
    Status.SKIPPED: _("A later event had made it out of date, so no receiver ran."),
    Status.DISCARDED: _("Its work was discarded."),
}
#: For a call in any state but `retrying` and `failed`, whose sentences count its tries.
_SENTENCES_BY_STATE: dict[str, object] = {
    CallState.QUEUED: _("%(name)s is about to run."),
    CallState.RUNNING: _("%(name)s is running."),
    CallState.DELAYED: _("%(name)s has a delay, and runs %(when)s."),
    CallState.POSTPONED: _("%(name)s asked to wait, and runs again %(when)s."),
    CallState.WAITING: _("%(name)s has to finish an earlier delivery first."),
    CallState.ELSEWHERE: _("%(name)s is left to another process."),
    CallState.SUCCEEDED: _("%(name)s has handled it."),
    CallState.GATHERED: _("%(name)s gets it in a burst."),
    CallState.SKIPPED: _("%(name)s skipped it."),
    CallState.DISCARDED: _("The work of %(name)s was discarded."),
}
#: For a call in its receiver's queue. The other causes need no more than their clause.
_SENTENCES_BY_CAUSE: dict[Cause, object] = {
    Cause.PAUSE: _("%(name)s is paused, and gets it once it is resumed."),
    Cause.OUTAGE: _(
        "%(name)s is down, and gets it once it has recovered. No tries are used meanwhile."
    ),
    Cause.CONCURRENCY: _(
        "%(name)s is at its concurrency limit, and gets it when its earlier calls have ended."
    ),
}


def describe_outcome(delivery: Delivery, receiver_rows: Sequence[ReceiverRow]) -> str:
    """Return one sentence about the event, followed by one or more about its receivers."""
    if delivery.status == Status.REJECTED:
        return gettext("The request was rejected, so no receiver was called.")
    sentences = [describe_event(delivery), *_describe_calls(delivery, receiver_rows)]
    never_called = _list_never_called(delivery, receiver_rows)
    if never_called:
        text = ngettext(
            "%(names)s matches it now, and has not had it.",
            "%(names)s match it now, and have not had it.",
            len(never_called),
        )
        names = ", ".join(shorten_receiver_names(never_called).values())
        sentences.append(text % {"names": shorten(names, 200)})
    return " ".join(sentences)


def _list_never_called(delivery: Delivery, receiver_rows: Sequence[ReceiverRow]) -> list[str]:
    called = [row.name for row in receiver_rows if row.state]
    return list_never_called(delivery, called, (row.name for row in receiver_rows if row.matches))


def _describe_success(delivery: Delivery, receiver_rows: Sequence[ReceiverRow]) -> str:
    if delivery.only_receiver:
        return gettext("It was meant for one receiver only, which has handled it.")
    if _list_never_called(delivery, receiver_rows):
        return gettext("The receivers that it was sent to have handled it.")
    return gettext("Every matching receiver has handled it.")


def _describe_calls(delivery: Delivery, receiver_rows: Sequence[ReceiverRow]) -> list[str]:
    calls = [row for row in receiver_rows if row.state]
    unsuccessful = [call for call in calls if call.state != CallState.SUCCEEDED]
    is_rerun_queued = bool(delivery.request) and delivery.status == Status.PENDING
    # Until the runner begins a retry or replay, the calls still have their earlier states.
    if is_rerun_queued:
        return [gettext("It is queued to be run again.")]
    if delivery.status == Status.SUCCEEDED and not unsuccessful:
        return [_describe_success(delivery, receiver_rows)]
    if not unsuccessful or delivery.status in (Status.UNHANDLED, Status.DUPLICATE):
        return [str(_SENTENCES_BY_STATUS.get(delivery.status, ""))]

    # Only a few receivers are named, so those that have failed come first.
    unsuccessful.sort(key=lambda call: call.state not in (CallState.FAILED, CallState.RETRYING))
    names = shorten_receiver_names(call.name for call in calls)
    sentences = [
        _describe_call(call, shorten(names[call.name], 80), delivery)
        for call in unsuccessful[:_MAX_RECEIVERS_NAMED]
    ]
    not_named = len(unsuccessful) - _MAX_RECEIVERS_NAMED
    if not_named > 0:
        text = ngettext(
            "%(count)d more receiver has not handled it.",
            "%(count)d more receivers have not handled it.",
            not_named,
        )
        sentences.append(text % {"count": not_named})
    succeeded = len(calls) - len(unsuccessful)
    if succeeded:
        text = ngettext(
            "%(count)d other receiver has handled it.",
            "%(count)d other receivers have handled it.",
            succeeded,
        )
        sentences.append(text % {"count": succeeded})
    return sentences


def _describe_call(call: ReceiverRow, name: str, delivery: Delivery) -> str:
    values = {
        "name": name,
        "when": _format_due_time(call.due_at),
        "times": _format_times(call.tries),
    }
    if call.wait and call.wait.cause in _SENTENCES_BY_CAUSE:
        return str(_SENTENCES_BY_CAUSE[call.wait.cause]) % values
    if call.wait:
        return describe_wait(call.wait, name) + "."
    if call.stopped_by:
        return gettext("%(name)s did not run, because its prerequisite did not succeed.") % values
    if call.state == CallState.FAILED:
        return gettext("%(name)s has failed %(times)s, and will not try again by itself.") % values
    if call.state == CallState.RETRYING:
        failure = gettext("%(name)s has failed %(times)s, and tries again %(when)s.") % values
        return f"{failure} {_describe_tries_left(call, delivery)}"
    if call.state in _SENTENCES_BY_STATE:
        return str(_SENTENCES_BY_STATE[call.state]) % values
    return f"{name}: {state_label(call.state or '')}."


def _describe_tries_left(call: ReceiverRow, delivery: Delivery) -> str:
    receiver = _find_connected_receiver(call)
    own_delays = _choose_options(receiver, delivery).retry_delays if receiver else None
    delays = get_config().retry_delays if own_delays is None else own_delays
    # A retrying call gets its next try even if the delays have been shortened since.
    count = max(len(delays) + 1 - call.tries, 1)
    if receiver:
        text = ngettext("It has %(count)d try left.", "It has %(count)d tries left.", count)
    else:
        # Only the process that has the receiver knows whether it has delays of its own.
        text = ngettext(
            "Going by RETRY_DELAYS, it has %(count)d try left.",
            "Going by RETRY_DELAYS, it has %(count)d tries left.",
            count,
        )
    return text % {"count": count}


def _find_connected_receiver(call: ReceiverRow) -> ConnectedReceiver | None:
    for receiver in all_receivers():
        if (receiver.signal.name, receiver.name) == (call.signal, call.name):
            return receiver
    return None


def _choose_options(receiver: ConnectedReceiver, delivery: Delivery) -> Options:
    """Return the options that apply, of a receiver that may have been connected several times."""
    first = receiver.options[0]
    if len(receiver.options) == 1:
        return first
    try:
        return receiver.options_for(delivery.event, delivery.endpoint) or first
    except Exception:
        # The project's `when` raised, which the Receivers section reports.
        return first


def _format_times(count: int) -> str:
    if count <= 1:
        return gettext("once")
    if count == 2:
        return gettext("twice")
    return ngettext("%(count)d time", "%(count)d times", count) % {"count": count}


def _format_due_time(due_at: datetime | None) -> str:
    if due_at is None or due_at <= timezone.now():
        return gettext("as soon as a runner takes it")
    return format_clock_time(due_at)
