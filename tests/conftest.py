import gc
import os
import shutil
import signal as os_signal
import socket
import sys
from datetime import timedelta
from importlib.util import find_spec

import pytest
from django.contrib.auth import get_user_model
from django.contrib.auth.models import Permission
from django.db import connection, connections
from django.utils import timezone
from hypothesis import HealthCheck
from hypothesis import settings as hypothesis_settings

from cs_webhooks import signals
from cs_webhooks.intake.rejections import rejection_log
from cs_webhooks.receivers.registry import SIGNALS
from cs_webhooks.security.public_key import key_source
from tests.settings import CS_WEBHOOKS, NOWHERE
from tests.support.contentstack import Contentstack
from tests.support.processes import Processes

pytest_plugins = ["tests.support.second_run"]

hypothesis_settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=80,
    suppress_health_check=list(HealthCheck),
)
hypothesis_settings.load_profile("seeded")

# A shell's background job ignores Ctrl-C, and the servers that the tests start would inherit that.
os_signal.signal(os_signal.SIGINT, os_signal.default_int_handler)

# Whether each service is there, and what to do if it is not.
SERVICES = {
    "postgresql": (connection.vendor == "postgresql", "set TEST_DATABASE_URL to a postgres:// URL"),
    "redis": (os.environ.get("TEST_REDIS_URL"), "set TEST_REDIS_URL"),
    "rabbitmq": (os.environ.get("TEST_RABBITMQ_URL"), "set TEST_RABBITMQ_URL"),
    "chromium": (shutil.which(os.environ.get("TEST_CHROMIUM", "chromium")), "set TEST_CHROMIUM"),
    "openssl": (shutil.which("openssl"), "put openssl on the PATH"),
    "uwsgi": (shutil.which("uwsgi", path=os.path.dirname(sys.executable)), "pip install uwsgi"),
    "pgbouncer": (shutil.which("pgbouncer"), "put pgbouncer on the PATH"),
    "mariadb": (connection.vendor == "mysql", "set TEST_DATABASE_URL to a mysql:// URL"),
    "typecheckers": (find_spec("mypy") and find_spec("pyright"), "install the extra `lint`"),
    "pypi": (os.environ.get("TEST_INSTALL"), "set TEST_INSTALL=1 to download packages"),
}


def pytest_collection_finish():
    # Otherwise every full garbage collection walks through all the modules and tests again.
    gc.collect()
    gc.freeze()


def pytest_runtest_setup(item):
    if item.get_closest_marker("processes") and sys.platform == "win32":
        pytest.skip("Needs POSIX signals and gunicorn.")
    for service in (marker.kwargs["service"] for marker in item.iter_markers("needs")):
        available, advice = SERVICES[service]
        if not available:
            required = service in os.environ.get("TEST_REQUIRE", "").split(",")
            (pytest.fail if required else pytest.skip)(f"Needs {service}: {advice}.")


@pytest.hookimpl(wrapper=True)
def pytest_report_to_serializable():
    """Some tests log lone surrogates, which pytest-xdist's workers cannot send to their parent."""
    return _escape_surrogates((yield))


def _escape_surrogates(value):
    if isinstance(value, str):
        return value.encode(errors="backslashreplace").decode()
    if isinstance(value, dict):
        return {_escape_surrogates(key): _escape_surrogates(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_escape_surrogates, value))
    return value


@pytest.fixture(scope="session")
def django_db_setup(django_db_setup):
    yield
    # A connection that a receiver has spoilt is replaced, and Django would close only the old one.
    connections.close_all()


@pytest.fixture(autouse=True)
def _isolated(monkeypatch):
    """Nothing is remembered from another test, and nothing leaves this machine."""
    rejection_log.__init__()
    key_source.cache_clear()
    for signal in SIGNALS.values():
        signal.connected()
        signal.collected.clear()
    resolve = socket.getaddrinfo

    def loopback_only(host, *args, **kwargs):
        if host not in ("127.0.0.1", "localhost", "::1"):
            pytest.fail(f"A test tried to reach {host}.")
        return resolve(host, *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", loopback_only)


@pytest.fixture
def configure(settings):
    """Change CS_WEBHOOKS. With `hmac=False` the tests' HMAC secret is left out."""

    def configure(hmac=True, **values):
        settings.CS_WEBHOOKS = {**(CS_WEBHOOKS if hmac else NOWHERE), **values}

    return configure


class Spy:
    """A receiver that keeps its calls, and raises the `errors` one to a call."""

    def __init__(self, errors):
        self.calls, self.errors = [], list(errors)

    def __call__(self, **arguments):
        self.calls.append(arguments)
        if self.errors and (error := self.errors.pop(0)):
            raise error

    def seen(self, attribute="type"):
        return [getattr(call["event"], attribute) for call in self.calls]


@pytest.fixture
def connect():
    """Connect a function, or else a `Spy`, to one signal or several, for this test."""
    connected = []

    def connect(names="entry_published", function=None, errors=(), **options):
        function = function or Spy(errors)
        for name in names.split():
            getattr(signals, name).connect(function, **options)
            connected.append((getattr(signals, name), function, options.get("dispatch_uid")))
        return function

    yield connect
    for signal, function, uid in connected:
        signal.disconnect(function, dispatch_uid=uid)


@pytest.fixture
def advance(monkeypatch):
    """Move Django's clock on by some seconds."""
    offset, real = [timedelta()], timezone.now
    monkeypatch.setattr(timezone, "now", lambda: real() + offset[0])

    def advance(seconds):
        offset[0] += timedelta(seconds=seconds)

    return advance


@pytest.fixture
def member(db):
    """Make a staff user with these permissions, or else a superuser."""

    def member(*permissions, email="ada@example.com"):
        user = get_user_model().objects.create(email=email, is_superuser=not permissions)
        user.user_permissions.set(Permission.objects.filter(codename__in=permissions))
        return user

    return member


@pytest.fixture
def contentstack():
    server = Contentstack()
    yield server
    server.close()


@pytest.fixture
def processes(transactional_db, tmp_path):
    processes = Processes(tmp_path)
    yield processes
    processes.stop_all()
    if processes.log.exists():
        print(processes.log.read_text(errors="replace")[-3000:])
