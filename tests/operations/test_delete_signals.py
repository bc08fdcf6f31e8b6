"""Audit packages connect to every model's delete signals, and read the rows that they are given."""

import tracemalloc
from collections import Counter

import pytest
from django.db.models.signals import post_delete, pre_delete

from cs_webhooks.models import Attempt, Burst, Call, Delivery, HandledExecution
from cs_webhooks.signals import entry_published
from cs_webhooks.testing.factories import AttemptFactory, DeliveryFactory
from tests.operations.rows import burst, call
from tests.support.running import ago, command, work
from tests.support.sending import send

pytestmark = pytest.mark.django_db

MEGABYTE = 2**20
REMOVALS = [("prune",), ("erase", "blt1", "--no-input")]


@pytest.fixture(params=[pre_delete, post_delete], ids=["pre_delete", "post_delete"])
def audited(request):
    """How many rows of each model a receiver has been given, and has read in full."""
    seen = Counter()

    def audit(sender, instance, **kwargs):
        str(instance)
        for field in sender._meta.concrete_fields:
            getattr(instance, field.name)
        seen[sender] += 1

    request.param.connect(audit)
    yield seen
    request.param.disconnect(audit)


def old_delivery(**values):
    return DeliveryFactory(uid="blt1", status="succeeded", received_at=ago(days=100), **values)


@pytest.mark.parametrize("removal", REMOVALS, ids=lambda removal: removal[0])
def test_a_delete_receiver_can_read_every_row_that_is_removed(audited, removal):
    original = old_delivery()
    old_delivery(duplicate_of=original)
    AttemptFactory(delivery=call(delivery=original))
    Attempt.objects.create(burst=burst([original]), trigger="retry")
    kept = DeliveryFactory(uid="blt2", duplicate_of=original)

    command(*removal)

    assert list(Delivery.objects.values_list("pk", "duplicate_of")) == [(kept.pk, None)]
    assert [audited[model] for model in (Delivery, Burst, Attempt, Call)] == [2, 1, 2, 3]


@pytest.mark.heavy
@pytest.mark.parametrize("removal", REMOVALS, ids=lambda removal: removal[0])
def test_large_bodies_are_not_all_loaded_for_a_delete_receiver(audited, removal):
    for _ in range(40):
        delivery = old_delivery()
        AttemptFactory.create_batch(2, delivery=delivery)
        # Padding is added afterwards, so that `body_size` understates it.
        Delivery.objects.filter(pk=delivery.pk).update(body=delivery.body + b" " * MEGABYTE)

    tracemalloc.start()
    try:
        command(*removal)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()

    assert audited[Delivery] == 40
    assert peak < 25 * MEGABYTE


def test_a_replay_that_replaces_calls_works_with_a_delete_receiver(audited, connect):
    def removed_since(**kwargs):
        pass

    spy = connect()
    connect(function=removed_since)
    delivery = send()
    work()
    entry_published.disconnect(removed_since)
    assert delivery.replay()
    assert (len(spy.calls), delivery.status, audited[Call]) == (2, "succeeded", 1)


def test_any_delete_gives_whole_rows_and_counts_as_django_does(audited):
    AttemptFactory(delivery=call())
    HandledExecution.objects.bulk_create(
        HandledExecution(key=str(number), sent_at=ago(days=1)) for number in range(250)
    )
    counts = {"cs_webhooks.Delivery": 1, "cs_webhooks.Attempt": 1, "cs_webhooks.Call": 1}
    assert Delivery.objects.only("pk").delete() == (3, counts)
    assert HandledExecution.objects.only("pk").delete()[0] == 250
    assert audited[HandledExecution] == 250
    assert Delivery.objects.all().delete() == (0, {})
