import threading

import pytest
from django.core.management import CommandError
from django.db import connection, connections

from cs_webhooks.exceptions import DoNotRetry
from cs_webhooks.models import Attempt, Burst, Delivery, Status
from cs_webhooks.operations import prune
from cs_webhooks.processing.storage.job_writer import JobWriter
from cs_webhooks.testing.factories import AttemptFactory, DeliveryFactory
from tests.support.running import ago, command, fresh, statuses, work
from tests.support.sending import body_of, send

pytestmark = pytest.mark.django_db


def test_only_finished_deliveries_go_and_failed_ones_only_when_asked(monkeypatch):
    monkeypatch.setattr(prune, "_BATCH_SIZE", 2)
    for status in Status.values:
        AttemptFactory(delivery__status=status, delivery__received_at=ago(days=91))
    assert command("prune", "--dry-run") == "Would delete: 6\n"
    assert len(statuses()) == 10
    assert command("prune") == "Deleted: 6\n"
    assert statuses() == ["pending", "processing", "retrying", "failed"]
    command("prune", "--include-failed", "--days=0")
    assert (statuses(), Attempt.objects.count()) == (["pending", "processing", "retrying"], 3)


def test_the_age_comes_from_the_setting_or_the_flag_and_is_7_days_for_rejections(configure):
    configure(RETENTION_DAYS=30)
    for status, days in [("succeeded", 31), ("succeeded", 29), ("rejected", 8), ("rejected", 6)]:
        DeliveryFactory(status=status, received_at=ago(days=days))
    command("prune")
    assert statuses() == ["succeeded", "rejected"]
    command("prune", "--days=10")
    assert statuses() == ["rejected"]
    with pytest.raises(CommandError, match="--days"):
        command("prune", "--days=-1")


def test_a_duplicate_outlives_its_original():
    original, copy = send(), send()
    Delivery.objects.filter(pk=original.pk).update(received_at=ago(days=91))
    command("prune")
    assert (statuses(), fresh(copy).duplicate_of) == (["duplicate"], None)


def test_a_failure_stays_superseded_when_the_later_delivery_is_pruned():
    failed = DeliveryFactory(uid="a", status="failed", received_at=ago(days=100))
    DeliveryFactory(uid="a", event_type="entry_unpublished", received_at=ago(days=99))
    command("prune")
    assert (statuses(), fresh(failed).is_superseded) == (["failed"], True)


def test_a_burst_keeps_its_deliveries_until_it_has_run(connect):
    connect("burst_settled", quiet=0)
    send()
    Delivery.objects.update(status="failed")
    assert command("prune", "--days=0", "--include-failed") == "Deleted: 0\n"
    work()
    command("prune", "--days=0", "--include-failed")
    assert (statuses(), Burst.objects.count(), Attempt.objects.count()) == ([], 0, 0)


@pytest.mark.parametrize(
    ("failed", "later"),
    [("entry_published", "entry_unpublished"), ("entry_deleted", "entry_created")],
)
def test_a_resent_failure_does_not_run_once_what_undid_it_is_pruned(connect, failed, later):
    spy, same_request = connect(failed, errors=[DoNotRetry()]), {"X-Contentstack-Request-ID": "a"}
    send(failed, same_request), send(later)
    assert command("prune", "--days=0") == "Deleted: 1\n"
    assert (send(failed, same_request).status, len(spy.calls)) == ("duplicate", 1)


@pytest.mark.django_db(transaction=True)
def test_pruning_beside_a_duplicate_that_is_being_ruled_on(configure, monkeypatch):
    if connection.vendor == "sqlite":
        pytest.skip("SQLite has one writer at a time.")
    body, outputs = body_of(), []
    send(body)
    configure(RUNNER="worker")
    copy, close = send(body), JobWriter.close

    def prune_elsewhere():
        outputs.append(command("prune", "--days=0"))
        connections.close_all()

    def close_while_pruning(*arguments, **values):
        if arguments[2]["status"] == "duplicate":
            pruning.start()
            pruning.join(0.5)
        close(*arguments, **values)

    pruning = threading.Thread(target=prune_elsewhere)
    monkeypatch.setattr(JobWriter, "close", close_while_pruning)
    work()
    pruning.join()
    assert (outputs, statuses()) == (["Deleted: 1\n"], ["duplicate"])
    assert fresh(copy).duplicate_of is None
