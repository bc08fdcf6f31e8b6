"""When every waiting call has failed as a probe, the service or the entries may be at fault."""

from contextlib import suppress
from io import StringIO

import pytest
from django.core.management import CommandError

from cs_webhooks.testing import advance
from tests.admin.pages import RECEIVERS, buttons, text
from tests.support.running import command, statuses
from tests.support.sending import send

pytestmark = pytest.mark.django_db

HINT = "may be at fault"


class Index:
    """A receiver that fails for each entry's first version, but for its next `answers` calls."""

    def __init__(self):
        self.answers, self.tried = 0, []

    def __call__(self, event, **kwargs):
        self.tried.append((event.uid, event.version))
        if self.answers:
            self.answers -= 1
        elif event.version == 1:
            raise ValueError("refused")


@pytest.fixture(autouse=True)
def _outages(configure):
    configure(OUTAGE_AFTER=5, RETRY_DELAYS=[600, 600])


@pytest.fixture
def alerts(connect):
    return connect("receiver_down receiver_recovered delivery_failed")


def go_down(connect, entries=5, **options):
    index = connect(function=Index(), dispatch_uid="index", **options)
    for number in range(entries):
        send(uid=f"e{number}", version=1)
    index.tried.clear()
    return index


def probe_all(index, entries=5):
    advance(60 * entries)
    assert len(set(index.tried)) == entries


def read_status():
    out = StringIO()
    with suppress(CommandError):
        command("status", stdout=out, stderr=out)
    return " ".join(out.getvalue().split())


@pytest.mark.slow
def test_a_service_that_answers_once_is_down_again_and_no_call_fails(connect, alerts):
    index = go_down(connect, entries=20)
    probe_all(index, entries=20)
    index.answers = 1
    advance(1800)
    assert sorted(statuses()) == ["pending"] * 19 + ["succeeded"]
    signals = [call["signal"].name for call in alerts.calls]
    assert signals == ["receiver_down", "receiver_recovered", "receiver_down"]
    index.answers = 19
    advance(61)
    assert statuses() == ["succeeded"] * 20


def test_the_status_says_that_the_entries_may_be_at_fault(connect):
    index = go_down(connect)
    advance(6)
    assert HINT not in read_status()
    probe_all(index)
    assert HINT in read_status()
    assert "discard" in read_status().lower()


def test_the_receivers_page_says_that_the_entries_may_be_at_fault(connect, client, member):
    client.force_login(member())
    index = go_down(connect)
    advance(6)
    assert HINT not in text(client.get(RECEIVERS))
    probe_all(index)
    page = client.get(RECEIVERS)
    assert HINT in text(page)
    assert any("Discard" in label for label in buttons(page))


def test_a_correction_that_waits_behind_its_bad_version_leaves_the_hint(connect):
    probe_all(go_down(connect))
    assert send(uid="e0", version=2).reason == "waiting"
    assert HINT in read_status()


def test_with_latest_only_a_correction_is_the_next_probe(connect):
    index = go_down(connect, latest_only=True)
    probe_all(index)
    index.tried.clear()
    correction = send(uid="e2", version=2)
    advance(61)
    assert index.tried[0] == ("e2", 2)
    assert correction.calls.get().state == "succeeded"
