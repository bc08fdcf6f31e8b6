"""The real servers, and what the tests ask of them."""

import json
import sys
from http.client import HTTPConnection
from pathlib import Path

import pytest

from cs_webhooks.models import Delivery
from tests.support.ports import free_port
from tests.support.running import wait_for
from tests.support.sending import body_of, post_to

_GUNICORN = "gunicorn tests.deployments.site.wsgi --bind 127.0.0.1:{port}"
_UWSGI = f"uwsgi --module tests.deployments.site.wsgi --master --need-app --virtualenv {sys.prefix}"
_UWSGI_WITH_KEEP_ALIVE = _UWSGI + " --http11-socket 127.0.0.1:{port}"
_UWSGI_WITHOUT_KEEP_ALIVE = _UWSGI + " --http-socket 127.0.0.1:{port} --add-header Connection:close"
COMMANDS = {
    "gunicorn": _GUNICORN,
    "gunicorn-gthread": f"{_GUNICORN} --threads 2",
    "gunicorn-preload": f"{_GUNICORN} --preload --workers 2",
    "uvicorn": "uvicorn --factory django.core.asgi:get_asgi_application --port {port}",
    "uwsgi": f"{_UWSGI_WITH_KEEP_ALIVE} --enable-threads",
    "uwsgi-threads": f"{_UWSGI_WITH_KEEP_ALIVE} --threads 2 --lazy-apps",
    "uwsgi-no-keep-alive": f"{_UWSGI_WITHOUT_KEEP_ALIVE} --threads 2 --lazy-apps",
    "runserver": "django-admin runserver 127.0.0.1:{port} --noreload",
}


def server_param(kind, *more, **options):
    marks = [pytest.mark.needs(service="uwsgi")] if kind.startswith("uwsgi") else []
    return pytest.param(kind, *more, marks=marks, **options)


def serve(processes, kind="gunicorn", *arguments, **options):
    """Returns the server once it is listening. It has had no request."""
    port = free_port()
    program, *rest = COMMANDS[kind].format(port=port).split()
    processes.settings["ROOT_URLCONF"] = "tests.deployments.site.urls"
    process = processes.spawn(Path(sys.executable).with_name(program), *rest, *arguments, **options)
    return processes.listening(process, port)


def visit(server, host="localhost"):
    """Get the home page, which tells the process's `pid` and `threads`."""
    connection = HTTPConnection("127.0.0.1", server.port, timeout=60)
    try:
        connection.request("GET", "/", headers={"Host": host})
        response = connection.getresponse()
        assert response.status == 200
        return json.loads(response.read())
    finally:
        connection.close()


def publish(server, uid, version=1, release_uid=None, **fields):
    """The `fields` steer the receivers in tests/app. Returns the delivery's id."""
    body = body_of(uid=uid, version=version, release_uid=release_uid, fields=fields)
    status, answer = post_to(server.port, body, timeout=60)
    assert status == 200
    return answer["id"]


def history(processes, uid):
    """Such as "start1 error1 start1 end1", where the numbers are versions."""
    notes = [note for note in processes.trace() if note.get("uid") == uid]
    return " ".join(f"{note['what']}{note['version']}" for note in notes)


def all_succeed(seconds=25):
    """By default, sooner than an idle dispatcher would look for work unasked."""
    wait_for(lambda: not Delivery.objects.exclude(status="succeeded").exists(), seconds)
