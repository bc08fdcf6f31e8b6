"""Requests, statements and commands. The peers' environment imports this too."""

import os
import re
import time
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

from django.core.management import call_command
from django.core.wsgi import get_wsgi_application
from django.db import connection
from django.test import RequestFactory

from .. import bodies
from ..profiling import UNTIMED

application = get_wsgi_application()


def sql(statement):
    with connection.cursor() as cursor:
        cursor.execute(UNTIMED + statement)
        return cursor.fetchone()[0] if cursor.description else None


def prepare(path, body):
    return RequestFactory().generic("POST", path, body, headers=bodies.headers(body)).environ


def send(requests):
    """Through Django's WSGI handler, as a server does."""
    answers = set()
    for environ in requests:
        application(environ, lambda status, headers: answers.add(status)).close()
    assert answers == {"200 OK"}, answers


def post(path, count, size):
    requests = [prepare(path, bodies.body(size)) for _ in range(count)]
    began = time.perf_counter()
    send(requests)
    return (time.perf_counter() - began) / count


def command(*arguments):
    """Returns the seconds that it took."""
    with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere), redirect_stderr(nowhere):
        began = time.perf_counter()
        call_command(*arguments)
        return time.perf_counter() - began


def peak_memory():
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024
