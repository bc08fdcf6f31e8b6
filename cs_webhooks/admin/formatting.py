"""How text, times and states are written on every page."""

import re
from datetime import datetime

from django.utils import timezone
from django.utils.formats import number_format
from django.utils.html import format_html
from django.utils.text import Truncator
from django.utils.timesince import timesince
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from ..common.text import printable
from ..models import CallState

# What `printable` removes, less the tab and the line feed.
_STEERING = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
# An attempt's outcomes are the states of a call, and two more kinds of failure.
_LABELS = {
    **dict(CallState.choices),
    "crashed": _("Process died"),
    "missing": _("No longer connected"),
}


def visible(text: str) -> str:
    """With the characters that reorder text or drive a terminal spelt out, as JSON spells them."""
    return _STEERING.sub(lambda found: f"\\u{ord(found.group()):04x}", text)


def short(text: str, length: int) -> str:
    # Truncator does not count combining marks, of which there may be thousands.
    return Truncator(printable(text[: 4 * length])).chars(length)


def last_name(receiver: str) -> str:
    """A receiver's name without its module, where there is little room."""
    return receiver.rpartition(".")[2] or receiver


def state_label(state: str) -> str:
    return str(_LABELS.get(state, state))


def badge(state: str) -> str:
    """For the state of a call, or the outcome of a try."""
    return format_html('<span class="cs-badge cs-{}">{}</span>', state, state_label(state))


def error_name(kind: str) -> str:
    """A crash, or a receiver that has gone, leaves no exception."""
    return kind or gettext("No exception")


def exact_time(time: datetime) -> str:
    local = timezone.localtime(time) if timezone.is_aware(time) else time
    return f"{local:%Y-%m-%d %H:%M:%S %Z}".strip()


def age(time: datetime) -> str:
    """How long ago it was, with the exact time to hover over."""
    if (timezone.now() - time).total_seconds() < 60:
        words = gettext("just now")
    else:
        words = gettext("%(time)s ago") % {"time": timesince(time, timezone.now(), depth=1)}
    markup = '<time datetime="{}" title="{}">{}</time>'
    return format_html(markup, time.isoformat(), exact_time(time), words)


def duration(seconds: float | None) -> str:
    if seconds is None:
        return "\N{EN DASH}"
    if seconds < 1:
        return gettext("%(time)s ms") % {"time": number_format(round(seconds * 1000, 1), 1)}
    return gettext("%(time)s s") % {"time": number_format(round(seconds, 1), 1)}
