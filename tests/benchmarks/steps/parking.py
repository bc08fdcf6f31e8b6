"""Many calls at one closed gate. Each step runs in a new process, on a new database."""

import threading
import time

from django.core.management import call_command
from django.db import connection

from cs_webhooks.models import Delivery
from cs_webhooks.signals import entry_published
from cs_webhooks.testing import advance

from ..arena import OURS
from ..yardsticks import receivers
from .basics import command, post, sql

NAME = "gated"
LONGEST_PROBE_SECONDS = 60


def park_and_release(reason, count):
    """Return the seconds that it takes to park the calls, and to release and make them."""
    entry_published.disconnect(receivers.receive)
    open_gate = {"paused": _pause, "receiver_down": _take_down, "throttled": _fill_slot}[reason]()
    post(OURS, count, 600)
    sql("ANALYZE")
    parking = command("cs_webhooks_worker", "--once")
    assert Delivery.objects.filter(reason=reason).count() >= count
    sql("ANALYZE")
    began = time.perf_counter()
    open_gate()
    command("cs_webhooks_worker", "--once")
    releasing = time.perf_counter() - began
    assert not Delivery.objects.exclude(status="succeeded").exists()
    return {"parking": parking, "releasing and running": releasing}


# Each of these functions closes a gate, and returns the function that opens the gate.


def _pause():
    entry_published.connect(receivers.receive, dispatch_uid=NAME)
    command("cs_webhooks_pause", NAME)
    return lambda: command("cs_webhooks_pause", NAME, "--resume")


def _take_down():
    entry_published.connect(receivers.receive, dispatch_uid=NAME, outage_after=1)
    receivers.error = ConnectionError("on purpose")
    post(OURS, 1, 600)
    command("cs_webhooks_worker", "--once")

    def mend():
        receivers.error = None
        advance(LONGEST_PROBE_SECONDS)

    return mend


def _fill_slot():
    has_begun = threading.Event()
    may_end = threading.Event()

    def receive(**kwargs):
        has_begun.set()
        may_end.wait()

    def work():
        call_command("cs_webhooks_worker", "--once", verbosity=0)
        connection.close()

    def free_slot():
        may_end.set()
        holder.join()

    entry_published.connect(receive, weak=False, dispatch_uid=NAME, concurrency=1)
    post(OURS, 1, 600)
    holder = threading.Thread(target=work, daemon=True)
    holder.start()
    has_begun.wait()
    return free_slot
