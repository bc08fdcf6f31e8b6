"""Many events of one entry, and the rows that PostgreSQL reads for them."""

import json
from contextlib import contextmanager
from datetime import timedelta
from itertools import count as numbers
from uuid import uuid4

from django.conf import settings
from django.db import connection
from django.utils import timezone

from cs_webhooks.models import Delivery

from .. import bodies
from ..arena import OTHER_CONNECTIONS, OURS, wait_until
from ..yardsticks import receivers
from .basics import command, prepare, send, sql

DELAY = 3600
_ROWS = "SELECT sum(seq_tup_read + coalesce(idx_tup_fetch, 0)) FROM pg_stat_user_tables"
# These include the entries of dead row versions, until a vacuum.
_ENTRIES = "SELECT sum(idx_tup_read) FROM pg_stat_user_indexes"
_real_now, _ahead = timezone.now, [timedelta()]
timezone.now = lambda: _real_now() + _ahead[0]
_stamps = (f"2026-01-01T00:00:00.{number:06}Z" for number in numbers())


def rows_read(count, backlog):
    """For each kind of line. The events arrive as a `backlog`, or else each runs as it comes."""
    found = {}

    @contextmanager
    def counting(label):
        before = _rows_read()
        yield
        found[label] = [now - then for now, then in zip(_rows_read(), before, strict=True)]

    line = _Line(backlog, retries=3, error=RuntimeError("on purpose"))
    with counting("a line forming behind a failure"):
        line.arrive(line.body(version) for version in range(count))
    # The first retry also clears the index entries that forming the line left dead.
    _retry()
    with counting("one failed retry at its head"):
        _retry()
    assert line.rows.order_by("pk").first().attempt_count == 3
    receivers.error = None
    with counting("its recovery"):
        _retry()
    line.check(succeeded=count)

    line = _Line(backlog, retries=1, error=RuntimeError("on purpose"))
    with counting("a line that fails to its end"):
        line.arrive(line.body(version) for version in range(count))
        for _ in range(count):
            _retry()
    line.check(failed=count)

    line = _Line(backlog)
    with counting("repeats of one body"):
        line.arrive([line.body()] * count)
    line.check(succeeded=1, duplicate=count - 1)

    line = _Line(backlog)
    with counting("repeats with new times"):
        line.arrive(line.body() for _ in range(count))
    line.check(succeeded=1, duplicate=count - 1)

    line = _Line(backlog)
    with counting("alternating publish and unpublish"):
        line.arrive(line.body(event=("publish", "unpublish")[n % 2]) for n in range(count))
    line.check(succeeded=count)
    return found


class _Line:
    def __init__(self, backlog, retries=0, error=None):
        self.backlog, self.payload = backlog, json.loads(bodies.body(600))
        self.payload["data"]["entry"]["uid"] = uid = f"blt{uuid4().hex[:16]}"
        self.rows, receivers.error = Delivery.objects.filter(uid=uid), error
        settings.CS_WEBHOOKS["RUNNER"] = "worker" if backlog else "before_response"
        settings.CS_WEBHOOKS["RETRY_DELAYS"] = [DELAY] * retries
        sql("VACUUM")

    def body(self, version=1, event="publish"):
        self.payload["data"]["entry"]["_version"] = version
        return json.dumps({**self.payload, "event": event, "triggered_at": next(_stamps)}).encode()

    def arrive(self, sent):
        send(prepare(OURS, body) for body in sent)
        if self.backlog:
            command("cs_webhooks_worker", "--once")

    def check(self, **expected):
        found = {status: self.rows.filter(status=status).count() for status in expected}
        assert found == expected, found


def _retry():
    _ahead[0] += timedelta(seconds=1.5 * DELAY)
    command("cs_webhooks_worker", "--once")


def _rows_read():
    # A connection hands in its statistics when it ends.
    connection.close()
    wait_until(lambda: not sql(OTHER_CONNECTIONS), seconds=60)
    return int(sql(_ROWS)), int(sql(_ENTRIES))
