"""One set of tests for every proof of origin, and then what is particular to each."""

import hmac
import subprocess
import time
from base64 import b64encode
from datetime import UTC, datetime, timedelta

import pytest
from cryptography.hazmat.primitives import serialization
from django.http import HttpResponse
from hypothesis import given
from hypothesis import strategies as st
from rest_framework.exceptions import AuthenticationFailed

from cs_webhooks.models import Delivery
from cs_webhooks.testing import build_payload
from tests.settings import HMAC_SECRET, NOWHERE
from tests.support.sending import HMAC_HEADER, STACK, URL, body_of, post, signed

from .keys import HEADER, KEY, OTHER_KEY, certified, pem

pytestmark = pytest.mark.django_db

CERTIFICATE = {"VERIFY_CERTIFICATE": True, "PUBLIC_KEYS": [pem()], "STACK_API_KEYS": [STACK]}


def basic(pair):
    return {"Authorization": f"Basic {b64encode(pair.encode()).decode()}"}


def own_check(request, body):
    verdict = request.headers.get("X-Verdict")
    if verdict in ("refuse", "crash"):
        raise AuthenticationFailed if verdict == "refuse" else KeyError
    return {"yes": body == request.body, "truthy": HttpResponse(status=401)}.get(verdict)


# Each method's settings, and how to make right and wrong headers for a body.
METHODS = {
    "hmac": (
        {"HMAC_SECRETS": ["old", "new"]},
        lambda body: signed(body, "new"),
        lambda body: signed(body, "neW"),
    ),
    "certificate": (CERTIFICATE, certified, lambda body: certified(body, OTHER_KEY)),
    "basic": (
        {"BASIC_AUTH": ["a:b", "hook:pä:ss"]},
        lambda body: basic("hook:pä:ss"),
        lambda body: basic("hook:b"),
    ),
    "bearer": (
        {"BEARER_TOKENS": ["one", "two"]},
        lambda body: {"Authorization": "bearer two"},
        lambda body: {"Authorization": "Bearer twö"},
    ),
    "headers": (
        {"SECRET_HEADERS": {"X-One": "1", "x-two": ["2", "II"]}},
        lambda body: {"X-One": "1", "X-Two": "II"},
        lambda body: {"X-One": "1", "X-Two": "1"},
    ),
    "authenticator": (
        {"AUTHENTICATORS": [f"{__name__}.own_check"]},
        lambda body: {"X-Verdict": "yes"},
        lambda body: {"X-Verdict": "truthy"},
    ),
}


def answer(response):
    return response.status_code, response.json().get("code")


@pytest.mark.parametrize("method", METHODS)
class TestEveryMethod:
    def test_right_credentials_are_let_in(self, configure, connect, method):
        configure(hmac=False, **METHODS[method][0])
        spy, body = connect(), body_of()
        assert post(body, METHODS[method][1](body)).status_code == 200
        assert len(spy.calls) == 1

    def test_wrong_or_missing_credentials_are_logged_and_never_run(
        self, configure, connect, method
    ):
        configure(hmac=False, **METHODS[method][0])
        spy, body = connect("event_received"), body_of()
        for headers in (METHODS[method][2](body), {}):
            response = post(body, headers)
            row = Delivery.objects.latest("pk")
            assert (response.status_code, row.status, row.response_status) == (401, "rejected", 401)
            assert response.json() == {"code": row.reason, "detail": row.detail}
            assert (row.retry(), row.replay()) == (False, False)
        assert spy.calls == []

    def test_another_stack_is_403(self, configure, method):
        configure(hmac=False, **{**METHODS[method][0], "STACK_API_KEYS": [STACK]})
        for body in (body_of(api_key="blt_of_a_stranger"), b'{"module": "a", "event": "b"}'):
            assert answer(post(body, METHODS[method][1](body))) == (403, "stack_not_allowed")

    def test_endpoints_share_no_credentials(self, configure, method):
        own = {**NOWHERE, "SECRET_HEADERS": {"X-Shop": "s"}}
        configure(hmac=False, **METHODS[method][0], ENDPOINTS={"shop": own})
        body = body_of()
        assert post(body, METHODS[method][1](body), f"{URL}shop/").status_code == 401
        assert post(body, {"X-Shop": "s"}).status_code == 401
        assert post(body, {"X-Shop": "s"}, f"{URL}shop/").status_code == 200


@pytest.mark.parametrize(
    ("method", "secrets"), [("hmac", 2), ("basic", 2), ("bearer", 2), ("headers", 3)]
)
def test_every_secret_is_compared_in_constant_time(configure, monkeypatch, method, secrets):
    configure(hmac=False, **METHODS[method][0])
    compare, compared, body = hmac.compare_digest, [], body_of()
    monkeypatch.setattr(hmac, "compare_digest", lambda a, b: compared.append(b) or compare(a, b))
    first_secret = {
        "hmac": signed(body, "old"),
        "basic": basic("a:b"),
        "bearer": {"Authorization": "Bearer one"},
        "headers": {"X-One": "1", "X-Two": "2"},
    }
    for headers in (first_secret[method], METHODS[method][1](body)):
        compared.clear()
        assert post(body, headers).status_code == 200
        assert len(set(compared)) == secrets


@pytest.mark.parametrize(
    ("method", "wrong", "missing"),
    [
        ("basic", 'Basic realm="webhooks"', 'Basic realm="webhooks"'),
        ("bearer", 'Bearer error="invalid_token"', "Bearer"),
    ],
)
def test_a_refused_login_is_challenged(configure, method, wrong, missing):
    configure(hmac=False, **METHODS[method][0])
    body = body_of()
    assert post(body, METHODS[method][2](body))["WWW-Authenticate"] == wrong
    assert post(body, {})["WWW-Authenticate"] == missing


def test_every_configured_check_must_pass_but_one_of_each_pair_is_enough(configure):
    pairs = {**CERTIFICATE, "BASIC_AUTH": ["a:b"], "BEARER_TOKENS": ["t"]}
    configure(**pairs, SECRET_HEADERS={"X-One": "1"})
    body = body_of()
    for signature in (signed(body), certified(body), {**signed(b""), **certified(body)}):
        for login in (basic("a:b"), {"Authorization": "Bearer t"}):
            assert post(body, {**signature, **login, "X-One": "1"}).status_code == 200
            assert answer(post(body, {**signature, **login})) == (401, "missing_header")
            assert answer(post(body, {**login, "X-One": "1"})) == (401, "missing_signature")
        assert answer(post(body, {**signature, "X-One": "1"})) == (401, "missing_credentials")


def test_allowing_the_unauthenticated_switches_no_check_off(configure):
    configure(hmac=False, ALLOW_UNAUTHENTICATED=True)
    assert post(body_of(), {}).status_code == 200
    configure(ALLOW_UNAUTHENTICATED=True)
    assert post(body_of(), {}).status_code == 401


def test_one_of_several_signatures_is_enough(configure):
    configure(**CERTIFICATE)
    body = body_of()
    time_and_wrong, right = signed(body, "retired")[HMAC_HEADER], signed(body)[HMAC_HEADER]
    both = f"{right}, {time_and_wrong.split(',')[1]}"
    assert post(body, {HMAC_HEADER: both}).status_code == 200
    both = f"{certified(body, OTHER_KEY)[HEADER]},v1=!,{certified(body)[HEADER]}"
    assert post(body, {HEADER: both}).status_code == 200


@pytest.mark.parametrize(("age", "status"), [(3500, 200), (-3500, 200), (3700, 401), (-3700, 401)])
def test_a_signed_time_must_be_recent(configure, age, status):
    configure(**CERTIFICATE)
    time = (datetime.now(UTC) - timedelta(seconds=age)).isoformat()
    body = body_of({**build_payload("entry_published"), "triggered_at": time})
    for headers in (signed(body, age=age), certified(body)):
        assert answer(post(body, headers)) == (status, "stale_signature" if status == 401 else None)


def test_a_certificate_signature_needs_a_signed_time(configure):
    configure(**CERTIFICATE)
    body = body_of({"module": "entry", "event": "delete", "api_key": STACK})
    assert answer(post(body, certified(body))) == (401, "missing_signed_time")


def test_the_wrong_signing_method_is_named(configure):
    body = body_of()
    detail = post(body, certified(body)).json()["detail"]
    assert "signed with the certificate, but this endpoint expects HMAC" in detail
    configure(hmac=False, **CERTIFICATE)
    assert (
        "signed with HMAC, but this endpoint expects the certificate" in post(body).json()["detail"]
    )


@pytest.mark.parametrize(
    "headers", [{HEADER: "ab" * 20}, {HMAC_HEADER: "v1=ab"}, {HMAC_HEADER: "t=1,t=2,v1=ab"}]
)
def test_a_malformed_signature_is_named(configure, headers):
    configure(**CERTIFICATE)
    assert answer(post(body_of(), headers)) == (401, "malformed_signature")


@given(position=st.integers(0, 10_000), change=st.integers(1, 255))
def test_any_one_changed_byte_fails_a_signature(configure, position, change):
    configure(**CERTIFICATE)
    body = body_of()
    changed = bytearray(body)
    changed[position % len(body)] ^= change
    for headers in (signed(body), certified(body)):
        assert answer(post(bytes(changed), headers)) == (401, "bad_signature")


def test_a_changed_time_fails_the_hmac_signature():
    body = body_of()
    old = signed(body, age=9000)[HMAC_HEADER].split(",")[1]
    assert answer(post(body, {HMAC_HEADER: f"t={int(time.time())},{old}"})) == (
        401,
        "bad_signature",
    )


@pytest.mark.needs(service="openssl")
@pytest.mark.parametrize("salt", [0, 32, 222])
@pytest.mark.parametrize("form", ["-RSAPublicKey_out", "-pubout"])
def test_signatures_made_by_openssl_are_accepted(configure, tmp_path, salt, form):
    def openssl(*arguments, data=b""):
        run = subprocess.run(["openssl", *arguments], input=data, capture_output=True, check=True)
        return run.stdout

    key, body, now = tmp_path / "key.pem", body_of(), int(time.time())
    plain = (serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    key.write_bytes(KEY.private_bytes(serialization.Encoding.PEM, *plain))
    configure(**{**CERTIFICATE, "PUBLIC_KEYS": [openssl("rsa", "-in", key, form).decode()]})
    pss = ["-sigopt", "rsa_padding_mode:pss", "-sigopt", f"rsa_pss_saltlen:{salt}"]
    signature = b64encode(openssl("dgst", "-sha256", *pss, "-sign", key, data=body)).decode()
    assert post(body, {HEADER: f"v1={signature}"}).status_code == 200
    mac = openssl("dgst", "-sha256", "-binary", "-hmac", HMAC_SECRET, data=b"%d.%b" % (now, body))
    assert post(body, {HMAC_HEADER: f"t={now},v1={mac.hex()}"}).status_code == 200


def test_an_authenticator_fails_closed(configure):
    configure(hmac=False, **METHODS["authenticator"][0])
    refused = post(body_of(), {"X-Verdict": "refuse", "Authorization": "Bearer expired"})
    assert answer(refused) == (401, "authenticator_refused")
    assert refused["WWW-Authenticate"] == 'Bearer error="invalid_token"'
    assert answer(post(body_of(), {"X-Verdict": "crash"})) == (503, "unavailable")


@pytest.mark.parametrize(
    ("peer", "forwarded", "status"),
    [
        ("203.0.113.7", "", 200),
        ("::ffff:203.0.113.7", "", 200),
        ("198.51.100.1", "", 403),
        ("198.51.100.1", "203.0.113.7", 403),
        ("192.0.2.1", "203.0.113.7", 200),
        ("192.0.2.1", "198.51.100.1, 203.0.113.7:443, 192.0.2.2", 200),
        ("192.0.2.1", "203.0.113.7, 198.51.100.1", 403),
        ("192.0.2.1", "203.0.113.7, unknown", 403),
        ("192.0.2.1", "[2001:db8::1]:443", 200),
        ("192.0.2.1", "", 403),
        ("", "203.0.113.7", 200),
        ("", "", 403),
    ],
)
def test_forwarded_addresses_count_only_through_trusted_proxies(configure, peer, forwarded, status):
    """The addresses are only labels on a request made in this process."""
    configure(
        ALLOWED_IPS=["203.0.113.0/24", "2001:db8::/32"],
        TRUSTED_PROXIES=["192.0.2.0/24", "127.0.0.1"],
    )
    assert post(body_of(), REMOTE_ADDR=peer, HTTP_X_FORWARDED_FOR=forwarded).status_code == status
