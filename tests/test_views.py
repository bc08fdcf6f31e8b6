import json
import tracemalloc
from io import BytesIO

import pytest
from asgiref.sync import async_to_sync
from django.db import OperationalError, connection
from django.test import AsyncClient, Client, RequestFactory
from django.urls import reverse
from hypothesis import given
from hypothesis import strategies as st

from cs_webhooks.models import Delivery
from cs_webhooks.views import WebhookView
from tests.settings import HMAC_SECRET
from tests.support.running import command, fresh, statuses, wait_for, work
from tests.support.sending import HMAC_HEADER, URL, body_of, post, post_to, send, signed

pytestmark = pytest.mark.django_db


def test_an_authentic_event_is_stored_answered_and_sent(connect):
    spy, body = connect(), body_of(uid="e1", title="Soup", release_uid="r1")
    response = post(body, {**signed(body), "X-Contentstack-Request-ID": "abc", "Accept": "x/y"})
    row = Delivery.objects.get()
    assert (response.status_code, response.json()) == (200, {"id": row.pk})
    assert (bytes(row.body), row.status, row.response_status) == (body, "succeeded", 200)
    assert (row.event_type, row.uid, row.title) == ("entry_published", "e1", "Soup")
    assert (row.endpoint, row.release_uid, row.request_id) == ("default", "r1", "abc")
    [call] = spy.calls
    assert (call["sender"], call["delivery"], call["event"]) == (Delivery, row, row.event)


@pytest.mark.parametrize("path", ["", "/", "/shop", "/shop/"])
def test_urls_answer_with_or_without_the_last_slash(configure, path):
    configure(ENDPOINTS={"shop": {"HMAC_SECRETS": [HMAC_SECRET]}})
    assert send(url=f"/webhooks/contentstack{path}").endpoint == (path.strip("/") or "default")


def test_urls_reverse():
    assert reverse("cs_webhooks:receive") == URL
    assert reverse("cs_webhooks:receive", kwargs={"endpoint": "shop"}) == f"{URL}shop/"


def test_an_unknown_endpoint_is_404():
    response = post(body_of(), url=f"{URL}nope/")
    assert (response.status_code, response.json()["code"]) == (404, "unknown_endpoint")


@pytest.mark.parametrize("method", ["GET", "HEAD", "PUT", "OPTIONS", "BREW"])
def test_other_methods_are_405_and_logged(method):
    response = Client().generic(method, URL)
    assert (response.status_code, response["Allow"]) == (405, "POST")
    assert Delivery.objects.get().method == method


def test_an_unknown_event_is_stored_and_sent_as_such(connect):
    unknown, everything, published = map(
        connect, ("unknown_event", "event_received", "entry_published")
    )
    assert send({"module": "spaceship", "event": "land"}).event_type == "unknown"
    assert (unknown.seen(), everything.seen(), published.seen()) == (["unknown"], ["unknown"], [])


def test_receivers_run_only_once_the_response_is_closed(connect):
    spy, body = connect(), body_of()
    request = RequestFactory().generic("POST", URL, body, headers=signed(body))
    response = WebhookView.as_view()(request)
    assert (statuses(), spy.calls) == (["pending"], [])
    response.run_now()
    assert statuses() == ["succeeded"]


def test_the_async_test_client_has_run_the_receivers_too(connect):
    spy, body = connect(), body_of()

    async def call():
        return await AsyncClient().post(URL, body, "application/json", headers=signed(body))

    assert async_to_sync(call)().status_code == 200
    assert len(spy.calls) == 1


@pytest.mark.django_db(transaction=True)
def test_atomic_requests_do_not_apply(connect, monkeypatch):
    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", True)
    connect()
    in_transaction = []

    def watch(execute, sql, params, many, context):
        if sql.startswith("INSERT"):
            in_transaction.append(connection.in_atomic_block)
        return execute(sql, params, many, context)

    with connection.execute_wrapper(watch):
        post(body_of())
    post(body_of(), {})
    assert in_transaction[0] is False
    assert statuses() == ["succeeded", "rejected"]


def test_it_works_without_time_zones(settings, connect, advance, client, member):
    settings.USE_TZ = False
    spy = connect(errors=[ValueError()])
    row = send()
    assert (row.status, row.received_at.tzinfo) == ("retrying", None)
    assert send().status == "duplicate"
    client.force_login(member())
    for page in ("", f"{row.pk}/change/"):
        assert client.get(f"/admin/cs_webhooks/delivery/{page}").status_code == 200
    advance(61)
    work()
    assert (fresh(row).status, len(spy.calls)) == ("succeeded", 2)
    assert command("export", "--since=2020-01-01T00:00Z").count("\n") == 2


def entry(**fields):
    return {"module": "entry", "event": "publish", "data": {"entry": {"uid": "e1", **fields}}}


PLAIN = json.dumps(entry(title="Crème 🍮"), ensure_ascii=False)
ODD_BODIES = {
    "nul": body_of(entry(title="a\0b", uid="\0", locale="\0")),
    "lone surrogate": body_of({**entry(title="\ud800", uid="\udfff"), "api_key": "\ud800"}),
    "emoji": PLAIN.encode(),
    "long title and uid": body_of(entry(title="🍮" * 5000, uid="u" * 5000, locale="l" * 50_000)),
    "big version": body_of(entry(_version=2**80)),
    "endless number": body_of(entry(n=1)).replace(b": 1}", b": " + b"9" * 10_000 + b"}"),
    "title that is no string": body_of(entry(title={"a": [1]})),
    "unreadable time": body_of({**entry(), "triggered_at": "yesterday"}),
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 without bom": PLAIN.encode("utf-16-be"),
    "5 MB": body_of(entry(text="x" * 5_000_000)),
}


@pytest.mark.parametrize("name", ODD_BODIES)
def test_odd_bodies_are_stored_byte_for_byte_and_delivered(connect, name, client, member):
    def echo(event, **kwargs):
        raise ValueError(event.title)

    spy = connect()
    connect(function=echo)
    row = send(ODD_BODIES[name])
    assert (bytes(row.body), row.status, len(spy.calls)) == (ODD_BODIES[name], "retrying", 1)
    assert spy.calls[0]["event"] == row.event
    client.force_login(member())
    for page in ("", f"{row.pk}/change/"):
        assert client.get(f"/admin/cs_webhooks/delivery/{page}").status_code == 200


@pytest.mark.parametrize("kind", ["", "text/plain", "multipart/form-data", "a/b; charset=utf-16"])
def test_the_content_type_does_not_matter(kind):
    assert post(body_of(), content_type=kind).status_code == 200


def test_incidental_data_never_fails_the_insert(configure):
    configure(TRUSTED_PROXIES=["127.0.0.1"])
    headers = {"X-Forwarded-For": "203.0.113.9:4711", "X-Contentstack-Request-ID": "\0é" * 900}
    row = send(headers={**headers, "X-" + "n" * 900: "v" * 9000}, url=f"{URL}?{'a=1&' * 2000}")
    assert row.remote_address == "203.0.113.9"


@pytest.mark.parametrize(
    ("body", "code", "cause"),
    [
        (b"", "empty_body", "empty"),
        (b'{"module": "entry", "ev', "invalid_json", "cut short"),
        (b"<html>", "invalid_json", "line 1 column 1"),
        (b'{"a": "\xe9"}', "invalid_json", "not valid utf-8 at byte 7"),
        (b"[]", "not_an_object", "not an object"),
        (b'{"module": "entry", "event": 1}', "invalid_envelope", '"event"'),
        (b"[" * 100_000, "too_deep", "200"),
    ],
    ids=range(7),
)
def test_an_authentic_but_unusable_body_is_400_and_kept(body, code, cause):
    response = post(body)
    assert (response.status_code, response.json()["code"]) == (400, code)
    assert cause in response.json()["detail"]
    assert bytes(Delivery.objects.get(status="rejected").body) == body


def test_too_large_is_413_without_being_read(configure):
    configure(MAX_BODY_BYTES=1000)
    stream = BytesIO(b"x" * 1001)
    assert post(b"x" * 1001, **{"wsgi.input": stream}).status_code == 413
    assert stream.tell() == 0
    assert post(body_of().ljust(1000)).status_code == 200


def test_a_chunked_body_is_read_only_up_to_the_limit(configure):
    configure(MAX_BODY_BYTES=1000)
    stream = BytesIO(b"x" * 100_000)
    chunked = {"wsgi.input": stream, "wsgi.input_terminated": True}
    assert post(b"", **chunked).status_code == 413
    assert stream.tell() == 1001


def test_a_body_shorter_than_declared_is_400():
    response = post(b"x" * 50, **{"wsgi.input": BytesIO(b"x" * 20)})
    assert (response.status_code, response.json()["code"]) == (400, "cut_short")


def test_memory_grows_in_step_with_the_body(configure):
    configure(RUNNER="worker")

    def peak(size):
        body = body_of(entry(items=[{"a": "b" * 40}] * (size // 50)))
        tracemalloc.start()
        assert post(body).status_code == 200
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    peak(1000)
    assert peak(4_000_000) < 12 * peak(400_000)


def test_a_database_that_is_down_gives_503(connect):
    spy = connect()

    def down(execute, sql, params, many, context):
        if sql.startswith("INSERT"):
            raise OperationalError("connection refused")
        return execute(sql, params, many, context)

    with connection.execute_wrapper(down):
        authentic, forged = post(body_of()), post(body_of(), {})
    assert (authentic.status_code, authentic.json()["code"]) == (503, "unavailable")
    assert (forged.status_code, spy.calls) == (401, [])


def test_acknowledging_takes_one_statement(configure, django_assert_num_queries):
    configure(RUNNER="worker")
    with django_assert_num_queries(1):
        post(body_of())


NAMES = [HMAC_HEADER, "Authorization", "X-Forwarded-For", "Cookie", "X-Key", "Referer", "Accept"]
LATIN_1 = st.characters(max_codepoint=255)
VALUES = st.text(LATIN_1) | st.from_regex(
    r"(t=[0-9²]*,v1=.*|Basic .*|\[?[0-9.:%]*)", fullmatch=True, alphabet=LATIN_1
)


@given(
    body=st.binary() | st.just(b'{"module":"entry","event":"create"}'),
    headers=st.dictionaries(st.sampled_from(NAMES), VALUES),
    authentic=st.booleans(),
    strict=st.booleans(),
)
def test_any_bytes_and_headers_get_a_documented_answer(configure, body, headers, authentic, strict):
    more = {"BASIC_AUTH": ["a:b"], "ALLOWED_IPS": ["127.0.0.0/8"]} if strict else {}
    configure(TRUSTED_PROXIES=["127.0.0.1"], **more)
    response = post(body, {**headers, **(signed(body) if authentic else {})})
    assert response.status_code in ((200, 400, 401, 403) if authentic else (401, 403))
    assert set(response.json()) in ({"id"}, {"code", "detail"})


@pytest.mark.processes
@pytest.mark.parametrize("kind", ["gunicorn", "uvicorn", "runserver"])
def test_a_real_server_answers_before_its_receivers_have_finished(processes, tmp_path, kind):
    processes.database["ATOMIC_REQUESTS"] = True
    port, gate = processes.server(kind).port, tmp_path / "gate"
    status, answer = post_to(port, body_of(fields={"gate": str(gate), "text": "x" * 3_000_000}))
    assert status == 200
    wait_for(lambda: processes.trace("start"))
    assert Delivery.objects.get(pk=answer["id"]).status == "processing"
    gate.touch()
    wait_for(lambda: statuses() == ["succeeded"])
    if kind != "runserver":
        body = body_of(uid="chunked")
        assert post_to(port, iter([body[:9], body[9:]]), signed(body))[0] == 200
