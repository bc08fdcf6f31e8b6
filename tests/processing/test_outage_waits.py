"""An outage and its end neither cut a call's wait short nor leave a call waiting."""

import pytest

from cs_webhooks import signals
from cs_webhooks.exceptions import RetryAfter
from cs_webhooks.models import Call, Pause
from cs_webhooks.processing.dispatch.backlog import Backlog
from cs_webhooks.processing.host.context import RunContext
from cs_webhooks.processing.queues import outages
from cs_webhooks.testing import advance
from tests.support.running import command, fresh, statuses
from tests.support.sending import send

from .test_outages import Index

pytestmark = pytest.mark.django_db


@pytest.fixture
def index(configure, connect):
    configure(OUTAGE_AFTER=2, RETRY_DELAYS=[1000, 1000])
    return connect(function=Index(), dispatch_uid="index")


def test_a_late_release_does_not_end_the_wait_for_a_retry(index):
    """Another process runs a call between a poll's reading of it and the claim."""
    send(uid="a")
    send(uid="b")
    index.error = RetryAfter(600)
    outages.record_success("index")
    index.tried.clear()
    backlog = Backlog(RunContext())
    [turn] = backlog.poll()
    advance(0)
    list(backlog.run(turn))
    advance(599)
    assert index.tried == ["a", "b"]


def test_recovery_reaches_a_retrying_call_whose_delivery_is_still_running(index, connect):
    def slow(event, **kwargs):
        if event.uid == "b" and index.error:
            index.error = None
            advance(6)

    connect(function=slow)
    send(uid="a")
    send(uid="b")
    advance(6)
    assert statuses() == ["succeeded"] * 2


def test_a_receiver_that_is_removed_while_down_keeps_its_retry_delays(index):
    for uid in "abc":
        send(uid=uid)
    signals.entry_published.disconnect(dispatch_uid="index")
    advance(900)
    assert statuses() == ["retrying"] * 3
    advance(1200)
    assert statuses() == ["failed"] * 3


def test_an_outage_covers_the_receivers_connections_that_lack_the_option(connect):
    index = Index()
    connect("entry_published", index, dispatch_uid="index", outage_after=2)
    connect("entry_unpublished", index, dispatch_uid="index")
    send(uid="a")
    send(uid="b")
    unpublish = send("entry_unpublished", uid="c")
    advance(600)
    assert (unpublish.reason, Call.objects.get(delivery=unpublish).tries) == ("receiver_down", 0)
    index.error = None
    advance(61)
    assert statuses() == ["succeeded"] * 3


def test_another_function_of_the_same_name_keeps_its_retry_delays(connect):
    connect("entry_published", Index(), outage_after=1)
    other = connect("entry_unpublished", Index(), retry_delays=[1000])
    send(uid="a")
    send("entry_unpublished", uid="b")
    advance(900)
    assert (other.tried, statuses()) == (["b"], ["pending", "retrying"])


def test_deliveries_join_a_burst_when_its_receiver_is_resumed_during_an_outage(connect):
    connect("burst_settled", errors=[RetryAfter(9000)], dispatch_uid="build", outage_after=1)
    send(uid="a")
    advance(31)
    command("pause", "build")
    rows = [send(uid=uid) for uid in "bcd"]
    # A resume would also make the probe due.
    Pause.objects.all().delete()
    advance(0)
    assert [fresh(row).reason for row in rows] == ["in_burst"] * 3
