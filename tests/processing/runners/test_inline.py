import threading

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from cs_webhooks.exceptions import DoNotRetry
from cs_webhooks.models import Delivery
from cs_webhooks.processing.dispatch.backlog import Backlog
from cs_webhooks.processing.host.context import RunContext
from cs_webhooks.processing.runners import inline
from cs_webhooks.testing import deliver
from cs_webhooks.testing.factories import DeliveryFactory
from tests.support.running import fresh, outcomes, statuses, wait_for, work
from tests.support.sending import send

pytestmark = pytest.mark.django_db


def test_the_next_webhook_picks_up_a_bounded_amount_of_due_work(connect, advance):
    connect(errors=[ValueError()])
    retry = send(uid="retry")
    advance(61)
    DeliveryFactory.create_batch(25, status="pending")
    send(uid="next")
    assert (fresh(retry).status, statuses().count("pending")) == ("succeeded", 16)


def test_a_sweep_begins_nothing_once_its_time_is_up(connect, monkeypatch):
    monkeypatch.setattr(inline, "SWEEP_SECONDS", -1)
    connect()
    DeliveryFactory.create_batch(3, status="pending")
    send(uid="next")
    assert statuses() == ["succeeded", "pending", "pending", "succeeded"]


def test_a_sweep_that_reaches_its_bound_leaves_nothing_behind_that_waited_for_it(connect):
    rows = DeliveryFactory.create_batch(inline.SWEEP_COUNT + 5, status="pending")
    last = rows[inline.SWEEP_COUNT - 1]
    unpublished, meanwhile = connect("entry_unpublished"), []

    def unpublish_meanwhile(delivery, event, **kwargs):
        if delivery == last:
            same = {"uid": event.uid, "branch": event.branch, "api_key": event.api_key}
            meanwhile.append(deliver("entry_unpublished", **same).status)

    connect(function=unpublish_meanwhile)
    send(uid="next")
    assert (meanwhile, unpublished.seen("uid")) == (["pending"], [last.uid])


def test_the_next_webhook_takes_over_an_abandoned_delivery(connect, advance):
    connect(errors=[KeyboardInterrupt()])
    with pytest.raises(KeyboardInterrupt):
        send(version=1)
    send(version=2)
    assert statuses() == ["processing", "pending"]
    advance(301)
    send(uid="other")
    assert statuses() == ["succeeded"] * 3
    assert outcomes(Delivery.objects.order_by("pk").first()) == [["crashed"], ["succeeded"]]


def test_an_abandoned_delivery_is_taken_over_although_an_earlier_one_is_to_be_retried(
    connect, advance
):
    spy = connect(errors=[DoNotRetry(), KeyboardInterrupt()])
    first = send(version=1)
    with pytest.raises(KeyboardInterrupt):
        send(version=2)
    first.retry()
    advance(301)
    work()
    assert (statuses(), spy.seen("version")) == (["succeeded"] * 2, [1, 2, 1, 2])


def test_a_request_does_not_retry_its_own_failure(configure, connect):
    configure(RETRY_DELAYS=[0, 0])
    connect(errors=[ValueError()])
    assert send().status == "retrying"


def test_a_sweep_does_not_retry_past_its_bound_what_failed_in_it(configure, connect, monkeypatch):
    configure(RETRY_DELAYS=[0, 0])
    monkeypatch.setattr(inline, "SWEEP_COUNT", 1)
    connect(errors=[ValueError()])
    row = DeliveryFactory(status="pending")
    send("asset_published")
    assert (fresh(row).status, outcomes(row)) == ("retrying", [["failed"]])


@pytest.mark.django_db(transaction=True)
def test_a_long_bulk_run_goes_on_in_the_background(connect):
    spy = connect()
    ids = [row.pk for row in DeliveryFactory.create_batch(30, status="pending")]
    inline.run_many(ids, seconds=0, then_in_a_thread=True)
    wait_for(lambda: statuses() == ["succeeded"] * 30)
    wait_for(lambda: not [each for each in threading.enumerate() if each.name.startswith("cs-")])
    assert len(spy.calls) == 30


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("latest_only", [False, True])
def test_a_worker_spends_a_fixed_number_of_statements_on_a_delivery(connect, latest_only):
    connect(latest_only=latest_only)

    def statements(count):
        DeliveryFactory.create_batch(count, status="pending")
        with CaptureQueriesContext(connection) as queries:
            list(Backlog(RunContext()).drain())
        return sum(query["sql"].split()[0] not in ("BEGIN", "COMMIT", "SET") for query in queries)

    # Only PostgreSQL writes to several tables in one statement. MariaDB tests a claim apart.
    each = {"postgresql": 2, "sqlite": 5, "mysql": 6}[connection.vendor]
    # Once a second it also asks which other processes there are.
    assert (statements(21) - statements(1) + 5) // 20 == each
