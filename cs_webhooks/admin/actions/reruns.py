"""Retry and Replay, for one row or for many, and for every receiver or for one."""

from django.contrib import admin, messages
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.utils.translation import gettext, ngettext
from django.utils.translation import gettext_lazy as _

from ...conf import get_config
from ...intake.responses import RedirectThen
from ...models import Delivery, Status, Trigger
from ...operations.reruns import Selection, queue_again, select
from ...processing import runners
from ...processing.dispatch.backlog import run_queued
from ..shared.base import ModelAdmin
from .action_request import ActionRequest

LABELS = {Trigger.RETRY: _("Retry"), Trigger.REPLAY: _("Replay")}
_NOTHING_STARTED_MESSAGE = _(
    "Nothing was started: it has been asked for already, or no longer applies."
)
_WEB_PROCESS_RUNNERS = ("after_response", "before_response")


@admin.action(description=_("Retry selected deliveries"), permissions=["retry"])
def retry(log_admin: ModelAdmin, request: HttpRequest, rows: QuerySet[Delivery]) -> HttpResponse:
    return _run_many(ActionRequest(log_admin, request, Trigger.RETRY, rows))


@admin.action(description=_("Replay selected deliveries"), permissions=["replay"])
def replay(log_admin: ModelAdmin, request: HttpRequest, rows: QuerySet[Delivery]) -> HttpResponse:
    return _run_many(ActionRequest(log_admin, request, Trigger.REPLAY, rows))


def run_one(log_admin: ModelAdmin, request: HttpRequest, pk: int, trigger: Trigger) -> HttpResponse:
    action_request = ActionRequest.for_one_row(log_admin, request, trigger, pk)
    selection = select(action_request.rows, trigger, action_request.receiver)
    if selection.superseded and not action_request.is_confirmed:
        return _ask_for_confirmation(action_request, selection)
    if get_config().runner not in _WEB_PROCESS_RUNNERS:
        return _queue_for_runner(action_request, selection.ids)
    if _queue_rows(action_request, selection.ids):
        # Receivers run in this process anyway, so the next page can show the outcome.
        for _result in run_queued([pk]):
            pass
        _report_status(request, pk)
    return HttpResponseRedirect(action_request.return_url)


def _report_status(request: HttpRequest, pk: int) -> None:
    row = Delivery.objects.only("status").filter(pk=pk).first()
    if row is None:
        # The delivery was erased while it ran.
        return
    text = gettext("Delivery #%(id)d was run again. Its status is now: %(status)s.")
    level = messages.SUCCESS if row.status == Status.SUCCEEDED else messages.WARNING
    messages.add_message(request, level, text % {"id": pk, "status": row.get_status_display()})


def _run_many(action_request: ActionRequest) -> HttpResponse:
    selection = select(action_request.rows, Trigger(action_request.action), action_request.receiver)
    if not action_request.is_confirmed:
        return _ask_for_confirmation(action_request, selection)
    include_superseded = action_request.request.POST["confirm"] == "all"
    return _queue_for_runner(
        action_request, selection.ids if include_superseded else selection.current
    )


def _queue_rows(action_request: ActionRequest, ids: list[int]) -> int:
    trigger = Trigger(action_request.action)
    count = queue_again(
        ids,
        trigger,
        action_request.actor,
        action_request.scope,
        action_request.token,
        action_request.receiver,
    )
    if not count:
        messages.warning(action_request.request, _NOTHING_STARTED_MESSAGE)
    return count


def _queue_for_runner(action_request: ActionRequest, ids: list[int]) -> HttpResponse:
    count = _queue_rows(action_request, ids)
    if not count:
        return HttpResponseRedirect(action_request.return_url)
    text = ngettext("%(count)d delivery is queued.", "%(count)d deliveries are queued.", count)
    messages.success(action_request.request, text % {"count": count})
    return RedirectThen(action_request.return_url, runners.wake(action_request.request, ids))


def _ask_for_confirmation(action_request: ActionRequest, selection: Selection) -> HttpResponse:
    return action_request.render_confirmation(
        "confirm_rerun",
        LABELS[Trigger(action_request.action)],
        replay=action_request.action == Trigger.REPLAY,
        count=len(selection.ids),
        ineligible=action_request.rows.count() - len(selection.ids),
        superseded=len(selection.superseded),
        current=len(selection.current),
    )
