"""Discard, which drops a delivery's work, and Erase, which removes an entry. Both ask first."""

from django.contrib import admin, messages
from django.db.models import Max, QuerySet
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.utils.translation import gettext, ngettext
from django.utils.translation import gettext_lazy as _

from ..intake.responses import RedirectThen
from ..models import Delivery
from ..operations import control
from ..operations import erase as erasing
from ..processing import runners
from .action_request import ActionRequest
from .base import ModelAdmin

#: More uids than this cannot be checked by eye.
MOST_UIDS = 100
_NAMED_ROWS = 10


@admin.action(description=_("Discard selected deliveries"), permissions=["discard"])
def discard(log: ModelAdmin, request: HttpRequest, rows: QuerySet[Delivery]) -> HttpResponse:
    return _discard(ActionRequest(log, request, "discard", rows))


def discard_one(log: ModelAdmin, request: HttpRequest, pk: int) -> HttpResponse:
    return _discard(ActionRequest.for_one(log, request, "discard", pk))


def _discard(asked: ActionRequest) -> HttpResponse:
    if not asked.confirmed:
        rows = control.discardable(asked.rows, asked.receiver)
        count = rows.count()
        return asked.confirmation(
            "confirm_discard",
            _("Discard"),
            count=count,
            ineligible=asked.rows.count() - count,
            rows=rows.only("event_type", "title", "uid") if count <= _NAMED_ROWS else [],
        )
    done = control.discard(asked.rows, asked.actor, asked.scope, asked.token, asked.receiver)
    if not done.count:
        text = gettext("Nothing was discarded: it has been done already, or no longer applies.")
        messages.warning(asked.request, text)
        return HttpResponseRedirect(asked.back)
    text = ngettext(
        "The work on %(count)d delivery was discarded.",
        "The work on %(count)d deliveries was discarded.",
        done.count,
    )
    messages.success(asked.request, text % {"count": done.count})
    return RedirectThen(asked.back, runners.wake(asked.request, done.freed))


@admin.action(description=_("Erase the selected entries"), permissions=["erase"])
def erase(log: ModelAdmin, request: HttpRequest, rows: QuerySet[Delivery]) -> HttpResponse:
    asked = ActionRequest(log, request, "erase", rows)
    named = asked.rows.exclude(uid="").order_by("uid").values_list("uid").annotate(Max("title"))
    titles = dict(named[: MOST_UIDS + 1])
    uids = list(titles)
    if not uids:
        messages.warning(request, gettext("Nothing was erased: no selected row has a uid."))
        return HttpResponseRedirect(asked.back)
    if len(uids) > MOST_UIDS:
        text = gettext(
            "Nothing was erased: the selection has more than %(count)d uids. Select fewer, or use "
            "manage.py cs_webhooks_erase."
        )
        messages.warning(request, text % {"count": MOST_UIDS})
        return HttpResponseRedirect(asked.back)
    if not asked.confirmed:
        return asked.confirmation(
            "confirm_erase",
            _("Erase"),
            entries=list(titles.items()),
            count=len(erasing.find(uids)),
            cannot_find=erasing.CANNOT_FIND,
        )
    done = erasing.erase(uids, asked.actor, asked.token)
    text = ngettext(
        "%(count)d delivery was erased.", "%(count)d deliveries were erased.", done.count
    )
    messages.success(request, f"{text % {'count': done.count}} {erasing.CANNOT_FIND}")
    return RedirectThen(asked.back, runners.wake(request, done.freed))
