"""How text, times and states are written on every page."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from datetime import datetime, timedelta

from django.utils import timezone
from django.utils.formats import number_format
from django.utils.html import format_html
from django.utils.text import Truncator
from django.utils.timesince import timesince, timeuntil
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from ...common.text import printable
from ...models import CallState

# The characters that `printable` removes, less the tab and the line feed.
_CONTROL_CHARACTERS = re.compile(
    "[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]"
)
# An attempt's outcomes are the states of a call, and two more kinds of failure.
_STATE_LABELS = {
    **dict(CallState.choices),
    # Their own labels are too long for a badge.
    CallState.BATCHING: _("Batching"),
    CallState.BLOCKED: _("Blocked"),
    "crashed": _("Process died"),
    "missing": _("No longer connected"),
}


def spell_out_controls(text: str) -> str:
    """Write the characters that reorder text or drive a terminal as JSON escapes."""
    return _CONTROL_CHARACTERS.sub(lambda found: f"\\u{ord(found.group()):04x}", text)


def shorten(text: str, length: int) -> str:
    # Truncator does not count combining marks, of which there may be thousands.
    return Truncator(printable(text[: 4 * length])).chars(length)


def strip_module(receiver: str) -> str:
    """Return a receiver's name without its module, for where there is little room."""
    return receiver.rpartition(".")[2] or receiver


def shorten_receiver_names(names: Iterable[str]) -> dict[str, str]:
    """Map each name to itself without its module, unless two would then look the same."""
    short_names = {name: strip_module(name) for name in names}
    uses = Counter(short_names.values())
    return {name: short if uses[short] == 1 else name for name, short in short_names.items()}


def format_names(joined: str, length: int) -> str:
    """Write a column of environments or locales, which are joined by commas."""
    return shorten(joined.replace(",", ", "), length)


def format_version(version: int | None) -> str:
    if version is None:
        return ""
    return gettext("version %(number)s") % {"number": shorten(str(version), 20)}


def state_label(state: str) -> str:
    return str(_STATE_LABELS.get(state, state))


def render_badge(state: str) -> str:
    """Return the coloured label for the state of a call, or the outcome of a try."""
    return format_html('<span class="cs-badge cs-{}">{}</span>', state, state_label(state))


def format_error_type(error_type: str) -> str:
    """A crash, or a receiver that has gone, leaves no exception."""
    return error_type or gettext("No exception")


def format_exact_time(time: datetime) -> str:
    return f"{_to_local(time):%Y-%m-%d %H:%M:%S %Z}".strip()


def format_clock_time(time: datetime) -> str:
    """Return "at 14:05", with the date too unless it is today's."""
    local = _to_local(time)
    values = {"date": f"{local:%Y-%m-%d}", "time": f"{local:%H:%M}"}
    if local.date() == _to_local(timezone.now()).date():
        return gettext("at %(time)s") % values
    return gettext("on %(date)s at %(time)s") % values


def round_up_to_minute(time: datetime) -> datetime:
    """Return the end of the shortest period in whole minutes that takes in `time`."""
    return time.replace(second=0, microsecond=0) + timedelta(minutes=1)


def _to_local(time: datetime) -> datetime:
    return timezone.localtime(time) if timezone.is_aware(time) else time


def render_age(time: datetime) -> str:
    """Return how long ago `time` was, with the exact time to hover over."""
    if (timezone.now() - time).total_seconds() < 60:
        words = gettext("just now")
    else:
        words = gettext("%(time)s ago") % {"time": timesince(time, timezone.now(), depth=1)}
    return _render_time(time, words)


def render_time_until(time: datetime) -> str:
    """Return how long it is until `time`, with the exact time to hover over."""
    now = timezone.now()
    seconds = (time - now).total_seconds()
    if seconds <= 0:
        words = gettext("due now")
    elif seconds < 60:
        words = gettext("in %(seconds)d\xa0s") % {"seconds": math.ceil(seconds)}
    else:
        words = gettext("in %(time)s") % {"time": timeuntil(time, now, depth=1)}
    return _render_time(time, words)


def _render_time(time: datetime, words: str) -> str:
    markup = '<time datetime="{}" title="{}">{}</time>'
    return format_html(markup, time.isoformat(), format_exact_time(time), words)


def format_duration(seconds: float | None) -> str:
    if seconds is None:
        return "\N{EN DASH}"
    if seconds < 1:
        return gettext("%(time)s ms") % {"time": number_format(round(seconds * 1000, 1), 1)}
    return gettext("%(time)s s") % {"time": number_format(round(seconds, 1), 1)}
