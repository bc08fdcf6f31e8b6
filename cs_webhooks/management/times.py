"""Times and lengths of time as people type them. What could mean two things is refused."""

import re
from argparse import ArgumentTypeError
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from django.utils import timezone

_UNITS = {
    spelling: length
    for spellings, length in (
        ("s sec secs second seconds", 1),
        ("m min mins minute minutes", 60),
        ("h hr hrs hour hours", 3600),
        ("d day days", 86400),
        ("w wk wks week weeks", 7 * 86400),
    )
    for spelling in spellings.split()
}
_NUMBER = r"[0-9]{1,9}(?:\.[0-9]+)?"
_PART = re.compile(rf"({_NUMBER}) ?([a-z]+)(?:,? and |,? )?", re.IGNORECASE)
_TIME_OF_DAY = re.compile(
    r"(?:(?P<day>.+?)(?: at |,? |T))??"
    r"(?P<hour>[0-9]{1,2})(?::(?P<rest>[0-9]{2}(?::[0-9]{2}(?:[.,][0-9]+)?)?)|(?= ?[ap]\.?m))"
    r"(?: ?(?P<half>[ap])\.?m\b\.?)? ?(?P<zone>[a-z][\w/+:-]*|[+-][0-9:]+)?",
    re.IGNORECASE,
)
_DAYS_AGO = {"today": 0, "yesterday": 1}
# None has the day and the month as two numbers in front: countries differ on their order.
_DATES = ("%Y-%m-%d", "%Y/%m/%d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y")


class Ambiguous(ValueError):
    """Its message says what to write instead."""


def seconds(text: str) -> float:
    """A length of time. A bare number is of seconds."""
    text = " ".join(text.split())
    try:
        length = float(text) if re.fullmatch(_NUMBER, text) else _length(text)
    except Ambiguous as error:
        raise ArgumentTypeError(f"{text!r} is ambiguous. {error}") from None
    if length is None:
        raise ArgumentTypeError(f"{text!r} is not a length of time such as 90s, 15m, 2h or 7d.")
    return length


def read_time(text: str, *, end: bool = False, after: datetime | None = None) -> datetime:
    """An aware time, in the current zone unless the text names one. Raises `ValueError`.

    A time of day alone is the latest that has passed, unless that is before `after`. With `end`,
    a date stands for all of its day, and a time for all of its second.
    """
    text, now = " ".join(text.split()), datetime.fromtimestamp(timezone.now().timestamp(), UTC)
    zone: tzinfo = timezone.get_current_timezone()
    if (length := 0 if text.lower() == "now" else _length(text)) is not None:
        return now - timedelta(seconds=length)
    if day := _day(text, now.astimezone(zone).date()):
        return datetime.combine(day, time.max if end else time.min, zone)
    if parts := _TIME_OF_DAY.fullmatch(text):
        found = _at_time_of_day(parts, now, after)
    else:
        found = datetime.fromisoformat(text)
        found = found if found.tzinfo else _in_zone(found, zone, None)
    return found if found.microsecond or not end else found.replace(microsecond=999_999)


def format_time(time: datetime | None) -> str:
    """In a form that `read_time` takes."""
    return f"{time:%Y-%m-%d %H:%M:%S %Z}".rstrip() if time else "never"


def _length(text: str) -> float | None:
    text = re.sub("(?i) ago$", "", text)
    parts = _PART.findall(text)
    if not parts or _PART.sub("", text):
        return None
    if any(unit == "M" or unit.lower() in ("mo", "month", "months") for _, unit in parts):
        raise Ambiguous("Write minutes as 30m, and months in days, as 30d.")
    if any(unit.lower() not in _UNITS for _, unit in parts):
        return None
    return sum(float(number) * _UNITS[unit.lower()] for number, unit in parts)


def _day(text: str, today: date) -> date | None:
    if text.lower() in _DAYS_AGO:
        return today - timedelta(days=_DAYS_AGO[text.lower()])
    with suppress(ValueError):
        return date.fromisoformat(text)
    # Django writes "Sept. 5, 2026".
    plain = re.sub("[.,]", "", text.replace("Sept.", "Sep"))
    for form in _DATES:
        with suppress(ValueError):
            return datetime.strptime(plain, form).date()
    return None


def _at_time_of_day(parts: re.Match[str], now: datetime, after: datetime | None) -> datetime:
    hour = int(parts["hour"])
    if parts["half"]:
        if not 1 <= hour <= 12:
            raise ValueError(hour)
        hour = hour % 12 + 12 * (parts["half"].lower() == "p")
    clock = time.fromisoformat(f"{hour:02}:{parts['rest'] or '00'}")
    zone, abbreviation = _zone(parts["zone"])
    today = now.astimezone(zone).date()
    if parts["day"]:
        if not (day := _day(parts["day"], today)):
            raise ValueError(parts["day"])
        return _in_zone(datetime.combine(day, clock), zone, abbreviation)
    todays = datetime.combine(today, clock, zone)
    yesterdays = todays - timedelta(days=1)
    chosen = yesterdays if todays > now and not (after and yesterdays < after) else todays
    return _in_zone(chosen.replace(tzinfo=None), zone, abbreviation)


def _zone(name: str | None) -> tuple[tzinfo, str | None]:
    """The zone, and the abbreviation that it has to have at the time."""
    offset = re.sub("(?i)^(utc|gmt|z)", "", name or "")
    if name and (not offset or offset[0] in "+-"):
        offset = re.sub(r"^([+-])([0-9])\b", r"\g<1>0\2", offset or "Z")
        return time.fromisoformat(f"00:00{offset}").tzinfo or UTC, None
    if name and "/" in name:
        try:
            return ZoneInfo(name), None
        except ZoneInfoNotFoundError:
            raise ValueError(name) from None
    return timezone.get_current_timezone(), name and name.upper()


def _in_zone(naive: datetime, zone: tzinfo, abbreviation: str | None) -> datetime:
    readings = [naive.replace(tzinfo=zone, fold=fold) for fold in (0, 1)]
    readings = [each for each in readings if abbreviation in (None, each.tzname())]
    if not readings:
        # IST is India, Ireland and Israel.
        raise Ambiguous(f"{abbreviation} is not the time in {zone} then. Give UTC or an offset.")
    if readings[0].timestamp() < readings[-1].timestamp():
        raise Ambiguous(f"The clocks in {zone} showed it twice. Add an offset, such as +01:00.")
    return readings[0]
