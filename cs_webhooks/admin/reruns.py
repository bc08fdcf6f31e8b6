"""Retry and Replay, for one row or for many, and for every receiver or for one."""

from django.contrib import admin, messages
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.utils.translation import gettext, ngettext
from django.utils.translation import gettext_lazy as _

from ..conf import get_config
from ..intake.responses import RedirectThen
from ..models import Delivery, Status, Trigger
from ..operations.reruns import Selection, queue_again, select
from ..processing import runners
from ..processing.queue import run_queued
from .action_request import ActionRequest
from .base import ModelAdmin

LABELS = {Trigger.RETRY: _("Retry"), Trigger.REPLAY: _("Replay")}
_NOTHING_RAN = _("Nothing was started: it has been asked for already, or no longer applies.")
_IN_THE_WEB_PROCESS = ("after_response", "before_response")


@admin.action(description=_("Retry selected deliveries"), permissions=["retry"])
def retry(log: ModelAdmin, request: HttpRequest, rows: QuerySet[Delivery]) -> HttpResponse:
    return _run_many(ActionRequest(log, request, Trigger.RETRY, rows))


@admin.action(description=_("Replay selected deliveries"), permissions=["replay"])
def replay(log: ModelAdmin, request: HttpRequest, rows: QuerySet[Delivery]) -> HttpResponse:
    return _run_many(ActionRequest(log, request, Trigger.REPLAY, rows))


def run_one(log: ModelAdmin, request: HttpRequest, pk: int, trigger: Trigger) -> HttpResponse:
    asked = ActionRequest.for_one(log, request, trigger, pk)
    selection = select(asked.rows, trigger, asked.receiver)
    if selection.superseded and not asked.confirmed:
        return _confirmation(asked, selection)
    if get_config().runner not in _IN_THE_WEB_PROCESS:
        return _hand_over(asked, selection.ids)
    if _queue(asked, selection.ids):
        # Receivers run in this process anyway, so the next page can show the outcome.
        for _turn in run_queued([pk]):
            pass
        for row in asked.rows.only("status"):
            text = gettext("Delivery #%(id)d was run again. Its status is now: %(status)s.")
            level = messages.SUCCESS if row.status == Status.SUCCEEDED else messages.WARNING
            values = {"id": pk, "status": row.get_status_display()}
            messages.add_message(request, level, text % values)
    return HttpResponseRedirect(asked.back)


def _run_many(asked: ActionRequest) -> HttpResponse:
    selection = select(asked.rows, Trigger(asked.action), asked.receiver)
    if not asked.confirmed:
        return _confirmation(asked, selection)
    everything = asked.request.POST["confirm"] == "all"
    return _hand_over(asked, selection.ids if everything else selection.current)


def _queue(asked: ActionRequest, ids: list[int]) -> int:
    trigger = Trigger(asked.action)
    count = queue_again(ids, trigger, asked.actor, asked.scope, asked.token, asked.receiver)
    if not count:
        messages.warning(asked.request, _NOTHING_RAN)
    return count


def _hand_over(asked: ActionRequest, ids: list[int]) -> HttpResponse:
    if not (count := _queue(asked, ids)):
        return HttpResponseRedirect(asked.back)
    text = ngettext("%(count)d delivery is queued.", "%(count)d deliveries are queued.", count)
    messages.success(asked.request, text % {"count": count})
    return RedirectThen(asked.back, runners.wake(asked.request, ids))


def _confirmation(asked: ActionRequest, selection: Selection) -> HttpResponse:
    return asked.confirmation(
        "confirm_rerun",
        LABELS[Trigger(asked.action)],
        replay=asked.action == Trigger.REPLAY,
        count=len(selection.ids),
        ineligible=asked.rows.count() - len(selection.ids),
        superseded=len(selection.superseded),
        current=len(selection.current),
    )
