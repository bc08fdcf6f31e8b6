"""Whatever a body, a traceback or a hand-typed URL holds, the pages stay small and truthful."""

import json
import re
from html import unescape

import pytest

from cs_webhooks.models import AuditRecord, Delivery
from cs_webhooks.testing import build_payload
from cs_webhooks.testing.factories import AttemptFactory, DeliveryFactory
from tests.support.sending import body_of, send

from .pages import AUDIT, LOG, RECEIVERS, act, details, link, listed, press, text

pytestmark = pytest.mark.django_db

STEERING = "\u202e\x1b[2J\u2066\x9b"


def test_thousands_of_locales_leave_the_log_small(admin):
    rows = []
    for number in range(100):
        payload = build_payload("entry_published", uid=f"e{number}")
        payload["data"]["locales"] = [{"code": f"{number}-{each}"} for each in range(1500)]
        rows.append(DeliveryFactory(payload=payload))
    DeliveryFactory(environment="x" * 9000)
    assert len(admin.get(LOG).content) < 100_000
    assert listed(admin, "?locale=7-900") == [rows[7]]


def test_a_filter_offers_the_commonest_values(admin):
    for number in range(60):
        DeliveryFactory(content_type=f"a{number}")
    DeliveryFactory.create_batch(2, content_type="zebra")
    offered = re.findall(r'href="\?content_type=(\w+)"', admin.get(LOG).content.decode())
    assert ("zebra" in offered, len(offered)) == (True, 40)


def test_no_page_lets_text_steer_the_reader(admin):
    result = {"receiver": STEERING, "outcome": "failed", "duration": 1}
    columns = dict.fromkeys(("url", "method", "detail", "remote_address", "endpoint"), STEERING)
    row = DeliveryFactory(status="failed", title=STEERING, headers={STEERING: STEERING}, **columns)
    traceback = f"first\n  second {STEERING}"
    AttemptFactory(delivery=row, username=STEERING, results=[{**result, "traceback": traceback}])
    record = AuditRecord.objects.create(action="erase", count=1, scope=STEERING, username=STEERING)
    page = details(admin, row)
    assert "first\n  second \\u202e\\u001b[2J" in page.content.decode()
    for each in (page, admin.get(LOG), admin.get(AUDIT), admin.get(f"{AUDIT}{record.pk}/change/")):
        assert re.findall("[\u202e\x1b\u2066\x9b]", each.content.decode()) == []


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_the_body_on_the_page_has_the_same_values(admin, encoding):
    payload = json.loads(body_of(fields={"text": "a\u2028b\u202ec\x85d\x7f\xa0\ud83d \u2067"}))
    body = json.dumps(payload, ensure_ascii=False).encode(encoding, "surrogatepass")
    html = details(admin, DeliveryFactory(body=body)).content.decode()
    shown = re.search(r'(?s)<pre id="cs-body"[^>]*>(.*?)</pre>', html)[1]
    assert json.loads(unescape(re.sub("</?span[^>]*>", "", shown))) == payload


@pytest.mark.parametrize("across", ["1", "true", "True", "on"])
def test_an_export_of_all_that_match_is_audited_as_such(admin, across):
    rows = DeliveryFactory.create_batch(3)
    form = {"action": "export_csv", "select_across": across, "_selected_action": rows[0].pk}
    admin.post(f"{LOG}?status__exact=succeeded", {**form, "index": 0})
    record = AuditRecord.objects.get()
    assert (record.count, record.scope) == (3, "csv: all that match ?status__exact=succeeded")


@pytest.mark.parametrize(
    "query",
    [
        "received_at__year=0",
        "received_at__year__gte=99999",
        "received_at__iso_year=0",
        "received_at__month=" + "9" * 30,
        "received_at__lt=0001-01-01T00:00%2B12:00",
        "received_at__range=2026-01-01",
        "title__regex=(",
        "headers__a__contains=1",
        "body__contains=a",
        "id__in=1," + "9" * 30,
        "duplicate_of=x",
        "since=the+other+day",
        "until=0001-01-01T00:00",
        "state=odd",
        "error=ValueError",
    ],
)
def test_a_lookup_that_cannot_work_is_named(admin, query):
    DeliveryFactory()
    page = admin.get(f"{LOG}?{query}", follow=True)
    if page.redirect_chain:
        assert f"filter by {query.partition('=')[0]}" in text(page)
    assert page.status_code == 200


def test_the_audit_trail_survives_a_lookup_too(admin):
    assert "filter by created_at__year" in text(
        admin.get(f"{AUDIT}?created_at__year=0", follow=True)
    )


def test_a_sound_lookup_still_works(admin):
    row = DeliveryFactory(uid="a")
    assert listed(admin, f"?received_at__year={row.received_at.year}&uid__in=a,b") == [row]


@pytest.mark.parametrize("pk", ["x", "", "9" * 30, "\0"])
def test_a_selection_that_is_no_id_does_nothing(admin, pk):
    DeliveryFactory(status="failed")
    form = {"action": "retry", "index": 0, "_selected_action": pk, "confirm": "all"}
    assert admin.post(LOG, form).status_code == 302
    assert Delivery.objects.get().status == "failed"


def test_a_code_or_a_body_that_this_version_cannot_read_is_shown_as_it_is(admin):
    row = DeliveryFactory(status="failed", reason="novel")
    AttemptFactory(delivery=row, results=[{"receiver": "r", "outcome": "vanished"}])
    Delivery.objects.update(body=b"{damaged")
    page = text(details(admin, row))
    assert all(words in page for words in ("novel", "vanished r", "damaged"))


def test_a_page_past_the_end_does_not_blame_the_filter(admin):
    DeliveryFactory.create_batch(51)
    assert "cannot filter" not in text(admin.get(f"{LOG}?status__exact=succeeded&p=3", follow=True))


def test_a_receivers_name_and_its_error_stay_text(admin, connect):
    markup = '"><script>alert(1)</script>'
    connect(errors=[type(markup, (Exception,), {})(markup)], dispatch_uid=markup, uid=markup)
    row = send(uid=markup)
    receivers = press(admin, admin.get(RECEIVERS), "Pause")
    pages = [receivers, admin.get(LOG), admin.get(link(receivers, "1")), details(admin, row)]
    pages += [press(admin, receivers, label) for label in ("Retry", "Discard")]
    for page in (*pages, act(admin, "erase"), admin.get(AUDIT)):
        assert b"&lt;script&gt;" in page.content
        assert b"<script>alert" not in page.content
