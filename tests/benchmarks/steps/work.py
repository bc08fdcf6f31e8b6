"""Running receivers: in the background of this process, and from a backlog."""

import time

from django.db import connection

from cs_webhooks.signals import entry_published, entry_unpublished

from .. import bodies
from ..arena import OTHER_CONNECTIONS, OURS, UNFINISHED, wait_until
from ..yardsticks import receivers
from .basics import command, post, prepare, send, sql


def whole_job(count, size, together):
    """From the first request until the last result is stored, `together` requests at a time."""
    requests = [prepare(OURS, bodies.body(size)) for _ in range(count)]
    began = time.perf_counter()
    for first in range(0, count, together):
        _run(requests[first : first + together])
    return (time.perf_counter() - began) / count


def _run(requests):
    """Returns when the last 200 was given."""
    receivers.expect(len(requests))
    send(requests)
    answered = time.perf_counter()
    # Asking the database any sooner would slow the work that is being timed.
    assert receivers.all_called.wait(60)
    unfinished = (
        f"SELECT EXISTS (SELECT FROM cs_webhooks_delivery WHERE id >= {min(receivers.ids)} "
        "AND status <> 'succeeded')"
    )
    wait_until(lambda: not sql(unfinished), pause=0.0002, seconds=60)
    return answered


def until_start(disconnected):
    """From the 200 to the receiver's start, after a pause or once the dispatcher has let go."""
    if disconnected:
        wait_until(lambda: not sql(OTHER_CONNECTIONS), pause=0.1, seconds=120)
    time.sleep(0.05)
    answered = _run([prepare(OURS, bodies.body(8000))])
    return receivers.started[-1] - answered


def drain(count, size):
    post(OURS, count, size)
    return drain_stored(count)


def drain_with(count, options):
    """Return the seconds for each delivery of a backlog, if the receiver has these options."""
    entry_published.disconnect(receivers.receive)
    entry_unpublished.disconnect(receivers.receive)
    entry_published.connect(receivers.receive, **options)
    post(OURS, count, 8000)
    seconds = command("cs_webhooks_worker", "--once", "-v0")
    assert not sql(UNFINISHED)
    return seconds / count


def drain_stored(count):
    receivers.expect(count)
    seconds = command("cs_webhooks_worker", "--once", "-v0")
    assert len(receivers.ids) == count
    assert not sql(UNFINISHED)
    # Should the command close it, the next step is not to pay for that.
    connection.ensure_connection()
    return seconds / count
