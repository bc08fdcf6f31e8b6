"""An alert's receiver that hangs holds up no call, and its alert is sent again."""

import pytest

from cs_webhooks.exceptions import DoNotRetry
from cs_webhooks.models import Notice
from cs_webhooks.processing.storage import notices
from tests.support.running import statuses, wait_for, work
from tests.support.sending import send

pytestmark = pytest.mark.django_db(transaction=True)


@pytest.fixture
def mails(connect, hang, monkeypatch):
    """The names of the alerts that have begun to be sent. All but a recovery's hang."""
    # A test run otherwise sends its alerts in the test's thread.
    monkeypatch.setattr(notices, "allows_threads", lambda: True)
    monkeypatch.setattr(notices, "_PATIENCE_SECONDS", 0.05)
    mails = []

    def mail(signal, **kwargs):
        mails.append(signal.name)
        if signal.name != "receiver_recovered":
            hang.wait_for_the_service()

    connect("delivery_failed receiver_down receiver_recovered", mail)
    with notices.waiting_at_most(0):
        yield mails
    hang.release()
    wait_for(lambda: not notices._senders)


def test_a_hung_alert_is_sent_three_times_and_then_given_up(connect, mails, advance, caplog):
    connect(errors=[DoNotRetry()])
    send(uid="a"), send(uid="b")
    assert statuses() == ["failed", "succeeded"]
    for count in (1, 2, 3):
        wait_for(lambda count=count: len(mails) == count, 10)
        advance(301)
        work()
    wait_for(lambda: not Notice.objects.exists(), 10)
    assert mails == ["delivery_failed"] * 3
    assert "Gave up sending" in caplog.text


def test_a_recovery_does_not_overtake_its_outages_alert(connect, mails, hang, advance):
    connect(errors=[ConnectionError()], outage_after=1)
    send()
    wait_for(lambda: mails)
    advance(6)
    work()
    assert statuses() == ["succeeded"]
    wait_for(lambda: len(notices._senders) == 1)
    assert mails == ["receiver_down"]
    hang.release()
    wait_for(lambda: not Notice.objects.exists(), 10)
    assert mails == ["receiver_down", "receiver_recovered"]


def test_hung_alerts_take_only_so_many_threads_and_the_log_says_so(
    connect, mails, hang, advance, monkeypatch, caplog
):
    monkeypatch.setattr(notices, "_MAX_SENDERS", 2)
    connect(errors=[DoNotRetry()] * 4)
    for uid in "abcd":
        send(uid=uid)
    wait_for(lambda: len(mails) == 2)
    assert (statuses(), Notice.objects.filter(tries=0).count()) == (["failed"] * 4, 2)
    assert caplog.text.count("further alerts wait") == 1
    hang.release()
    wait_for(lambda: not notices._senders)
    advance(6)
    work()
    wait_for(lambda: not Notice.objects.exists(), 10)
    assert len(mails) == 4
