import json
import logging

import pytest
from django.core import mail
from django.db import OperationalError, connection
from django.utils.log import AdminEmailHandler

from cs_webhooks.models import Delivery
from tests.settings import NOWHERE
from tests.support.running import command
from tests.support.sending import URL, body_of, post, signed

pytestmark = pytest.mark.django_db

# Put together at run time, because an error report quotes source lines.
MARK = "".join(["hush", "hush"])
HEADERS = {
    "Authorization": f"Bearer {MARK}-bearer",
    "Proxy-Authorization": MARK,
    "Cookie": f"flavour={MARK}",
    "X-Plain": f"{MARK}-header",
    "X-Shop": f"{MARK}-wrong-value",
    "X-Misnamed": f"{MARK}-header",
    "X-Api-Key": MARK,
    "X-Access-Token": MARK,
    "Client-Secret": MARK,
    "Referer": f"https://user:{MARK}@example.com/?t={MARK}",
    "User-Agent": "Contentstack",
}
QUERY = f"?page={MARK}&{MARK}&{MARK}=="


@pytest.fixture(autouse=True)
def _secrets(configure):
    configure(
        HMAC_SECRETS=[f"{MARK}-hmac"],
        BEARER_TOKENS=[f"{MARK}-bearer"],
        SECRET_HEADERS={"X-Plain": f"{MARK}-header"},
        MANAGEMENT_TOKEN=f"{MARK}-management",
        ENDPOINTS={"shop": {**NOWHERE, "SECRET_HEADERS": {"X-Shop": f"{MARK}-shop"}}},
    )


def call(secret=f"{MARK}-hmac", url=URL):
    body = body_of()
    return post(body, {**HEADERS, **signed(body, secret)}, url + QUERY, RAW_URI=url + QUERY)


def test_no_credential_is_stored_logged_answered_or_exported(caplog):
    caplog.set_level(logging.DEBUG)
    responses = [call(), call("wrong"), call(url=f"{URL}shop/"), call(url=f"{URL}nope/")]
    assert [response.status_code for response in responses] == [200, 401, 401, 404]
    everything = [list(Delivery.objects.values()), caplog.text, [r.content for r in responses]]
    everything += [command("export", f"--format={name}") for name in ("csv", "jsonl")]
    assert MARK not in str(everything)
    for row in Delivery.objects.all():
        assert row.headers["User-Agent"] == "Contentstack"
        assert row.headers["X-Contentstack-Hmac-Signature"] == "[redacted]"
        assert row.url.endswith("?page=[redacted]&[redacted]&[redacted]")


@pytest.fixture
def error_reports(settings):
    """Returns a function that gives the text of the emails that Django sent to the admins."""
    settings.ADMINS = ["ops@example.com"] if hasattr(settings, "TASKS") else [("", "o@example.com")]
    handler, root = AdminEmailHandler(include_html=True), logging.getLogger()
    handler.setLevel(logging.ERROR)
    root.addHandler(handler)
    yield lambda: json.dumps([[message.body, *message.alternatives] for message in mail.outbox])
    root.removeHandler(handler)


def test_no_credential_is_in_djangos_error_report(error_reports):
    def down(execute, sql, params, many, context):
        if sql.startswith("INSERT"):
            raise OperationalError("connection refused")
        return execute(sql, params, many, context)

    with connection.execute_wrapper(down):
        assert call().status_code == 503
    assert "HTTP_X_PLAIN" in error_reports()
    assert "local vars" in error_reports().lower()
    assert MARK not in error_reports()


def broken_check(request, body):
    presented = request.headers["Authorization"]
    return len(presented) / 0


def test_an_authenticator_that_crashes_reveals_none_of_its_variables(configure, error_reports):
    configure(hmac=False, AUTHENTICATORS=[f"{__name__}.broken_check"])
    assert post(body_of(), {"Authorization": MARK}).status_code == 503
    assert "<td>presented</td>" in error_reports()
    assert MARK not in error_reports()
