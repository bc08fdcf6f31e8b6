"""Retrying a delivery retries its whole burst."""

import pytest

from cs_webhooks.exceptions import DoNotRetry
from tests.support.running import command, statuses, work
from tests.support.sending import send

pytestmark = pytest.mark.django_db

SKIPPING_SUPERSEDED = ("retry", "--status", "failed", "--skip-superseded")


@pytest.fixture
def settle(configure, advance):
    """A function that runs the deliveries that have been sent, and then their bursts."""
    configure(RUNNER="worker")

    def settle():
        work()
        advance(31)
        work()

    return settle


@pytest.mark.parametrize("arguments", [(), ("--receiver", "index"), ("--replay",)])
def test_a_superseded_delete_does_not_run_with_the_rest_of_its_burst(connect, settle, arguments):
    index = connect("burst_settled", errors=[DoNotRetry()], dispatch_uid="index")
    delete = send("entry_deleted", uid="restored")
    send(uid="other")
    settle()
    send(uid="restored")
    settle()

    assert "superseded: 2" in command(*SKIPPING_SUPERSEDED, *arguments)
    settle()
    assert (statuses(), len(index.calls)) == (["failed", "failed", "succeeded"], 2)

    command("discard", delete.pk, "--no-input")
    command(*SKIPPING_SUPERSEDED)
    settle()
    assert [event.uid for event in index.calls[-1]["events"]] == ["other"]


def test_bursts_that_will_run_in_order_are_not_left_out(connect, settle):
    connect("burst_settled", errors=[DoNotRetry(), DoNotRetry()])
    send("entry_deleted", uid="restored")
    send(uid="other")
    settle()
    send(uid="restored")
    settle()
    command(*SKIPPING_SUPERSEDED)
    settle()
    assert statuses() == ["succeeded"] * 3


def test_a_failed_burst_can_be_retried_while_another_receiver_is_paused(connect, settle):
    paused = connect(dispatch_uid="paused")
    rebuild = connect("burst_settled", errors=[DoNotRetry()])
    command("pause", "paused")
    row = send()
    settle()
    command("retry", row.pk)
    settle()
    assert (len(paused.calls), len(rebuild.calls)) == (0, 2)
    command("resume", "paused")
    work()
    assert statuses() == ["succeeded"]
