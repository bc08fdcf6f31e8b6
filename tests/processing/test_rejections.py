import json
import time

import pytest
from django.db.models import Sum

from cs_webhooks.common import throttle
from cs_webhooks.models import Delivery
from tests.support.sending import URL, body_of, post, send

pytestmark = pytest.mark.django_db


def test_a_rejection_is_warned_about_and_signalled(connect, caplog):
    broken = connect("delivery_rejected", errors=[ValueError()])
    spy, elsewhere = connect("delivery_rejected"), connect("delivery_rejected", endpoint="shop")
    assert post(body_of(), {}).status_code == 401
    assert [call["delivery"].reason for call in spy.calls] == ["missing_signature"]
    assert (len(broken.calls), elsewhere.calls) == (1, [])
    [warning] = [r for r in caplog.records if (r.name, r.levelname) == ("cs_webhooks", "WARNING")]
    assert "missing_signature" in warning.getMessage()


def test_little_of_a_strangers_request_is_kept():
    headers = {f"X-Filler-{number}": "é" * 500 for number in range(90)}
    post(b"x" * 100_000, {**headers, "User-Agent": "curl"})
    row = Delivery.objects.get()
    assert (0 < len(row.body) <= 2048, row.body_size) == (True, 100_000)
    assert len(json.dumps(row.headers)) <= 2048
    assert row.headers["User-Agent"] == "curl"


def test_anyone_is_a_stranger_where_no_proof_is_asked(configure):
    configure(hmac=False, ALLOW_UNAUTHENTICATED=True)
    assert post(b"x" * 100_000, {}).status_code == 400
    assert len(Delivery.objects.get().body) <= 2048


def test_a_flood_gets_30_rows_a_minute_and_a_count(connect, monkeypatch):
    spy = connect("delivery_rejected")
    assert {post(b"{}", {}).status_code for _ in range(100)} == {401}
    assert Delivery.objects.count() == len(spy.calls) == 30
    assert Delivery.objects.aggregate(n=Sum("unlogged_rejections"))["n"] == 70
    assert send().status == "unhandled"
    monkeypatch.setattr(throttle, "monotonic", lambda: time.monotonic() + 61)
    post(b"{}", {})
    assert Delivery.objects.filter(status="rejected").count() == 31


def test_a_request_cannot_forge_a_log_line(caplog):
    post(b"{}", {}, f"{URL}a%1B[2J%0Aforged/")
    [ours] = [record.getMessage() for record in caplog.records if record.name == "cs_webhooks"]
    assert "a [2J forged" in ours
