"""Calls, bursts and processes as rows, for tests of what reads them."""

from uuid import uuid4

from django.utils import timezone

from cs_webhooks.models import Burst, Call, Process
from cs_webhooks.testing.factories import DeliveryFactory

TIMEOUT = {
    "outcome": "failed",
    "error_type": "TimeoutError",
    "error_place": "search.py:12 in index",
    "error_message": "no answer",
}


def call(receiver="shop.index", state="succeeded", *, times=1, **values):
    """Returns its delivery or burst. With `times`, that many calls are put on the one."""
    if "burst" not in values:
        values["delivery"] = values.get("delivery") or DeliveryFactory()
    job = values.get("burst") or values["delivery"]
    values = {"changed_at": timezone.now(), "signal": "entry_published", "number": 0, **values}
    Call.objects.bulk_create(
        Call(receiver=receiver, state=state, position=job.pk, **values) for _ in range(times)
    )
    return job


def burst(members, receiver="shop.build", state="failed", **values):
    row = Burst.objects.create(receiver=receiver, status=state)
    row.deliveries.set(members)
    for member in members:
        call(receiver, "gathered", delivery=member, signal="burst_settled")
    return call(receiver, state, burst=row, signal="burst_settled", **values)


def process(kind="worker", names=(), pid=7, **values):
    receivers = [
        {"signal": "entry_published", "name": name, "line": name, "options": [{}]} for name in names
    ]
    values = {"host": "box", "threads": 1, "seen_at": timezone.now(), **values}
    return Process.objects.create(
        key=uuid4().hex, kind=kind, pid=pid, receivers=receivers, **values
    )
