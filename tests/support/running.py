"""Running commands in this process, and moving time on."""

import time
from datetime import timedelta
from io import StringIO

from django.core.management import call_command
from django.utils import timezone

from cs_webhooks.models import Delivery


def command(name, *arguments, **options):
    """Returns standard output. Pass `stderr` to see that as well."""
    out = StringIO()
    options = {"stdout": out, "stderr": StringIO(), **options}
    call_command(f"cs_webhooks_{name}", *map(str, arguments), **options)
    return out.getvalue()


def work():
    command("worker", "--once")


def fresh(row):
    return type(row).objects.get(pk=row.pk)


def statuses():
    return list(Delivery.objects.order_by("pk").values_list("status", flat=True))


def outcomes(job):
    """For each attempt, each receiver's outcome."""
    return [[result["outcome"] for result in attempt.results] for attempt in job.attempts.all()]


def ago(**time):
    return timezone.now() - timedelta(**time)


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "The condition did not come true in time."
        time.sleep(0.05)
    return result
