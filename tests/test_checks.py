import pytest
from django.core import checks

from cs_webhooks import checks as our_checks
from cs_webhooks.conf import get_config
from tests.settings import NOWHERE
from tests.support.sending import URL, body_of, post, send

# From Django 6.1, the checks ask each database for its features.
pytestmark = pytest.mark.django_db

SECRET = {"HMAC_SECRETS": ["hmac-secret-of-the-tests"]}


def messages(**options):
    return [m for m in checks.run_checks(**options) if m.id.startswith("cs_webhooks")]


@pytest.mark.parametrize(
    ("values", "check", "words"),
    [
        ({}, "E001", "no proof of origin"),
        ({"STACK_API_KEYS": ["blt0000000000000000"]}, "E001", "public"),
        ({"HMAC_SECRETS": [""]}, "E002", "environment variable"),
        ({"HMAC_SECRETS": [None]}, "E002", "environment variable"),
        ({**SECRET, "BASIC_AUTH": ["user:"]}, "E002", "BASIC_AUTH"),
        ({**SECRET, "SECRET_HEADERS": {"X-Key": " "}}, "E002", "SECRET_HEADERS"),
        ({**SECRET, "SECRET_HEADERS": {"X-Key": []}}, "E002", "SECRET_HEADERS"),
        ({**SECRET, "ALLOWED_IP": []}, "E003", "Did you mean 'ALLOWED_IPS'?"),
        ({**SECRET, "basic_auth": []}, "E003", "Did you mean 'BASIC_AUTH'?"),
        ({"HMAC_SECRETS": "hmac-secret-of-the-tests"}, "E004", "must be a list"),
        ({"ALLOW_UNAUTHENTICATED": "False"}, "E004", "True or False"),
        ({**SECRET, "MAX_SIGNATURE_AGE": "60"}, "E004", "a number"),
        ({**SECRET, "PUBLIC_KEYS": ["not a key"]}, "E005", "PEM"),
        ({**SECRET, "REGION": "azure_na"}, "E006", "'azure-na'"),
        ({**SECRET, "ALLOWED_IPS": ["10.0.0.0/33"]}, "E007", "10.0.0.0/33"),
        ({**SECRET, "TRUSTED_PROXIES": ["10.0.0.1/8"]}, "E007", "host bits"),
        ({"VERIFY_CERTIFICATE": True}, "E009", "STACK_API_KEYS"),
        ({**SECRET, "AUTHENTICATORS": ["no.such.thing"]}, "E010", "no.such.thing"),
        ({**SECRET, "BASIC_AUTH": ["hmac-secret-of-the-tests"]}, "E011", "user:password"),
        ({**SECRET, "PUBLIC_KEY_URL": "file:///keys.json"}, "E011", "https://"),
    ],
)
def test_a_misconfigured_endpoint_is_reported_and_refuses(settings, connect, values, check, words):
    spy = connect()
    settings.CS_WEBHOOKS = {**NOWHERE, **values}
    [message] = messages()
    assert (message.id, message.level) == (f"cs_webhooks.{check}", checks.ERROR)
    assert message.hint
    assert words in f"{message.msg} {message.hint}"
    assert "hmac-secret" not in str(message)
    response = post(body_of())
    assert (response.status_code, response.json()["code"], spy.calls) == (503, "misconfigured", [])


@pytest.mark.parametrize(
    ("values", "check"),
    [
        ({"RUNNER": "celeri"}, "E011"),
        ({"RETRY_DELAYS": 60}, "E004"),
        ({"LEASE_SECONDS": 0}, "E011"),
        ({"ENDPOINTS": {"default": SECRET}}, "E011"),
        ({"ENDPOINTS": {"a/b": SECRET}}, "E011"),
        ({"ENDPOINTS": {"shop": "secret"}}, "E004"),
        ({"ENDPOINTS": {"shop": {**SECRET, "RUNNER": "worker"}}}, "E003"),
    ],
)
def test_a_fault_elsewhere_is_reported_and_loses_no_event(db, configure, values, check):
    configure(**values)
    assert [message.id for message in messages()] == [f"cs_webhooks.{check}"]
    assert send().status == "unhandled"


@pytest.mark.parametrize("value", [None, "text"])
def test_the_setting_must_be_a_dict(settings, value):
    settings.CS_WEBHOOKS = value
    assert [message.id for message in messages()] == ["cs_webhooks.E004"]


def test_no_setting_at_all_is_no_proof(settings):
    del settings.CS_WEBHOOKS
    assert [message.id for message in messages()] == ["cs_webhooks.E001"]


@pytest.mark.parametrize("runner", ["celery", "tasks"])
def test_a_runner_needs_its_package(configure, monkeypatch, runner):
    configure(RUNNER=runner)
    assert messages() == []
    monkeypatch.setattr(our_checks, "find_spec", lambda name: None)
    [message] = messages()
    assert message.id == "cs_webhooks.E008"
    assert f"[{runner}]" in message.hint


def test_weak_settings_get_warnings(configure):
    configure(hmac=False, ALLOWED_IPS=["203.0.113.0/24"])
    assert [message.id for message in messages()] == ["cs_webhooks.W001"]
    configure(hmac=False, ALLOW_UNAUTHENTICATED=True)
    assert messages() == []
    assert [m.id for m in messages(include_deployment_checks=True)] == ["cs_webhooks.W002"]


def test_named_endpoints_alone_need_no_default(db, settings):
    settings.CS_WEBHOOKS = {"ENDPOINTS": {"shop": {**NOWHERE, **SECRET}}, "RUNNER": "worker"}
    assert messages() == []
    assert post(body_of()).status_code == 404
    assert send(url=f"{URL}shop/").status == "pending"


@pytest.mark.parametrize(
    ("region", "app", "api"),
    [
        ("na", "app.contentstack.com", "api.contentstack.io"),
        ("gcp-eu", "gcp-eu-app.contentstack.com", "gcp-eu-api.contentstack.com"),
    ],
)
def test_the_region_chooses_the_hosts(settings, region, app, api):
    """Only the URLs are compared. Nothing is fetched."""
    settings.CS_WEBHOOKS = {**SECRET, "REGION": region}
    endpoint = get_config().endpoints["default"]
    assert endpoint.key_url == f"https://{app}/.well-known/public-keys.json"
    assert endpoint.api_url == f"https://{api}"


def test_deploying_with_hmac_needs_the_stacks_key(configure):
    [message] = messages(include_deployment_checks=True)
    assert (message.id, message.level) == ("cs_webhooks.W003", checks.WARNING)
    configure(STACK_API_KEYS=["blt0000000000000000"])
    assert messages(include_deployment_checks=True) == []


@pytest.mark.parametrize(
    ("values", "check", "words"),
    [
        ({"HMAC_SECRETS": ['"hush-hush"\n']}, "W006", "HMAC_SECRETS that is in quotes"),
        ({"HMAC_SECRETS": ["hush-hush,hush-too"]}, "W006", "HMAC_SECRETS that holds a comma"),
        ({"BASIC_AUTH": ["user:'hush-hush'"]}, "W006", "BASIC_AUTH"),
        ({"BEARER_TOKENS": ["\u201chush-hush\u201d"]}, "W006", "BEARER_TOKENS"),
        ({"SECRET_HEADERS": {"X-Hook": "hush,hush"}}, "W006", "SECRET_HEADERS"),
        ({"MANAGEMENT_TOKEN": "'hush-hush'"}, "W006", "MANAGEMENT_TOKEN"),
        ({"DELIVERY_TOKENS": {"live": "'hush-hush'"}}, "W006", "DELIVERY_TOKENS"),
        ({"MASTER_LOCALE": "en_US"}, "W010", "'en-us'"),
        ({"ENDPOINTS": {"hush-hush": {**NOWHERE, "BEARER_TOKENS": ["hush-hush"]}}}, "W012", "name"),
    ],
)
def test_a_doubtful_value_gets_a_warning_that_shows_no_secret(configure, values, check, words):
    configure(**values)
    [message] = messages()
    assert (message.id, message.level) == (f"cs_webhooks.{check}", checks.WARNING)
    assert words in str(message)
    assert "hush" not in str(messages(include_deployment_checks=True))
