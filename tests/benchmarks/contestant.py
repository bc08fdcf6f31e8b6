"""One long-lived process with one database connection, which does as it is told on standard input.

Each step prepares its input first and returns the seconds that the work itself took, per item.
"""

import json
import os
import re
import sys
import time
from collections import Counter
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path

from django.core.management import call_command
from django.core.wsgi import get_wsgi_application
from django.db import connection
from django.test import RequestFactory

from . import bodies

application = get_wsgi_application()
STATEMENTS = {
    "INSERT": "storing",
    "UPDATE": "claiming",
    "WITH": "recording the attempt",
    "SELECT": "looking for other due work",
}


@contextmanager
def stopwatch(count):
    result, started = [], time.perf_counter()
    yield result
    result.append((time.perf_counter() - started) / count)


def sql(statement):
    with connection.cursor() as cursor:
        cursor.execute(statement)
        return float(cursor.fetchone()[0]) if cursor.description else None


def post(path, count, size):
    """Through Django's WSGI handler, with the work that follows the response."""
    requests = [
        RequestFactory().generic("POST", path, body, headers=bodies.headers(body)).environ
        for body in (bodies.body(size) for _ in range(count))
    ]
    answers = set()
    with stopwatch(count) as seconds:
        for environ in requests:
            application(environ, lambda status, headers: answers.add(status)).close()
    assert answers == {"200 OK"}, answers
    return seconds[0]


def profile(path, count, size):
    """Each statement's share of the time, with its driver, round trip and commit."""
    spent = Counter()

    def timed(execute, statement, *rest):
        with stopwatch(count) as seconds:
            result = execute(statement, *rest)
        spent[STATEMENTS[statement.split()[0]]] += seconds[0]
        return result

    with connection.execute_wrapper(timed):
        total = post(path, count, size)
    spent["Python"] = total - spent.total()
    return {label: seconds / total for label, seconds in spent.items()}


def drain(count, size):
    post("/contentstack/", count, size)
    with stopwatch(count) as seconds:
        call_command("cs_webhooks_worker", once=True, verbosity=0)
    assert not sql("SELECT count(*) FROM cs_webhooks_delivery WHERE next_attempt_at IS NOT NULL")
    return seconds[0]


def drain_peer(count, size):
    from .peer_tasks import receive

    for _ in range(count):
        receive.enqueue(json.loads(bodies.body(size)))
    with stopwatch(count) as seconds:
        call_command("db_worker", "--batch", "--no-startup-delay", "--no-reload", verbosity=0)
    assert not sql(
        "SELECT count(*) FROM django_tasks_database_dbtaskresult WHERE status<>'SUCCESSFUL'"
    )
    return seconds[0]


def page(query):
    from django.contrib import admin
    from django.contrib.auth.models import User

    from cs_webhooks.admin import overview
    from cs_webhooks.models import Delivery

    request = RequestFactory().get(f"/admin/cs_webhooks/delivery/?{query}")
    request.user = User(is_staff=True, is_superuser=True)
    # Every page pays for its own chart.
    overview._Latest.busy_day = None
    with stopwatch(1) as seconds:
        response = admin.site.get_model_admin(Delivery).changelist_view(request).render()
    assert b"Call details" in response.content
    return seconds[0]


def fill(rows, pending=False):
    """Copy one small delivery. Finished ones spread over 90 days, and one in 100 has failed."""
    from cs_webhooks.models import Delivery

    (post("/contentstack/", 1, 600) if pending else drain(1, 600))
    changes = {"uid": "'blt' || md5(g::text)", "resource": "md5(g::text)", "title": "'Entry ' || g"}
    if not pending:
        changes.update(
            received_at=f"now() - ({rows} - g) * interval '90 days' / {rows}",
            status="CASE WHEN g % 100 = 0 THEN 'failed' ELSE 'succeeded' END",
            fingerprint="md5('f' || g)",
        )
    columns = [field.column for field in Delivery._meta.fields if not field.primary_key]
    values = ", ".join(changes.get(column, column) for column in columns)
    sql(
        f"INSERT INTO cs_webhooks_delivery ({', '.join(columns)}) SELECT {values} FROM "
        f"(SELECT * FROM cs_webhooks_delivery LIMIT 1) one, generate_series(1, {rows}) g"
    )
    sql("VACUUM ANALYZE cs_webhooks_delivery")


def command(*arguments):
    """Returns this process's peak memory in bytes."""
    with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere), redirect_stderr(nowhere):
        call_command(*arguments)
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024


def flush_outbox():
    from cs_webhooks.processing.runners.outbox import outbox

    assert outbox.flush(60)


if __name__ == "__main__":
    for line in sys.stdin:
        step, *arguments = json.loads(line)
        print(json.dumps(globals()[step](*arguments)), flush=True)
