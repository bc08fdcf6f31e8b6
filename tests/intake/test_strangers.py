"""Whatever someone without the secret sends, it costs a throttled warning."""

import logging
import socket
from http.client import HTTPResponse

import pytest
from django.db import OperationalError, connection

from cs_webhooks.models import Delivery
from tests.support.sending import STACK, URL, body_of, post

pytestmark = pytest.mark.django_db


def errors(caplog):
    return [record for record in caplog.records if record.levelno >= logging.ERROR]


class Broken:
    def read(self, size):
        raise ValueError("a server's own kind of error")

    readline = read


@pytest.mark.parametrize("body", [b"", b"declared"])
def test_a_body_that_cannot_be_read_is_400_whatever_the_server_raises(caplog, body):
    response = post(body, {}, **{"wsgi.input": Broken(), "wsgi.input_terminated": True})
    assert (response.status_code, response.json()["code"]) == (400, "cut_short")
    assert errors(caplog) == []


def read_the_form(get_response):
    def middleware(request):
        request.POST.get("anything")
        return get_response(request)

    return middleware


def test_a_body_that_middleware_has_used_up_is_400(settings, caplog):
    settings.MIDDLEWARE = [f"{__name__}.read_the_form"]
    response = post(b"--b--", {}, content_type="multipart/form-data; boundary=b")
    assert (response.status_code, errors(caplog)) == (400, [])
    assert "middleware" in response.json()["detail"].lower()


def test_djangos_own_warnings_are_throttled_with_ours(caplog):
    for _ in range(80):
        post(b"{}", {})
    assert len([record for record in caplog.records if record.name == "django.request"]) == 30
    assert len(caplog.records) == 61


def careless(request, body):
    return request.headers["X-Absent"] == "secret"


@pytest.mark.parametrize(
    "values",
    [
        {"HMAC_SECRETS": [""]},
        {"AUTHENTICATORS": [f"{__name__}.careless"]},
        {"VERIFY_CERTIFICATE": True, "STACK_API_KEYS": [STACK]},
    ],
    ids=["misconfigured", "an authenticator raises", "no public key"],
)
def test_a_fault_of_the_site_is_reported_once_a_minute_whoever_meets_it(configure, caplog, values):
    configure(hmac=False, **values)
    for _ in range(5):
        assert post(b"{}", {"X-Contentstack-Request-Signature": "v1=AAAA"}).status_code == 503
    assert [record.name for record in errors(caplog)].count("django.request") == 1
    assert len(errors(caplog)) <= 2


def test_with_the_database_down_only_authentic_requests_are_errors(caplog):
    def down(execute, sql, params, many, context):
        if sql.startswith(("INSERT", "UPDATE")):
            raise OperationalError("connection refused")
        return execute(sql, params, many, context)

    with connection.execute_wrapper(down):
        for _ in range(50):
            post(b"{}", {})
        assert errors(caplog) == []
        assert len([r for r in caplog.records if "connection refused" in r.getMessage()]) == 1
        for _ in range(40):
            post(body_of())
    assert len([record for record in errors(caplog) if record.exc_info]) == 40


@pytest.mark.processes
def test_a_broken_chunk_is_400_under_gunicorn(processes):
    port = processes.server().port
    head = f"POST {URL} HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n"
    for chunks in ("zz\r\n", "2\r\n{}xx", "2\r\n{}\r\n0\r\nno trailer\r\n\r\n"):
        with socket.create_connection(("127.0.0.1", port), timeout=20) as client:
            client.sendall((head + chunks).encode())
            with HTTPResponse(client) as response:
                response.begin()
                assert response.status == 400
    assert [row.reason for row in Delivery.objects.all()] == ["cut_short"] * 3
    assert "Could not take" not in processes.log.read_text()
