"""Calls that fail, have a limit or wait at a gate. Each case gets a new process and database."""

import threading
import time
from contextlib import contextmanager

from django.core.management import call_command
from django.db import connection

from cs_webhooks.models import Call, Delivery
from cs_webhooks.signals import entry_published
from cs_webhooks.testing import advance

from ..arena import OURS
from ..profiling import UNTIMED
from ..yardsticks import receivers
from . import filling
from .basics import command, post, sql

NAME = "gated"
LONGEST_PROBE_SECONDS = 60
#: For the cases without a closed gate: how many receivers there are, and their options.
RECEIVERS = {
    "one": (1, {}),
    "three": (3, {}),
    "failure": (1, {"retry_delays": [3600]}),
    "limit": (1, {"concurrency": 100}),
    "many_limits": (50, {"concurrency": 100}),
}

entry_published.disconnect(receivers.receive)


def count_statements(case, count):
    """Return a worker's statements for each delivery of a backlog, with its share of the polls."""
    if case in RECEIVERS:
        receiver_count, options = RECEIVERS[case]
        for number in range(receiver_count):
            entry_published.connect(receivers.receive, dispatch_uid=f"r{number}", **options)
        receivers.error = ConnectionError("on purpose") if case == "failure" else None
        # The first delivery creates the rows that the later ones share.
        post(OURS, 1, 600)
        _work()
        open_gate = None
    else:
        open_gate = GATES[case]()
    post(OURS, count, 600)
    with _counting() as statements:
        _work()
        if open_gate:
            open_gate()
            _work()
    _check_that_all_are("retrying" if case == "failure" else "succeeded")
    return len(statements) / count


def time_plain_backlog(count):
    entry_published.connect(receivers.receive)
    post(OURS, count, 600)
    sql("ANALYZE")
    seconds = _work()
    _check_that_all_are("succeeded")
    return seconds


def time_release(reason, count):
    """Return the seconds that it takes to open the gate, and to make the calls that waited."""
    open_gate = GATES[reason]()
    post(OURS, count, 600)
    sql("ANALYZE")
    _work()
    assert Delivery.objects.filter(reason=reason).count() >= count
    sql("ANALYZE")
    began = time.perf_counter()
    open_gate()
    _work()
    seconds = time.perf_counter() - began
    _check_that_all_are("succeeded")
    return seconds


def fill_a_paused_queue(count):
    """Leave `count` calls waiting for a paused receiver, and connect a healthy one instead."""
    _pause()
    if count:
        post(OURS, 1, 600)
        _work()
        filling.copies_of_a_waiting_delivery(count)
    assert Call.objects.filter(state="paused").count() == count
    entry_published.disconnect(dispatch_uid=NAME)
    # The paused receiver stays connected, but gets none of the new events.
    entry_published.connect(receivers.receive, dispatch_uid=NAME, content_type="other")
    entry_published.connect(receivers.receive, dispatch_uid="healthy")


def time_next_call():
    """Return the seconds that a worker takes for the one call in the healthy receiver's queue."""
    command("cs_webhooks_pause", "healthy")
    post(OURS, 1, 600)
    _work()
    command("cs_webhooks_resume", "healthy")
    receivers.expect(1)
    seconds = _work()
    assert len(receivers.ids) == 1
    return seconds


def _work():
    return command("cs_webhooks_worker", "--once", "-v0")


def _check_that_all_are(status):
    assert not Delivery.objects.exclude(status=status).exists()


@contextmanager
def _counting():
    """Yield a list of this thread's statements. BEGIN and COMMIT do not pass through a cursor."""

    def note(execute, statement, *arguments):
        if not statement.startswith(UNTIMED):
            statements.append(statement)
        return execute(statement, *arguments)

    statements = []
    with connection.execute_wrapper(note):
        yield statements


# Each of these functions closes a gate, and returns the function that opens the gate.


def _pause():
    entry_published.connect(receivers.receive, dispatch_uid=NAME)
    command("cs_webhooks_pause", NAME)
    return lambda: command("cs_webhooks_pause", NAME, "--resume")


def _take_down():
    entry_published.connect(receivers.receive, dispatch_uid=NAME, outage_after=1)
    receivers.error = ConnectionError("on purpose")
    post(OURS, 1, 600)
    _work()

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


GATES = {"paused": _pause, "receiver_down": _take_down, "throttled": _fill_slot}
