"""With no `timeout`, a call that hangs keeps its thread, and the work goes on around it."""

from contextlib import contextmanager

import pytest

from cs_webhooks.models import Gate, Process
from cs_webhooks.operations import outages
from cs_webhooks.operations.records import Actor
from cs_webhooks.processing.dispatch.dispatcher import Dispatcher
from cs_webhooks.processing.host import peers
from tests.support.running import command, statuses, wait_for
from tests.support.sending import send

pytestmark = pytest.mark.django_db(transaction=True)


@contextmanager
def dispatching(hang, threads):
    dispatcher = Dispatcher("worker", threads, 0.05)
    dispatcher.start()
    try:
        yield
    finally:
        hang.release()
        dispatcher.stop()
        dispatcher.join(10)


@pytest.mark.parametrize("cause", ["time", "Try now"])
def test_the_next_probe_comes_while_one_hangs(connect, hang, advance, cause):
    errors = [ConnectionError()]

    def index(event, **kwargs):
        if errors:
            raise errors.pop()
        hang(event)

    connect(function=index, outage_after=1, dispatch_uid="index")
    send(uid="first")
    send(uid="stuck")
    with dispatching(hang, threads=2):
        advance(5)
        wait_for(lambda: hang.started == ["stuck"], 10)
        if cause == "time":
            advance(5)
        else:
            outages.try_now("index", Actor())
        wait_for(lambda: statuses()[0] == "succeeded", 4)
        assert (hang.ended, Gate.objects.get().down_since) == (["first"], None)


def test_the_thread_of_a_discarded_call_is_reported_until_it_ends(
    connect, configure, hang, monkeypatch
):
    configure(RUNNER="worker", LEASE_SECONDS=1)
    monkeypatch.setattr(peers, "_renewed", {})
    connect(function=hang, dispatch_uid="index")
    row = send(uid="stuck")
    with dispatching(hang, threads=1):
        wait_for(lambda: hang.started)
        command("discard", row.pk, "--no-input")
        lost = wait_for(lambda: Process.objects.get().lost_threads, 10)
        assert lost == [{"receiver": "index", "cause": "discard"}]
        hang.release()
        wait_for(lambda: Process.objects.get().lost_threads == [], 10)
    assert statuses() == ["discarded"]
