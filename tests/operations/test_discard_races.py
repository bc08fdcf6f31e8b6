"""A discard beside work that is under way in another thread."""

import threading
import time

import pytest
from django.db import connections

from cs_webhooks.processing.dispatch.dispatcher import Dispatcher
from cs_webhooks.processing.storage import bursts
from tests.support.databases import needs_a_server
from tests.support.running import command, fresh, wait_for, work
from tests.support.sending import send


@pytest.mark.django_db(transaction=True)
def test_a_delivery_that_joins_a_burst_is_not_discarded_with_it(
    configure, connect, advance, monkeypatch
):
    needs_a_server()
    configure(RUNNER="worker")
    spy = connect("burst_settled", quiet=60)
    dropped = send(uid="dropped")
    work()
    joined, join = threading.Event(), bursts.join

    def join_slowly(*arguments):
        join(*arguments)
        joined.set()
        time.sleep(0.5)

    def operator():
        joined.wait(10)
        command("discard", dropped.pk, "--no-input")
        connections.close_all()

    monkeypatch.setattr(bursts, "join", join_slowly)
    kept, thread = send(uid="kept"), threading.Thread(target=operator)
    thread.start()
    work()
    thread.join()
    advance(61)
    work()
    seen = [event.uid for call in spy.calls for event in call["events"]]
    assert (seen, fresh(kept).status) == (["kept"], "succeeded")


@pytest.mark.django_db(transaction=True)
@pytest.mark.slow
def test_discarding_a_hung_delivery_frees_its_resource_in_that_process(configure, connect):
    configure(RUNNER="worker")
    seen, unhang = [], threading.Event()

    def receive(event, **kwargs):
        seen.append(event.version)
        unhang.wait(60 * (event.version == 1))

    connect(function=receive)
    hung, worker = send(version=1), Dispatcher("worker", 4, 0.1)
    worker.start()
    try:
        wait_for(lambda: seen)
        command("discard", hung.pk, "--no-input")
        send(version=2)
        wait_for(lambda: seen == [1, 2], 5)
    finally:
        unhang.set()
        worker.stop()
        worker.join(10)
