import pytest
from django.test import RequestFactory

from cs_webhooks.views import WebhookView
from tests.support.running import statuses
from tests.support.sending import URL, body_of, signed

pytestmark = pytest.mark.django_db(transaction=True)


@pytest.fixture(params=["by its setting", "on Lambda"], autouse=True)
def _before_response(request, configure, monkeypatch):
    if request.param == "on Lambda":
        monkeypatch.setenv("AWS_LAMBDA_FUNCTION_NAME", "site")
    else:
        configure(RUNNER="before_response")


def answer(body, headers=None):
    """From the view alone, so that nothing closes the response."""
    request = RequestFactory().generic("POST", URL, body, headers=headers or signed(body))
    return WebhookView.as_view()(request).status_code


def test_it_answers_200_after_its_receivers_whatever_they_did(connect):
    connect(errors=[SystemExit()])
    assert (answer(body_of()), statuses()) == (200, ["retrying"])


def test_the_next_webhook_runs_due_retries_and_bursts(connect, advance):
    connect(errors=[ValueError()])
    bursts = connect("burst_settled", types="entry_published")
    answer(body_of())
    advance(61)
    answer(body_of("asset_published"))
    assert (statuses(), len(bursts.calls)) == (["succeeded", "unhandled"], 1)


def test_a_rejection_is_signalled_before_the_answer(connect):
    spy = connect("delivery_rejected")
    assert (answer(body_of(), {"X": "unsigned"}), len(spy.calls)) == (401, 1)
