"""A user's receivers and tests, for mypy and pyright. Each marked line is a mistake to be found."""

from typing import Any, assert_type

from django.dispatch import receiver

from cs_webhooks.events import Event
from cs_webhooks.models import Attempt, Delivery
from cs_webhooks.signals import entry_published
from cs_webhooks.testing import advance, build_payload, deliver
from cs_webhooks.testing.factories import AttemptFactory, DeliveryFactory


@receiver(entry_published, content_type="blog_post")
def purge(event: Event, delivery: Delivery, **kwargs: Any) -> None:
    assert_type(event.uid, str | None)
    assert_type(delivery.attempts.count(), int)
    print(delivery.id, delivery.status == "failed", delivery.received_at.year)


def use_the_helpers(name: str) -> None:
    delivery = deliver("entry_published", uid="a", locale="fr-fr", version=2, raise_errors=False)
    assert_type(delivery, Delivery)
    for attempt in delivery.attempts.all():
        assert_type(attempt, Attempt)
        print(attempt.results[0]["outcome"])
    deliver(build_payload(name), endpoint="shop", settle_bursts=True)
    assert_type(deliver(entry_published, uid="a"), Delivery)
    advance(30)
    advance(0.5)
    deliver(b"{}", headers={"X-Key": "k"})
    assert_type(DeliveryFactory(status="failed").event, Event)
    assert_type(DeliveryFactory.create_batch(2)[0].event, Event)
    assert_type(AttemptFactory(), Attempt)


def make_mistakes() -> None:
    deliver("entry_publish")  # mistake
    deliver("entry_published", local="fr-fr")  # mistake
    deliver(entry_published, local="fr-fr")  # mistake
    deliver(purge)  # mistake
    advance("30")  # mistake
    deliver("entry_published", version="2")  # mistake
    print(DeliveryFactory().event.titel)  # mistake
    print(deliver("entry_published").atempts)  # mistake
