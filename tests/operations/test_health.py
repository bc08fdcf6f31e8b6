import json
from io import StringIO

import pytest
from django.core.management import CommandError
from prometheus_client import CollectorRegistry

from cs_webhooks.metrics import WebhookCollector
from tests.settings import HMAC_SECRET
from tests.support.contentstack import TOKEN
from tests.support.running import command
from tests.support.sending import STACK, body_of, post, send

pytestmark = pytest.mark.django_db


def test_status_lists_endpoints_receivers_and_counts(connect):
    connect(dispatch_uid="purge", environment="live")
    send(environment="live")
    report, plain = json.loads(command("status", "--json")), command("status")
    assert report["receivers"] == [
        {"signal": "entry_published", "name": "purge", "filters": {"environment": ["live"]}}
    ]
    assert (report["counts"]["succeeded"], report["oldest_due_seconds"], report["ok"]) == (
        1,
        None,
        True,
    )
    assert report["endpoints"][0]["checks"] == ["HMAC_SECRETS"]
    assert report["endpoints"][0]["last_heard"]
    for words in ("default: checks HMAC_SECRETS", "purge environment=['live']", "1 succeeded"):
        assert words in plain
    assert HMAC_SECRET not in plain + str(report)


@pytest.mark.parametrize(
    ("name", "what"), [("entry_published", "delivery"), ("burst_settled", "burst")]
)
def test_overdue_work_fails_the_command(connect, advance, name, what):
    connect(name, errors=[ValueError()])
    send()
    advance(65)
    command("status")
    advance(65)
    out = StringIO()
    with pytest.raises(CommandError, match=f"A {what} has been due"):
        command("status", "--json", stdout=out)
    assert json.loads(out.getvalue())["ok"] is False
    assert "Oldest due" in command("status", "--max-overdue=5m")


def test_silence_fails_the_command_and_strangers_do_not_break_it(advance):
    with pytest.raises(CommandError, match="no request yet"):
        command("status", "--max-silence=2h")
    send()
    command("status", "--max-silence=2h")
    advance(7300)
    post(body_of(), {})
    with pytest.raises(CommandError, match=r"no request for 73\d\d s"):
        command("status", "--max-silence=2h")


def test_a_request_from_a_clock_that_was_ahead_does_not_hide_silence(advance):
    send(uid="now")
    advance(86400)
    send(uid="ahead")
    advance(7300 - 86400)
    with pytest.raises(CommandError, match=r"no request for 73\d\d s"):
        command("status", "--max-silence=2h")


def test_a_misconfigured_endpoint_fails_the_command(configure):
    configure(HMAC_SECRETS=[""])
    with pytest.raises(CommandError, match="refuses everything"):
        command("status")


@pytest.mark.parametrize(
    ("state", "words"),
    [({"disabled": True}, "disabled"), ({"unhealthy": {"state": True}}, "unhealthy")],
)
def test_remote_status_reports_the_webhooks_state(configure, contentstack, state, words):
    api = {"WEBHOOK_UID": "hook1", "MANAGEMENT_TOKEN": TOKEN, "STACK_API_KEYS": [STACK]}
    configure(**api, MANAGEMENT_API_URL=contentstack.url)
    assert "Site is enabled" in command("status", "--remote")
    contentstack.webhook.update(state)
    command("status")
    with pytest.raises(CommandError, match=words):
        command("status", "--remote")


def test_remote_status_names_the_settings_it_lacks():
    with pytest.raises(CommandError, match="needs WEBHOOK_UID and MANAGEMENT_TOKEN"):
        command("status", "--remote")


def test_the_collector_gives_the_same_figures(connect, advance, django_assert_num_queries):
    registry = CollectorRegistry(auto_describe=True)
    with django_assert_num_queries(0):
        registry.register(WebhookCollector())
    connect(errors=[ValueError()])
    row = send()
    advance(160)

    def value(name, **labels):
        return registry.get_sample_value(f"cs_webhooks_{name}", labels)

    assert (value("deliveries", status="retrying"), value("deliveries", status="failed")) == (1, 0)
    assert value("oldest_due_seconds", kind="delivery") >= 100
    assert value("last_heard_timestamp_seconds", endpoint="default") == row.received_at.timestamp()
    assert value("receivers", signal="entry_published") == 1
