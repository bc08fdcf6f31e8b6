"""Discard, which drops a delivery's work, and Erase, which removes an entry. Both ask first."""

from functools import partial

from django.contrib import admin, messages
from django.db.models import Max, QuerySet
from django.http import HttpRequest, HttpResponse
from django.utils.translation import gettext, ngettext
from django.utils.translation import gettext_lazy as _

from ...intake.responses import RedirectThen
from ...models import Delivery
from ...operations import discarding
from ...operations import erase as erasing
from ...processing import runners
from ..shared.base import ModelAdmin
from .action_request import ActionRequest
from .counted import Counted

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
    receiver = action_request.receiver
    rows = discarding.discardable(action_request.rows, receiver)
    skipped_count = discarding.count_skipped_for(rows, receiver)
    is_running = discarding.has_running_call(rows, receiver)
    counted = Counted(set(rows.values_list("pk", flat=True)))
    if skipped_count:
        counted.warnings[f"{skipped_count} skipped"] = set()
    if is_running:
        counted.warnings["running"] = set()
    ids = action_request.find_agreed_ids(counted)
    if ids is None:
        is_short = len(counted.ids) <= _MAX_LISTED_ROWS
        return action_request.ask(
            "confirm_discard",
            _("Discard"),
            counted,
            skipped=skipped_count,
            is_running=is_running,
            ineligible=action_request.rows.count() - len(counted.ids),
            rows=rows.filter(pk__in=counted.ids if is_short else []).only(
                "event_type", "title", "uid"
            ),
        )
    done = discarding.discard(
        action_request.rows,
        action_request.actor,
        action_request.scope,
        action_request.token,
        receiver,
        agreed_ids=ids,
        when_committed=partial(runners.run_when_committed, action_request.request),
    )
    if not done.count:
        text = gettext("Nothing was discarded: there is no unfinished or failed work any more.")
        return action_request.report_nothing_done(text)
    text = ngettext(
        "The work on %(count)d delivery was discarded.",
        "The work on %(count)d deliveries was discarded.",
        done.count,
    )
    action_request.report_success(text % {"count": done.count})
    return RedirectThen(action_request.return_url, runners.wake(action_request.request, done.freed))


@admin.action(description=_("Erase the selected entries"), permissions=["erase"])
def erase(log_admin: ModelAdmin, request: HttpRequest, rows: QuerySet[Delivery]) -> HttpResponse:
    action_request = ActionRequest(log_admin, request, "erase", rows)
    with_uid = action_request.rows.exclude(uid="").order_by("uid")
    titles = dict(with_uid.values_list("uid").annotate(Max("title"))[: MAX_UIDS + 1])
    uids = list(titles)
    if len(uids) > MAX_UIDS:
        text = gettext(
            "Nothing was erased: the selection has more than %(count)d uids. Select fewer, or use "
            "manage.py cs_webhooks_erase."
        )
        return action_request.report_nothing_done(text % {"count": MAX_UIDS})
    if uids:
        # Each uid counts as a warning, so that no entry is erased that the page did not name.
        counted = Counted(set(erasing.find(uids)), {uid: set() for uid in uids})
        if action_request.find_agreed_ids(counted) is None:
            return action_request.ask(
                "confirm_erase",
                _("Erase"),
                counted,
                entries=list(titles.items()),
                cannot_find=erasing.CANNOT_FIND,
            )
    return _erase_uids(action_request, uids)


def _erase_uids(action_request: ActionRequest, uids: list[str]) -> HttpResponse:
    """An entry is erased whole, with any delivery that has come since the last count."""
    request = action_request.request
    # The action may have begun on the page of a delivery that is about to go.
    action_request.return_url = request.get_full_path()
    done = erasing.erase(uids, action_request.actor, action_request.token) if uids else None
    if not (done and done.count):
        text = gettext("Nothing was erased: the selected rows have no uid, or are gone already.")
        return action_request.report_nothing_done(text)
    text = ngettext(
        "%(count)d delivery was erased.", "%(count)d deliveries were erased.", done.count
    )
    outcome = text % {"count": done.count}
    messages.success(request, f"{outcome} {erasing.CANNOT_FIND}")
    return RedirectThen(action_request.return_url, runners.wake(request, done.freed))
