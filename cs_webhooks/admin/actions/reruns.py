"""Retry and Replay, for one row or for many, and for every receiver or for one."""

from datetime import datetime

from django.contrib import admin, messages
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.utils import timezone
from django.utils.translation import gettext, ngettext
from django.utils.translation import gettext_lazy as _

from ...conf import get_config
from ...intake.responses import RedirectThen
from ...models import Delivery, Status, Trigger
from ...operations import reruns
from ...operations.left_out import count_left_out
from ...processing import runners
from ...processing.dispatch.here import run_requested
from ..shared.base import ModelAdmin
from ..shared.formatting import shorten, shorten_receiver_names
from ..shared.reasons import SHORT_REASONS
from .action_request import ActionRequest
from .counted import Counted

LABELS = {Trigger.RETRY: _("Retry"), Trigger.REPLAY: _("Replay")}
_WEB_PROCESS_RUNNERS = ("after_response", "before_response")


@admin.action(description=_("Retry selected deliveries"), permissions=["retry"])
def retry(log_admin: ModelAdmin, request: HttpRequest, rows: QuerySet[Delivery]) -> HttpResponse:
    return _run_many(ActionRequest(log_admin, request, Trigger.RETRY, rows))


@admin.action(description=_("Replay selected deliveries"), permissions=["replay"])
def replay(log_admin: ModelAdmin, request: HttpRequest, rows: QuerySet[Delivery]) -> HttpResponse:
    return _run_many(ActionRequest(log_admin, request, Trigger.REPLAY, rows))


def run_one(log_admin: ModelAdmin, request: HttpRequest, pk: int, trigger: Trigger) -> HttpResponse:
    """Ask only if the delivery is superseded, which is then all that an answer agrees to."""
    action_request = ActionRequest.for_one_row(log_admin, request, trigger, pk)
    asked_at = timezone.now()
    result = reruns.queue_one(
        pk,
        trigger,
        action_request.actor,
        receiver=action_request.receiver,
        even_if_superseded=action_request.is_confirmed,
        token=action_request.token,
    )
    if result.is_superseded and not action_request.is_confirmed:
        return _ask(action_request, _count(action_request))
    if not result.is_queued:
        return _report_nothing_queued(action_request)
    if get_config().runner not in _WEB_PROCESS_RUNNERS or runners.find_open_transaction(request):
        return _leave_to_runner(action_request, [pk], 1)
    # Receivers run in this process anyway, so the next page can show the outcome.
    for _result in run_requested([pk]):
        pass
    _report_outcome(request, pk, asked_at)
    return HttpResponseRedirect(action_request.return_url)


def _run_many(action_request: ActionRequest) -> HttpResponse:
    counted = _count(action_request)
    ids = action_request.find_agreed_ids(counted)
    if ids is None:
        return _ask(action_request, counted)
    if action_request.request.POST["confirm"] != "all":
        ids = [pk for pk in ids if pk not in counted.warnings.get("superseded", ())]
    count = reruns.queue_again(
        ids,
        Trigger(action_request.action),
        action_request.actor,
        action_request.scope,
        action_request.token,
        action_request.receiver,
    )
    if not count:
        return _report_nothing_queued(action_request)
    return _leave_to_runner(action_request, ids, count)


def _count(action_request: ActionRequest) -> Counted:
    rows = action_request.rows
    selection = reruns.select(rows, Trigger(action_request.action), action_request.receiver)
    warnings = {
        "superseded": selection.superseded,
        "discarded": reruns.find_discarded(rows, action_request.receiver) & set(selection.ids),
    }
    return Counted(set(selection.ids), {name: ids for name, ids in warnings.items() if ids})


def _ask(action_request: ActionRequest, counted: Counted) -> HttpResponse:
    superseded_count = len(counted.warnings.get("superseded", ()))
    return action_request.ask(
        "confirm_rerun",
        LABELS[Trigger(action_request.action)],
        counted,
        replay=action_request.action == Trigger.REPLAY,
        ineligible=action_request.rows.count() - len(counted.ids),
        superseded=superseded_count,
        current=len(counted.ids) - superseded_count,
        discarded=len(counted.warnings.get("discarded", ())),
    )


def _leave_to_runner(action_request: ActionRequest, ids: list[int], count: int) -> HttpResponse:
    text = ngettext("%(count)d delivery is queued.", "%(count)d deliveries are queued.", count)
    action_request.report_success(text % {"count": count})
    return RedirectThen(action_request.return_url, runners.wake(action_request.request, ids))


def _report_nothing_queued(action_request: ActionRequest) -> HttpResponse:
    rows = action_request.rows
    trigger = Trigger(action_request.action)
    selection = reruns.select(rows, trigger, action_request.receiver)
    left_out = count_left_out(rows, selection, trigger, action_request.receiver)
    if not left_out:
        text = gettext("Nothing was started: it has been asked for already, or no longer applies.")
        return action_request.report_nothing_done(text)
    reasons = gettext(", or ").join(str(reason.label) for reason in left_out)
    text = gettext("Nothing was started. Deliveries are left out if %(reasons)s.")
    return action_request.report_nothing_done(text % {"reasons": reasons})


def _report_outcome(request: HttpRequest, pk: int, asked_at: datetime) -> None:
    row = Delivery.objects.only("status", "reason").filter(pk=pk).first()
    if row is None:
        # The delivery was erased while it ran.
        return
    names = shorten_receiver_names(reruns.list_receivers_called(pk, asked_at)).values()
    if row.status == Status.PROCESSING:
        text = gettext("Delivery #%(id)d is running now.")
    elif names:
        text = gettext("Delivery #%(id)d was run again: %(names)s. Its status is now: %(status)s.")
    else:
        text = gettext("No receiver has run for delivery #%(id)d. Its status is now: %(status)s.")
    status = row.get_status_display()
    if row.reason in SHORT_REASONS:
        status = f"{status} ({SHORT_REASONS[row.reason]})"
    values = {"id": pk, "names": shorten(", ".join(names), 200), "status": status}
    level = messages.SUCCESS if row.status == Status.SUCCEEDED else messages.WARNING
    messages.add_message(request, level, text % values)
