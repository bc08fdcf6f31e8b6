from argparse import ArgumentTypeError
from datetime import UTC, datetime

import pytest
from django.core.management import CommandError
from django.utils import timezone

from cs_webhooks.management.arguments import seconds, time_range


@pytest.fixture(autouse=True)
def _at_noon_in_berlin(settings, monkeypatch):
    settings.TIME_ZONE = "Europe/Berlin"
    monkeypatch.setattr(timezone, "now", lambda: datetime(2026, 12, 20, 11, tzinfo=UTC))


def read(since=None, until=None):
    """In UTC, which is an hour behind."""
    times = time_range({"since": since, "until": until})
    return " to ".join(f"{time:%m-%d %H:%M:%S}" for time in times if time)


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        ("2026-12-20 08:51:04 UTC|2026-12-20T08:51:04Z|2026-12-20 08:51:04 gmt", "12-20 08:51:04"),
        ("2026-12-20 09:51:04|2026-12-20 9:51:04 CET|20261220T095104", "12-20 08:51:04"),
        ("2026-12-20T08:51:04.250+00:00|2026-12-20 11:51:04 +03|9:51:04", "12-20 08:51:04"),
        ("2026-12-20 03:51:04 America/New_York|2026-12-20 10:51:04 UTC+2", "12-20 08:51:04"),
        ("09:00|9:00|9am|9 A.M.|today 9:00|08:00 UTC|Dec. 20, 2026, 9 a.m.", "12-20 08:00:00"),
        ("14:00|2pm|2:00 PM|yesterday at 14:00|2026-12-19T14|2026/12/19 14:00", "12-19 13:00:00"),
        ("yesterday| Yesterday |2026-12-19|20261219|19 Dec 2026|2026-W51-6", "12-18 23:00:00"),
        ("today|12am|December 20, 2026|2026-12-20", "12-19 23:00:00"),
        ("30min|30m|30 minutes ago|0.5h|1800s|30\xa0MIN", "12-20 10:30:00"),
        ("1h30m|1h 30min|1 hour and 30 minutes|1 hr, 30 mins", "12-20 09:30:00"),
        ("2H|2 Hours", "12-20 09:00:00"),
        ("3 days|3d|3D ago", "12-17 11:00:00"),
        ("now", "12-20 11:00:00"),
        ("2026-10-25 02:30 CEST|2026-10-25 02:30+02:00", "10-25 00:30:00"),
        ("2026-10-25 02:30 CET", "10-25 01:30:00"),
    ],
)
def test_since_takes_what_people_type(texts, expected):
    assert {text: read(text) for text in texts.split("|")} == dict.fromkeys(
        texts.split("|"), expected
    )


@pytest.mark.parametrize(
    ("since", "until", "expected"),
    [
        ("2:00", "4:00", "12-20 01:00:00 to 12-20 03:00:00"),
        ("22:00", "2:00", "12-19 21:00:00 to 12-20 01:00:00"),
        ("22:00", "23:00", "12-19 21:00:00 to 12-19 22:00:00"),
        ("9:00", "17:00", "12-20 08:00:00 to 12-20 16:00:00"),
        ("yesterday", "yesterday", "12-18 23:00:00 to 12-19 22:59:59"),
    ],
)
def test_a_range_of_times_of_day_is_the_latest_one(since, until, expected):
    assert read(since, until) == expected


def test_until_a_printed_time_includes_the_row_that_it_was_printed_for():
    _, until = time_range({"since": None, "until": "2026-12-20 08:51:04 UTC"})
    assert until == datetime(2026, 12, 20, 8, 51, 4, 999_999, UTC)


def test_without_time_zones_the_result_is_naive(settings):
    settings.USE_TZ = False
    assert read("2026-12-20 08:51:04 UTC") == "12-20 09:51:04"


@pytest.mark.parametrize(
    ("texts", "words"),
    [
        ("2M|1 month|3mo", "is ambiguous. Write minutes as 30m"),
        ("2026-12-20 09:00 IST|2026-12-20 09:00 CEST", "is ambiguous. .* Give UTC or an offset"),
        ("2026-10-25 02:30|20261025T0230", "is ambiguous. .* showed it twice"),
        ("01/02/2026|1.2.2026|01-02-26|01/02/2026 14:00|14|1h30|1,5h|14.00|", "is not a date"),
        ("25:00|13pm|2026-02-30|tomorrow|9:00 Mars/Base|9:00 +99|0001-01-01", "is not a date"),
    ],
)
def test_what_is_ambiguous_or_no_time_is_refused(texts, words):
    for text in texts.split("|"):
        with pytest.raises(CommandError, match=words):
            read(text)


def test_lengths_of_time():
    assert [seconds(text) for text in ("90", "0.1", "15m", "1h30m", "2 Days")] == [
        *(90, 0.1, 900, 5400, 172800)
    ]
    for text in ("", "-1", "soon", "5M", "1h30"):
        with pytest.raises(ArgumentTypeError):
            seconds(text)
