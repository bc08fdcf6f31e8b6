"""An operator's act does what the page says, and the page warns of what it would cost."""

import pytest

from cs_webhooks.exceptions import DoNotRetry
from cs_webhooks.models import AuditRecord, Receiver
from tests.operations.rows import process
from tests.support.running import statuses
from tests.support.sending import send

from .pages import RECEIVERS, act, buttons, confirm, details, press, text

pytestmark = pytest.mark.django_db

NOTICES = ["delivery_failed", "receiver_down", "receiver_recovered"]


def post_name(client, button, name):
    return text(client.post(f"{RECEIVERS}{button}/", {"name": name}, follow=True))


def test_discard_warns_of_the_calls_that_latest_only_skipped_for_it(admin, connect):
    index = connect(errors=[ValueError()] * 3, latest_only=True, dispatch_uid="shop.index")
    connect(errors=[DoNotRetry()] * 3, dispatch_uid="shop.mail")
    latest = [send(version=version) for version in (1, 2, 3)][-1]
    warning = "latest_only skipped 2 earlier calls"
    page = details(admin, latest)
    assert warning not in text(press(admin, page, "Discard", receiver="shop.mail"))
    assert warning in text(press(admin, page, "Discard", receiver="shop.index"))
    question = act(admin, "discard", [latest])
    assert warning in text(question)
    confirm(admin, question)
    assert len(index.calls) == 3


def test_resume_says_when_nothing_was_paused(admin, connect):
    connect(dispatch_uid="shop.index")
    page = post_name(admin, "resume", "shop.index")
    assert "shop.index was not paused" in page
    assert "is resumed" not in page
    assert not AuditRecord.objects.exists()


def test_a_second_pause_says_that_the_receiver_was_paused_already(admin, connect):
    connect(dispatch_uid="shop.index")
    post_name(admin, "pause", "shop.index")
    assert "shop.index was paused already" in post_name(admin, "pause", "shop.index")


@pytest.mark.parametrize("signal", NOTICES)
def test_a_receiver_of_notices_cannot_be_paused(admin, connect, signal):
    connect(signal, dispatch_uid="shop.alert")
    assert "Pause" not in buttons(admin.get(RECEIVERS))
    assert "shop.alert cannot be paused" in post_name(admin, "pause", "shop.alert")
    assert not Receiver.objects.exists()


@pytest.mark.parametrize("signal", NOTICES)
def test_another_processs_receiver_of_notices_cannot_be_paused(admin, signal):
    worker = process(names=["shop.alert"])
    worker.receivers[0]["signal"] = signal
    worker.save()
    assert "shop.alert cannot be paused" in post_name(admin, "pause", "shop.alert")
    assert not Receiver.objects.exists()


def test_a_delete_that_a_later_publish_has_undone_gets_the_warning(admin, connect):
    remove = connect("entry_deleted", errors=[DoNotRetry()])
    delete = send("entry_deleted")
    send()
    page = details(admin, delete)
    assert "A later delivery has superseded this one" in text(page)
    for question in (press(admin, page, "Retry"), act(admin, "retry", [delete])):
        assert "an old delete can remove what has been restored" in text(question)
    assert (len(remove.calls), statuses()[0]) == (1, "failed")
