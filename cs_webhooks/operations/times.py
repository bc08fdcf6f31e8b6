"""Times and lengths of time as people type them. What could mean two things is refused."""

import re
from argparse import ArgumentTypeError
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from django.utils import timezone

_SECONDS_BY_UNIT = {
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
_NUMBER_AND_UNIT = re.compile(rf"({_NUMBER}) ?([a-z]+)(?:,? and |,? )?", re.IGNORECASE)
# An optional day, a time such as 14:00 or 2 p.m., and an optional zone.
_TIME_OF_DAY = re.compile(
    r"(?:(?P<day>.+?)(?: at |,? |T))??"
    r"(?P<hour>[0-9]{1,2})(?::(?P<rest>[0-9]{2}(?::[0-9]{2}(?:[.,][0-9]+)?)?)|(?= ?[ap]\.?m))"
    r"(?: ?(?P<half>[ap])\.?m\b\.?)? ?(?P<zone>[a-z][\w/+:-]*|[+-][0-9:]+)?",
    re.IGNORECASE,
)
_DAYS_AGO = {"today": 0, "yesterday": 1}
# No format starts with the day and the month as two numbers: countries differ on their order.
_DATE_FORMATS = ("%Y-%m-%d", "%Y/%m/%d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y")


class Ambiguous(ValueError):
    """The message says what to write instead."""


def seconds(text: str) -> float:
    """Read a length of time, as the `type` of an argument. A bare number counts seconds."""
    text = " ".join(text.split())
    try:
        length = float(text) if re.fullmatch(_NUMBER, text) else _read_length(text)
    except Ambiguous as error:
        raise ArgumentTypeError(f"{text!r} is ambiguous. {error}") from None
    if length is None:
        raise ArgumentTypeError(f"{text!r} is not a length of time such as 90s, 15m, 2h or 7d.")
    return length


def read_time(text: str, *, end: bool = False, after: datetime | None = None) -> datetime:
    """Return an aware time, in the current zone unless the text names one. Raises `ValueError`.

    A time of day alone is the latest that has passed, unless that is before `after`. With `end`,
    a date stands for all of its day, and a time for all of its second.
    """
    text = " ".join(text.split())
    # Without USE_TZ, Django's time is naive.
    now = datetime.fromtimestamp(timezone.now().timestamp(), UTC)
    zone: tzinfo = timezone.get_current_timezone()
    age_seconds = 0 if text.lower() == "now" else _read_length(text)
    if age_seconds is not None:
        return now - timedelta(seconds=age_seconds)
    day = _read_day(text, now.astimezone(zone).date())
    if day:
        return datetime.combine(day, time.max if end else time.min, zone)
    parts = _TIME_OF_DAY.fullmatch(text)
    found = _read_time_of_day(parts, now, after) if parts else _read_iso_time(text, zone)
    if end and not found.microsecond:
        return found.replace(microsecond=999_999)
    return found


def format_time(time: datetime | None) -> str:
    """Write a time in a form that `read_time` takes."""
    return f"{time:%Y-%m-%d %H:%M:%S %Z}".rstrip() if time else "never"


def _read_length(text: str) -> float | None:
    """Return the seconds in a text such as "1h30m" or "3 days ago". None if it is no length."""
    text = re.sub("(?i) ago$", "", text)
    parts = _NUMBER_AND_UNIT.findall(text)
    has_other_text = bool(_NUMBER_AND_UNIT.sub("", text))
    if not parts or has_other_text:
        return None
    if any(unit == "M" or unit.lower() in ("mo", "month", "months") for _, unit in parts):
        raise Ambiguous("Write minutes as 30m, and months in days, as 30d.")
    if any(unit.lower() not in _SECONDS_BY_UNIT for _, unit in parts):
        return None
    return sum(float(number) * _SECONDS_BY_UNIT[unit.lower()] for number, unit in parts)


def _read_day(text: str, today: date) -> date | None:
    if text.lower() in _DAYS_AGO:
        return today - timedelta(days=_DAYS_AGO[text.lower()])
    with suppress(ValueError):
        return date.fromisoformat(text)
    # Django writes "Sept. 5, 2026".
    without_punctuation = re.sub("[.,]", "", text.replace("Sept.", "Sep"))
    for date_format in _DATE_FORMATS:
        with suppress(ValueError):
            return datetime.strptime(without_punctuation, date_format).date()
    return None


def _read_iso_time(text: str, zone: tzinfo) -> datetime:
    found = datetime.fromisoformat(text)
    return found if found.tzinfo else _make_aware(found, zone, None)


def _read_time_of_day(parts: re.Match[str], now: datetime, after: datetime | None) -> datetime:
    clock = _read_clock(parts)
    zone, abbreviation = _read_zone(parts["zone"])
    today = now.astimezone(zone).date()
    if parts["day"]:
        day = _read_day(parts["day"], today)
        if day is None:
            raise ValueError(parts["day"])
        return _make_aware(datetime.combine(day, clock), zone, abbreviation)
    time_today = datetime.combine(today, clock, zone)
    time_yesterday = time_today - timedelta(days=1)
    yesterday_is_too_early = after is not None and time_yesterday < after
    means_yesterday = time_today > now and not yesterday_is_too_early
    chosen = time_yesterday if means_yesterday else time_today
    return _make_aware(chosen.replace(tzinfo=None), zone, abbreviation)


def _read_clock(parts: re.Match[str]) -> time:
    hour = int(parts["hour"])
    if parts["half"]:
        if not 1 <= hour <= 12:
            raise ValueError(hour)
        hour %= 12
        if parts["half"].lower() == "p":
            hour += 12
    return time.fromisoformat(f"{hour:02}:{parts['rest'] or '00'}")


def _read_zone(name: str | None) -> tuple[tzinfo, str | None]:
    """Return the zone, and the abbreviation that it has to have at the time, if one was given."""
    if not name:
        return timezone.get_current_timezone(), None
    offset = re.sub("(?i)^(utc|gmt|z)", "", name)
    if not offset or offset[0] in "+-":
        two_digit_offset = re.sub(r"^([+-])([0-9])\b", r"\g<1>0\2", offset or "Z")
        return time.fromisoformat(f"00:00{two_digit_offset}").tzinfo or UTC, None
    if "/" in name:
        try:
            return ZoneInfo(name), None
        except ZoneInfoNotFoundError:
            raise ValueError(name) from None
    return timezone.get_current_timezone(), name.upper()


def _make_aware(naive: datetime, zone: tzinfo, abbreviation: str | None) -> datetime:
    # When the clocks go back, the same time of day comes twice.
    readings = [naive.replace(tzinfo=zone, fold=fold) for fold in (0, 1)]
    readings = [reading for reading in readings if abbreviation in (None, reading.tzname())]
    if not readings:
        # An abbreviation cannot name another zone: IST is India, Ireland and Israel.
        raise Ambiguous(f"{abbreviation} is not the time in {zone} then. Give UTC or an offset.")
    if readings[0].timestamp() < readings[-1].timestamp():
        raise Ambiguous(f"The clocks in {zone} showed it twice. Add an offset, such as +01:00.")
    return readings[0]
