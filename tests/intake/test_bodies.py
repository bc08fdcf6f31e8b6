import gzip
import zlib
from io import BytesIO

import pytest
from asgiref.sync import async_to_sync
from django.test import AsyncClient

from cs_webhooks.events import InvalidPayload, parse_event
from cs_webhooks.models import Delivery
from tests.support.sending import URL, body_of, post, send, signed

pytestmark = pytest.mark.django_db

LARGE = body_of(fields={"text": "x" * 5000})


def log_after(get_response):
    def middleware(request):
        response = get_response(request)
        response["X-Logged"] = len(request.body)
        return response

    return middleware


def log_before(get_response):
    return lambda request: request.body and get_response(request)


@pytest.fixture
def logged(settings):
    settings.DATA_UPLOAD_MAX_MEMORY_SIZE = 1000
    settings.MIDDLEWARE = [f"{__name__}.log_after", *settings.MIDDLEWARE]


def over_asgi(body):
    async def call():
        return await AsyncClient().post(URL, body, "application/json", headers=signed(body))

    return async_to_sync(call)()


def chunked(body):
    return post(b"", signed(body), **{"wsgi.input": BytesIO(body), "wsgi.input_terminated": True})


@pytest.mark.parametrize("sender", [post, over_asgi, chunked])
def test_middleware_can_read_a_large_body_after_the_view(logged, sender):
    response = sender(LARGE)
    assert (response.status_code, response["X-Logged"]) == (200, str(len(LARGE)))
    assert bytes(Delivery.objects.get().body) == LARGE


def test_such_middleware_leaves_a_refusal_as_it_is(logged, configure):
    assert post(LARGE, {}).status_code == 401
    configure(MAX_BODY_BYTES=2000)
    assert post(LARGE).status_code == chunked(LARGE).status_code == 413


def test_middleware_that_reads_first_needs_djangos_limit_raised(settings):
    settings.MIDDLEWARE = [f"{__name__}.log_before"]
    settings.DATA_UPLOAD_MAX_MEMORY_SIZE = 1000
    assert post(LARGE).status_code == 400
    settings.DATA_UPLOAD_MAX_MEMORY_SIZE = len(LARGE)
    assert post(LARGE).status_code == 200


@pytest.mark.parametrize(
    ("body", "headers", "name"),
    [
        (gzip.compress(LARGE), {}, "gzip"),
        (gzip.compress(LARGE), {"Content-Encoding": "gzip"}, "gzip"),
        (zlib.compress(LARGE), {"Content-Encoding": "Deflate"}, "deflate"),
    ],
    ids=range(3),
)
def test_a_compressed_body_is_called_that(body, headers, name):
    response = post(body, {**signed(body), **headers})
    assert (response.status_code, response.json()["code"]) == (400, "invalid_json")
    assert f"compressed with {name}" in response.json()["detail"]


def test_parse_event_knows_gzip_too():
    with pytest.raises(InvalidPayload, match="gzip"):
        parse_event(gzip.compress(LARGE))


def with_locales(locales):
    data = {"entry": {"uid": "e1"}, "locales": locales}
    return send({"module": "entry", "event": "publish", "data": data})


def test_a_joined_column_holds_whole_names_and_counts_the_rest():
    locales = [f"locale-{number}" for number in range(5000)]
    row = with_locales(["x" * 20_000, *locales])
    *kept, rest = row.locale.split(",")
    assert kept == locales[: len(kept)]
    assert 9000 < len(row.locale) <= 10_000
    assert rest.startswith(f"+{5001 - len(kept)} ")
    assert len(row.event.locales) == 5001


def test_names_that_do_not_fit_still_tell_two_events_apart():
    first = with_locales(["x" * 20_000 + "a"])
    with_locales(["x" * 20_000 + "b"])
    assert not first.is_superseded
    with_locales(["x" * 20_000 + "a", "fr"])
    assert first.is_superseded
