"""Why each receiver of this process does or does not get a delivery, in words for a person."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

from django.utils.translation import gettext as _

from ..common.text import printable
from ..conf import get_config
from ..events import Event, InvalidPayload
from .calling.run import ask_when
from .options import Options, offered
from .registry import SIGNALS, ConnectedReceiver, NoticeSignal, signals_for

_MAX_NAMES_SHOWN = 5
_MAX_NAME_CHARS = 100


@dataclass(frozen=True)
class Explanation:
    """Whether one receiver gets one delivery."""

    signal: str
    name: str
    matches: bool
    #: Printable plain text without line breaks, which may quote the body.
    why: str


def explain(delivery: Any) -> list[Explanation]:
    """Judge each receiver of events, as it is connected now. Each `when` is called."""
    verdicts = []
    for signal in SIGNALS.values():
        if isinstance(signal, NoticeSignal):
            continue
        for receiver in signal.connected():
            obstacle = _find_obstacle(receiver, delivery)
            why = printable(obstacle or _("Its signal and filters let this event in."))
            verdicts.append(Explanation(signal.name, receiver.name, not obstacle, why))
        verdicts += [
            Explanation(signal.name, name, False, explain_collected())
            for name in [*signal.collected]
        ]
    return verdicts


def advice(delivery: Any) -> list[str]:
    """Say what to do if no receiver is on any of the delivery's signals. Otherwise say nothing."""
    names = signals_for(delivery.event_type)
    has_receivers = any(SIGNALS[name].connected() for name in names if name in SIGNALS)
    if delivery.status == "rejected" or has_receivers:
        return []
    return [
        _("No receiver is connected to %(signal)s in this process.") % {"signal": names[0]},
        _(
            "If you wrote one, its module may never have been imported. Import it in the ready() "
            "method of an AppConfig, and list that app in INSTALLED_APPS."
        ),
    ]


def explain_collected() -> str:
    return _(
        "It was garbage collected, because a signal holds its receivers weakly. Define it at the "
        "top level of a module under a name of its own, or connect it with weak=False."
    )


def explain_wrong_sender(sender: object) -> str:
    return _(
        "It has sender=%(sender)s, but the sender is always the model Delivery. Leave sender out. "
        "To choose a content type, use content_type=."
    ) % {"sender": repr(sender)[:_MAX_NAME_CHARS]}


def _find_obstacle(receiver: ConnectedReceiver, delivery: Any) -> str | None:
    """Return why the receiver does not get the delivery, or None if it does."""
    if delivery.status == "rejected":
        return _("The request was refused, so no receiver gets it.")
    names = signals_for(delivery.event_type)
    if receiver.signal.name not in names:
        return _(
            "It is connected to %(its)s, but this event is sent on %(signal)s. Connect it to that "
            "too if it should get it."
        ) % {"its": receiver.signal.name, "signal": names[0]}
    if receiver.sender not in (None, type(delivery)):
        return explain_wrong_sender(receiver.sender)
    try:
        event = delivery.event
    except InvalidPayload as error:
        return _("The stored body cannot be read: %(error)s") % {"error": error}
    refusals = []
    for options in receiver.options:
        try:
            refusal = _explain_refusal(options, event, delivery.endpoint)
        except Exception as error:
            return _("Its when= raised %(error)s. That counts as the receiver's failure.") % {
                "error": get_config().secrets.mask_within(f"{type(error).__name__}: {error}")[:300]
            }
        if not refusal:
            return None
        refusals.append(refusal)
    return " ".join(dict.fromkeys(refusals))


def _explain_refusal(options: Options, event: Event, endpoint: str) -> str | None:
    refusing = list(options.refusing(event, endpoint))
    if refusing:
        return " ".join(_explain_mismatch(name, options, event, endpoint) for name in refusing)
    if options.when and not ask_when(options.when, event):
        return _("Its when= returned a false value for this event.")
    return None


def _explain_mismatch(name: str, options: Options, event: Event, endpoint: str) -> str:
    wanted = options.describe()[name]
    if name == "from_release":
        wants = repr(wanted)
        has = repr(not wanted)
        hint = ""
    else:
        values = [endpoint] if name == "endpoint" else offered(name, event)
        wants = _format_names(wanted)
        has = _format_names(values)
        hint = _suggest_spelling(wanted, values)
    deletes_a_locale = name == "locale" and event.type.endswith("_deleted")
    if deletes_a_locale and not hint and not get_config().master_locale(endpoint):
        hint = _("If that is the master locale, set MASTER_LOCALE: this deletes every locale.")
    fact = _("Its filter %(filter)s wants %(wants)s, but this event has %(has)s.")
    return f"{fact % {'filter': name, 'wants': wants, 'has': has}} {hint}".strip()


def _format_names(names: Sequence[str]) -> str:
    shown = [repr(name[:_MAX_NAME_CHARS]) for name in names[:_MAX_NAMES_SHOWN]]
    if len(names) > _MAX_NAMES_SHOWN:
        shown.append("...")
    return ", ".join(shown) or _("none")


def _suggest_spelling(wanted: Collection[str], values: Sequence[str]) -> str:
    by_lower = {value.lower(): value for value in values[:100] if len(value) <= _MAX_NAME_CHARS}
    for name in wanted:
        same = by_lower.get(name.lower())
        if same:
            return _("They differ only in case: write %(value)r.") % {"value": same}
    for name in wanted:
        close = get_close_matches(name.lower(), by_lower, n=1, cutoff=0.75)
        if close:
            return _("Did you mean %(value)r?") % {"value": by_lower[close[0]]}
    return ""
