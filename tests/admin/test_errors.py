"""How a receiver's error is stored and shown."""

import json
import re
from io import StringIO
from urllib.parse import quote, quote_plus

import pytest
from django.core.management import CommandError

from cs_webhooks.exceptions import DoNotRetry
from cs_webhooks.models import Attempt, Call, Delivery
from cs_webhooks.testing import advance
from cs_webhooks.testing.factories import DeliveryFactory
from tests.support.running import ago, command
from tests.support.sending import send

from .pages import LOG, RECEIVERS, details, press, text

pytestmark = pytest.mark.django_db

TOKEN = "cs+4f/9 quince=="


def stored_errors():
    return str([*Call.objects.values_list(), *Attempt.objects.values_list()])


def read_status():
    out = StringIO()
    try:
        command("status", "--json", stdout=out)
    except CommandError:
        assert out.getvalue()
    return out.getvalue()


@pytest.mark.parametrize(
    "spell", [str, quote, quote_plus, lambda token: quote(token, safe="").lower()]
)
def test_a_configured_secret_is_not_stored_with_an_error(configure, connect, spell):
    configure(DELIVERY_TOKENS={"production": TOKEN})
    connect(errors=[ValueError(f"401 for https://cdn.example/?access_token={spell(TOKEN)}&x=1")])
    send()
    assert "quince" not in stored_errors()
    assert "?access_token=[redacted]&x=1" in Call.objects.get().error_message


def test_a_secret_is_masked_before_the_message_is_cut(configure, connect):
    configure(DELIVERY_TOKENS={"production": TOKEN})
    connect(errors=[ValueError("x" * 490 + TOKEN)])
    send()
    assert TOKEN[:6] not in stored_errors()


def test_a_short_secret_and_a_password_are_masked_in_a_url(configure, connect):
    configure(DELIVERY_TOKENS={"production": "fig"})
    connect(errors=[ValueError("No config at redis://bo:plum@cache/0?key=fig")])
    send()
    expected = "No config at redis://[redacted]@cache/0?key=[redacted]"
    assert Call.objects.get().error_message == expected


def test_a_secret_that_an_earlier_release_stored_is_not_shown(admin, configure, connect):
    configure(OUTAGE_AFTER=1)
    connect(errors=[ValueError(f"Bad token {TOKEN}")])
    row = send()
    assert TOKEN in stored_errors()
    configure(OUTAGE_AFTER=1, DELIVERY_TOKENS={"production": TOKEN})
    shown = [text(page) for page in (admin.get(LOG), admin.get(RECEIVERS), details(admin, row))]
    shown += [command("export"), command("export", "--format=csv"), read_status()]
    for each in shown:
        assert "Bad token [redacted]" in each
        assert "quince" not in each


def test_a_secret_in_the_error_of_a_filter_is_not_shown(admin, configure, connect):
    def refuse(event):
        raise ValueError(TOKEN)

    configure(DELIVERY_TOKENS={"production": TOKEN})
    connect(when=refuse)
    assert "Its when= raised ValueError: [redacted]" in text(details(admin, DeliveryFactory()))


def raise_plainly():
    raise ValueError("2 fields are wrong\n  title: missing\nSee the manual")


def raise_from_another():
    try:
        raise KeyError("first\nsecond")
    except KeyError:
        raise_plainly()


def raise_with_a_remote_traceback():
    raise ValueError("2 fields are wrong\nTraceback (most recent call last):\n  File x\nOSError")


def raise_a_group():
    raise ExceptionGroup("2 fields are wrong", [KeyError("a\nb"), KeyError()])


@pytest.mark.parametrize(
    ("fail", "heading"),
    [
        (raise_plainly, "ValueError: 2 fields are wrong"),
        (raise_from_another, "ValueError: 2 fields are wrong"),
        (raise_with_a_remote_traceback, "ValueError: 2 fields are wrong"),
        (raise_a_group, "ExceptionGroup: 2 fields are wrong (2 sub-exceptions)"),
    ],
)
def test_an_error_of_several_lines_is_headed_by_its_first(admin, connect, fail, heading):
    connect(function=lambda **kwargs: fail())
    assert f"<summary>{heading}</summary>" in details(admin, send()).content.decode()
    assert heading in command("send", "entry_published", "--uid=other")


def test_the_times_in_an_errors_row_are_a_period_that_retries_all_of_it(admin, connect):
    index = connect(errors=[DoNotRetry()] * 3)
    for hours in (5, 3, 1):
        Delivery.objects.filter(pk=send(uid=f"h{hours}").pk).update(received_at=ago(hours=hours))
    page = admin.get(RECEIVERS)
    since, until = re.findall(r"\d{4}-\d\d-\d\d \d\d:\d\d", text(page))[:2]
    question = press(admin, press(admin, page, "Retry"), "Count again", since=since, until=until)
    press(admin, question, "Run all 3")
    assert len(index.calls) == 6


def test_the_first_time_of_an_error_stays_while_it_is_retried(admin, connect):
    connect(errors=[ValueError()] * 9, dispatch_uid="shop.index")
    send()

    def first():
        return json.loads(read_status())["by_receiver"]["shop.index"]["errors"][0]["first"]

    before = first()
    advance(600)
    assert Call.objects.get().tries > 1
    assert first() == before
