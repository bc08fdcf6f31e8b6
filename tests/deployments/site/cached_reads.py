"""Run under an ORM cache: reads the log in every way twice, and reports what the cache answered."""

import json
import os
import sys
from pathlib import Path

import django


def key_prefix(query):
    """Keeps this process's keys apart from any others in Redis."""
    return f"test_cs_webhooks_{os.getpid()}:"


def statements_of(read):
    from django.db import connection
    from django.test.utils import CaptureQueriesContext

    with CaptureQueriesContext(connection) as captured:
        read()
    return [query["sql"] for query in captured]


def reads():
    """Each way of reading, by name. The project's own read shows that the cache is at work."""
    from django.db.models import Min
    from django.test import Client

    from cs_webhooks.models import Attempt, Burst, Delivery, memberships
    from cs_webhooks.status import get_status
    from cs_webhooks.testing.factories import AttemptFactory
    from tests.app.models import Effect, Member

    delivery = AttemptFactory().delivery
    burst = Burst.objects.create(receiver="shop.build", status="succeeded")
    burst.deliveries.add(delivery)
    client = Client(SERVER_NAME="localhost")
    client.force_login(Member.objects.create(email="ada@example.com", is_superuser=True))

    def open_page(path):
        assert client.get(f"/admin/cs_webhooks/{path}").status_code == 200

    def read_missing_row():
        try:
            Delivery.objects.get(pk=0)
        except Delivery.DoesNotExist:
            return

    rows = Delivery.objects.defer("body")
    return {
        "list": lambda: list(rows.all()),
        "bool": lambda: bool(rows.all()),
        "index": lambda: rows.all()[0],
        "iterator": lambda: list(rows.iterator()),
        "get": lambda: rows.get(pk=delivery.pk),
        "missing row": read_missing_row,
        "first": rows.first,
        "count": rows.count,
        "exists": rows.exists,
        "aggregate": lambda: rows.aggregate(Min("next_attempt_at")),
        "values": lambda: list(rows.values_list("status")),
        "deferred field": lambda: rows.only("pk").first().status,
        "refresh": lambda: delivery.refresh_from_db(fields=["status"]),
        "foreign key": lambda: Attempt.objects.first().delivery,
        "related manager": lambda: list(delivery.attempts.all()),
        "many to many": lambda: list(burst.deliveries.values_list("pk")),
        "prefetch": lambda: list(rows.prefetch_related("attempts", "bursts")),
        "through table": lambda: list(memberships()),
        "status": get_status,
        "admin list": lambda: open_page("delivery/"),
        "admin details": lambda: open_page(f"delivery/{delivery.pk}/change/"),
        "admin receivers": lambda: open_page("receiver/"),
        "the project's own": lambda: list(Effect.objects.all()),
    }


def main(report_file):
    django.setup()
    from cs_webhooks.models import Delivery
    from tests.support.running import work

    cached = []
    for name, read in reads().items():
        tables = "app_effect" if name == "the project's own" else "cs_webhooks_"
        first, second = (
            sum(tables in statement for statement in statements_of(read)) for _ in range(2)
        )
        if second < first or not second:
            cached.append(name)

    # The worker must see a delivery that became due since its last poll.
    work()
    Delivery.objects.update(status="pending", next_attempt_at="2020-01-01T00:00Z")
    work()
    statuses = [row.status for row in Delivery.objects.all()]
    Path(report_file).write_text(json.dumps({"cached": cached, "statuses": statuses}))


if __name__ == "__main__":
    main(sys.argv[1])
