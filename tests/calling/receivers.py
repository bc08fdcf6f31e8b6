"""The receivers and the URLconf of the servers that test_servers.py starts."""

import asyncio
import threading
from contextvars import ContextVar

import httpx
from django.contrib.auth.decorators import login_not_required
from django.db import transaction
from django.dispatch import receiver
from django.http import HttpResponse
from django.urls import get_urlconf, include, path, reverse

from cs_webhooks.signals import (
    asset_created,
    asset_published,
    entry_created,
    entry_updated,
    term_created,
)
from tests.app.models import Effect
from tests.app.receivers import note, wait_at

client = httpx.AsyncClient(trust_env=False)
visitor = ContextVar("visitor", default=None)


@receiver(entry_updated)
def upsert(event, **kwargs):
    for number in range(3):
        Effect.objects.update_or_create(uid=f"{event.uid}-{number}", defaults={"version": 1})
    with transaction.atomic():
        version = Effect.objects.count()
        Effect.objects.filter(uid=f"{event.uid}-0").update(version=version)


@receiver(entry_created)
async def fetch(event, **kwargs):
    await client.get(event.subject["url"])
    await Effect.objects.acreate(uid=event.uid)
    note("fetched", loop=id(asyncio.get_running_loop()), url=reverse("fetch"))


@receiver(asset_created)
async def only_sleep(**kwargs):
    await asyncio.sleep(0)


@receiver(asset_published)
def wait_for_shutdown(event, **kwargs):
    note("waiting")
    wait_at(event.subject["gate"])


@receiver(asset_published)
async def begin_during_shutdown(event, **kwargs):
    if event.subject.get("needs_a_thread"):
        threading.Thread(target=int).start()
    await Effect.objects.acreate(uid=event.uid)


def remember_the_visitor(get_response):
    def middleware(request):
        visitor.set("ada")
        request.urlconf = "tests.app.urls"
        return get_response(request)

    return middleware


@receiver(term_created)
def note_context(**kwargs):
    note("context", visitor=visitor.get(), urlconf=get_urlconf())


@receiver(term_created)
async def note_context_from_a_coroutine(**kwargs):
    note_context()


@login_not_required
async def fetch_view(request):
    await client.get(request.GET["url"])
    return HttpResponse(str(id(asyncio.get_running_loop())))


urlpatterns = [
    path("webhooks/", include("cs_webhooks.urls")),
    path("fetch/", fetch_view, name="fetch"),
]
