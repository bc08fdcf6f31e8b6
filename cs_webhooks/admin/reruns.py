"""Retry and Replay, for one row or for many."""

from collections import deque
from typing import Any
from uuid import uuid4

from django.contrib import admin, messages
from django.contrib.admin.helpers import ACTION_CHECKBOX_NAME
from django.core.exceptions import PermissionDenied
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.utils.translation import gettext, ngettext
from django.utils.translation import gettext_lazy as _

from ..common.hashing import short_hash
from ..conf import get_config
from ..intake.responses import RedirectThen
from ..models import Delivery, Status, Trigger
from ..operations import reruns as manual
from ..processing import runners
from ..processing.queue import run_queued
from .base import ModelAdmin, actor, delivery_url, keeping_filters, render, viewable_delivery

LABELS = {Trigger.RETRY: _("Retry"), Trigger.REPLAY: _("Replay")}
_NOTHING_RAN = _("Nothing was started: it has been asked for already, or no longer applies.")


def may(request: HttpRequest, trigger: Trigger) -> bool:
    user: Any = request.user
    return bool(user.has_perm(f"cs_webhooks.{trigger.value}_delivery"))


def scope_of(request: HttpRequest) -> str:
    """An action's selection, in words for the audit trail."""
    if request.POST.get("select_across") == "1":
        return f"all that match ?{request.GET.urlencode()}" if request.GET else "all"
    return " ".join(f"#{pk}" for pk in request.POST.getlist(ACTION_CHECKBOX_NAME))


@admin.action(description=_("Retry selected deliveries"), permissions=["retry"])
def retry(log: ModelAdmin, request: HttpRequest, rows: QuerySet[Delivery]) -> HttpResponse:
    return _run_many(log, request, rows, Trigger.RETRY)


@admin.action(description=_("Replay selected deliveries"), permissions=["replay"])
def replay(log: ModelAdmin, request: HttpRequest, rows: QuerySet[Delivery]) -> HttpResponse:
    return _run_many(log, request, rows, Trigger.REPLAY)


def run_one(log: ModelAdmin, request: HttpRequest, pk: int, trigger: Trigger) -> HttpResponse:
    if not may(request, trigger):
        raise PermissionDenied
    row = viewable_delivery(log, request, str(pk))
    page = ("changelist",) if "from_log" in request.POST else ("change", pk)
    back = keeping_filters(log, request, delivery_url(log, *page))
    selection = manual.select(Delivery.objects.filter(pk=pk), trigger)
    if selection.superseded and "confirm" not in request.POST:
        return _confirmation(log, request, selection, 1, trigger, back)
    token = _token(request, f"{trigger}{pk}")
    if not manual.queue_again(selection.ids, trigger, actor(request), f"#{pk}", token):
        messages.warning(request, _NOTHING_RAN)
        return HttpResponseRedirect(back)
    if get_config().runner != "after_response":
        messages.success(request, _queued(1))
        return RedirectThen(back, runners.wake(request, [pk]))
    # Receivers run in this process anyway, so the next page can show the outcome.
    deque(run_queued([pk]), maxlen=0)
    row.refresh_from_db(fields=["status"])
    text = gettext("Delivery #%(id)d was run again. Its status is now: %(status)s.")
    level = messages.SUCCESS if row.status == Status.SUCCEEDED else messages.WARNING
    messages.add_message(request, level, text % {"id": pk, "status": row.get_status_display()})
    return HttpResponseRedirect(back)


def _run_many(
    log: ModelAdmin, request: HttpRequest, rows: QuerySet[Delivery], trigger: Trigger
) -> HttpResponse:
    back, newest = request.get_full_path(), request.POST.get("newest", "")
    if newest.isdecimal():
        # What has arrived since the count was shown has not been agreed to.
        rows = rows.filter(pk__lte=int(newest[:18]))
    selection = manual.select(rows, trigger)
    if "confirm" not in request.POST:
        return _confirmation(log, request, selection, rows.count(), trigger, back)
    ids = selection.ids if request.POST["confirm"] == "all" else selection.current
    token = _token(request, trigger)
    count = manual.queue_again(ids, trigger, actor(request), scope_of(request), token)
    if not count:
        messages.warning(request, _NOTHING_RAN)
        return HttpResponseRedirect(back)
    messages.success(request, _queued(count))
    return RedirectThen(back, runners.wake(request, ids))


def _confirmation(
    log: ModelAdmin,
    request: HttpRequest,
    selection: manual.Selection,
    selected: int,
    trigger: Trigger,
    back: str,
) -> HttpResponse:
    carried = ("action", "select_across", "from_log", ACTION_CHECKBOX_NAME)
    fields = [(name, value) for name in carried for value in request.POST.getlist(name)]
    context = {
        "title": LABELS[trigger],
        "original": LABELS[trigger],
        "replay": trigger == Trigger.REPLAY,
        "count": len(selection.ids),
        "ineligible": selected - len(selection.ids),
        "superseded": len(selection.superseded),
        "current": len(selection.current),
        "fields": [*fields, ("token", uuid4().hex), ("newest", str(max(selection.ids, default=0)))],
        "back": back,
    }
    return render(log, request, "confirm", context)


def _token(request: HttpRequest, purpose: str) -> str | None:
    """One page's token serves all its buttons, so it is combined with what was asked for."""
    token = request.POST.get("token")
    return short_hash(ascii((token, str(purpose))).encode()) if token else None


def _queued(count: int) -> str:
    text = ngettext("%(count)d delivery is queued.", "%(count)d deliveries are queued.", count)
    return text % {"count": count}
