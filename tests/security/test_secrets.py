from base64 import b64encode
from urllib.parse import quote

import pytest

from cs_webhooks.conf import get_config
from cs_webhooks.models import Delivery
from tests.settings import NOWHERE
from tests.support.running import command
from tests.support.sending import STACK, URL, body_of, post, signed

pytestmark = pytest.mark.django_db

REAL = "the-real-value"


def everything(caplog):
    return str([list(Delivery.objects.values()), caplog.text, command("export")]).lower()


@pytest.mark.parametrize(
    "values",
    [
        {"SECRET_HEADERS": {"X-Hook": [REAL, ""]}},
        {"SECRET_HEADERS": {"X-Hook": REAL, "not a name": "x"}},
        {"SECRET_HEADERS": {"X-Hook": None}},
        {"SECRET_HEADERS": [("X-Hook", REAL)]},
        {"SECRET_HEADERS": f"X-Hook: {REAL}"},
        {"SECRET_HEADER": {"X-Hook": REAL}},
        {"BEARER_TOKENS": REAL},
        {"BEARER_TOKENS": {REAL}},
        {"BEARER_TOKENS": [REAL.encode()]},
        {"BEARER_TOKENS": [f"\ufeff{REAL}"]},
        {"BEARER_TOKENS": [f'"{REAL}"']},
        {"BEARER_TOKENS": [f"another-value, {REAL}"]},
        {"HMAC_SECRETS": [REAL, None]},
        {"BASIC_AUTH": [f"user:{REAL}", "no colon"]},
        {"DELIVERY_TOKENS": {"live": REAL, "qa": 1.5}},
        {"ENDPOINTS": {"a/b": {"BEARER_TOKENS": [REAL]}}},
        {"ENDPOINTS": {"REGION": {"BEARER_TOKENS": [REAL]}}},
        {"ENDPOINTS": [{"BEARER_TOKENS": [REAL]}]},
    ],
    ids=str,
)
def test_masking_does_not_need_a_valid_setting(configure, caplog, values):
    configure(**values)
    post(body_of(), {"X-Hook": REAL, "User-Agent": "curl"})
    assert REAL not in everything(caplog)
    assert Delivery.objects.get().headers["User-Agent"] == "curl"


@pytest.mark.parametrize("secret", [REAL, "zq7", "real+value=x", "réal-value"])
@pytest.mark.parametrize("url", ["{}/", "{}", "?{}=1", "?a=1&{}=1"])
def test_a_secret_is_masked_anywhere_in_the_url(configure, caplog, secret, url):
    configure(BEARER_TOKENS=[secret])
    url = URL + url.format(quote(secret))
    post(body_of(), {"Referer": f"https://example.com{url}"}, url, RAW_URI=url)
    assert Delivery.objects.count() == 1
    assert secret not in everything(caplog)
    assert quote(secret).lower() not in everything(caplog)


def test_a_secret_is_masked_as_a_headers_name(configure, caplog):
    configure(BEARER_TOKENS=[REAL])
    post(body_of(), {REAL: "X-Hook"})
    assert REAL not in everything(caplog)


def test_what_is_no_secret_is_left_alone(configure):
    configure(BASIC_AUTH=["contentstack:a-password"], STACK_API_KEYS=[STACK], REGION="eu")
    post(body_of(), {"X-Stack": STACK, "X-Region": "eu"}, f"{URL}?page=1")
    row = Delivery.objects.get()
    assert (row.headers["X-Stack"], row.headers["X-Region"]) == (STACK, "eu")
    assert row.url.endswith(f"{URL}?page=[redacted]")


def basic(pair):
    return {"Authorization": f"Basic {b64encode(pair.encode()).decode()}"}


@pytest.mark.parametrize("spaced", [f"{REAL}\n", f" \t{REAL}\r\n", f"\ufeff{REAL}\r\n"])
def test_space_around_a_secret_does_not_matter(settings, spaced):
    body = body_of()
    for values, headers in [
        ({"HMAC_SECRETS": [spaced], "STACK_API_KEYS": [f"{STACK}\n"]}, signed(body, REAL)),
        ({"BEARER_TOKENS": [spaced]}, {"Authorization": f"Bearer {REAL}"}),
        ({"SECRET_HEADERS": {"X-Hook": spaced}}, {"X-Hook": REAL}),
        ({"BASIC_AUTH": [f"user\n:{spaced}"]}, basic(f"user:{REAL}")),
        # Unlike a header's value, a password can really have space around it.
        ({"BASIC_AUTH": [f"user:{spaced}"]}, basic(f"user:{spaced}")),
    ]:
        tokens = {"MANAGEMENT_TOKEN": spaced, "DELIVERY_TOKENS": {"live": spaced}}
        settings.CS_WEBHOOKS = {**NOWHERE, **tokens, **values}
        assert post(body, headers).status_code == 200
    endpoint = get_config().endpoints["default"]
    assert (endpoint.management_token, endpoint.delivery_tokens) == (REAL, {"live": REAL})
