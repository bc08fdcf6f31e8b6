"""Each call starts clean, and leaves nothing behind."""

import decimal
import threading
from contextvars import ContextVar

import pytest
from asgiref.local import Local
from asgiref.sync import sync_to_async
from django.core.cache import caches
from django.db import transaction
from django.urls import get_script_prefix, get_urlconf, reverse, set_script_prefix, set_urlconf
from django.utils import timezone, translation

from cs_webhooks import signals
from cs_webhooks.exceptions import DoNotRetry
from cs_webhooks.models import Delivery
from cs_webhooks.receivers.explain import explain
from tests.app.models import Effect
from tests.support.running import command, statuses
from tests.support.sending import URL, body_of, post, send

pytestmark = pytest.mark.django_db


class WithDefault(threading.local):
    def __init__(self):
        self.user = "nobody"


class CurrentUserMiddleware:
    state = threading.local()


variable = ContextVar("variable", default=None)
asgiref_local = Local()
thread_local = threading.local()
thread_local_with_default = WithDefault()


def read_state():
    return {
        "language": translation.get_language(),
        "time zone": timezone.get_current_timezone_name(),
        "urlconf": get_urlconf() or "tests.app.urls",
        "prefix": get_script_prefix(),
        "precision": decimal.getcontext().prec,
        "variable": variable.get(),
        "asgiref": getattr(asgiref_local, "user", None),
        "thread": getattr(thread_local, "user", None),
        "thread with default": thread_local_with_default.user,
        "thread in a class": getattr(CurrentUserMiddleware.state, "user", None),
    }


def change_state(*args, **kwargs):
    translation.activate("fr")
    timezone.activate("Europe/Paris")
    set_urlconf("tests.deployments.test_languages")
    set_script_prefix("/elsewhere/")
    decimal.getcontext().prec = 3
    variable.set("ada")
    asgiref_local.user = "ada"
    thread_local.user = "ada"
    thread_local_with_default.user = "ada"
    CurrentUserMiddleware.state.user = "ada"
    return True


def change_state_and_fail(**kwargs):
    change_state()
    raise DoNotRetry


async def change_state_from_a_coroutine(**kwargs):
    translation.activate("de")
    await sync_to_async(change_state)()


@pytest.mark.parametrize(
    "first",
    [
        {"function": change_state},
        {"function": change_state, "atomic": True},
        {"function": change_state_and_fail},
        {"function": change_state_from_a_coroutine},
        {"when": change_state},
    ],
    ids=["plain", "atomic", "failing", "async", "when"],
)
def test_what_a_call_sets_reaches_neither_the_next_call_nor_the_caller(connect, first):
    clean = read_state()
    seen = []
    connect(**first)
    connect(function=lambda **kwargs: seen.append(read_state()))
    send()
    assert seen == [clean]
    assert read_state() == clean


@pytest.mark.parametrize("notice", ["delivery_failed", "delivery_rejected"])
def test_what_a_notice_receiver_sets_goes_no_further(connect, notice):
    clean = read_state()
    seen = []
    connect(errors=[DoNotRetry()])
    connect(notice, change_state)
    connect(notice, lambda **kwargs: seen.append(read_state()))
    send()
    post(body_of(), headers={})
    assert seen == [clean]
    assert read_state() == clean


@pytest.mark.django_db(transaction=True)
def test_a_notice_receiver_cannot_spoil_the_connection_of_the_next(connect):
    connect("delivery_rejected", lambda **kwargs: transaction.set_autocommit(False))
    connect("delivery_rejected", lambda **kwargs: Effect.objects.create(uid="noticed"))
    post(body_of(), headers={})
    assert transaction.get_autocommit()
    assert Effect.objects.count() == 1


def test_explaining_a_when_changes_nothing_for_the_page_that_asks(connect):
    delivery = send()
    clean = read_state()
    connect(when=change_state)
    assert [verdict.matches for verdict in explain(delivery)] == [True]
    assert read_state() == clean


def test_a_call_has_the_default_language_and_time_zone_whoever_runs_it(connect):
    clean = read_state()
    seen = []
    connect(function=lambda **kwargs: seen.append(read_state()))
    with translation.override("de"), timezone.override("Europe/Berlin"):
        send()
        assert translation.get_language() == "de"
    assert seen == [clean]


def test_a_call_sees_the_variables_that_a_router_may_go_by(connect):
    seen = []
    connect(function=lambda **kwargs: seen.append(variable.get()))
    token = variable.set("tenant")
    send()
    variable.reset(token)
    assert seen == ["tenant"]


def test_djangos_own_send_keeps_the_language_of_its_caller(connect):
    connect(function=lambda **kwargs: translation.get_language())
    with translation.override("de"):
        [(_, language)] = signals.entry_published.send(Delivery)
    assert language == "de"


def test_the_calls_of_a_thread_share_its_cache_connections(connect, settings):
    settings.CACHES = {"default": {"BACKEND": "django.core.cache.backends.locmem.LocMemCache"}}
    used = []
    connect(function=lambda **kwargs: used.append(caches["default"]))
    send(uid="a")
    send(uid="b")
    assert used[0] is used[1]


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("runner", ["after_response", "before_response", "worker"])
def test_reverse_has_the_forced_script_name(connect, configure, settings, runner):
    configure(RUNNER=runner)
    settings.FORCE_SCRIPT_NAME = "/shop"
    urls = []

    def note_url(*args, **kwargs):
        urls.append(reverse("cs_webhooks:receive"))
        return True

    async def note_url_from_a_coroutine(**kwargs):
        note_url()

    connect(function=note_url, when=note_url)
    connect(function=note_url_from_a_coroutine)
    for uid in "abc":
        send(uid=uid)
    command("worker", "--once", "--threads=2")
    assert statuses() == ["succeeded"] * 3
    assert set(urls) == {f"/shop{URL}"}
