"""Discard, which drops a delivery's work, and Erase, which removes an entry. Both ask first."""

from django.contrib import admin, messages
from django.db.models import Max, QuerySet
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.utils.translation import gettext, ngettext
from django.utils.translation import gettext_lazy as _

from ...intake.responses import RedirectThen
from ...models import Delivery
from ...operations import control
from ...operations import erase as erasing
from ...processing import runners
from ..shared.base import ModelAdmin
from .action_request import ActionRequest

#: More uids than this cannot be checked by eye.
MAX_UIDS = 100
#: The question before a Discard lists the deliveries if there are no more than this.
_MAX_LISTED_ROWS = 10


@admin.action(description=_("Discard selected deliveries"), permissions=["discard"])
def discard(log_admin: ModelAdmin, request: HttpRequest, rows: QuerySet[Delivery]) -> HttpResponse:
    return _discard(ActionRequest(log_admin, request, "discard", rows))


def discard_one(log_admin: ModelAdmin, request: HttpRequest, pk: int) -> HttpResponse:
    return _discard(ActionRequest.for_one_row(log_admin, request, "discard", pk))


def _discard(action_request: ActionRequest) -> HttpResponse:
    if not action_request.is_confirmed:
        rows = control.discardable(action_request.rows, action_request.receiver)
        count = rows.count()
        return action_request.render_confirmation(
            "confirm_discard",
            _("Discard"),
            count=count,
            skipped=control.count_skipped_for(rows, action_request.receiver),
            ineligible=action_request.rows.count() - count,
            rows=rows.only("event_type", "title", "uid") if count <= _MAX_LISTED_ROWS else [],
        )
    done = control.discard(
        action_request.rows,
        action_request.actor,
        action_request.scope,
        action_request.token,
        action_request.receiver,
    )
    if not done.count:
        text = gettext("Nothing was discarded: it has been done already, or no longer applies.")
        messages.warning(action_request.request, text)
        return HttpResponseRedirect(action_request.return_url)
    text = ngettext(
        "The work on %(count)d delivery was discarded.",
        "The work on %(count)d deliveries was discarded.",
        done.count,
    )
    messages.success(action_request.request, text % {"count": done.count})
    return RedirectThen(action_request.return_url, runners.wake(action_request.request, done.freed))


@admin.action(description=_("Erase the selected entries"), permissions=["erase"])
def erase(log_admin: ModelAdmin, request: HttpRequest, rows: QuerySet[Delivery]) -> HttpResponse:
    action_request = ActionRequest(log_admin, request, "erase", rows)
    with_uid = action_request.rows.exclude(uid="").order_by("uid")
    titles = dict(with_uid.values_list("uid").annotate(Max("title"))[: MAX_UIDS + 1])
    uids = list(titles)
    if not uids:
        messages.warning(request, gettext("Nothing was erased: no selected row has a uid."))
        return HttpResponseRedirect(action_request.return_url)
    if len(uids) > MAX_UIDS:
        text = gettext(
            "Nothing was erased: the selection has more than %(count)d uids. Select fewer, or use "
            "manage.py cs_webhooks_erase."
        )
        messages.warning(request, text % {"count": MAX_UIDS})
        return HttpResponseRedirect(action_request.return_url)
    if not action_request.is_confirmed:
        return action_request.render_confirmation(
            "confirm_erase",
            _("Erase"),
            entries=list(titles.items()),
            count=len(erasing.find(uids)),
            cannot_find=erasing.CANNOT_FIND,
        )
    done = erasing.erase(uids, action_request.actor, action_request.token)
    text = ngettext(
        "%(count)d delivery was erased.", "%(count)d deliveries were erased.", done.count
    )
    outcome = text % {"count": done.count}
    messages.success(request, f"{outcome} {erasing.CANNOT_FIND}")
    return RedirectThen(action_request.return_url, runners.wake(request, done.freed))
