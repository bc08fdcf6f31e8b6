"""Check with Contentstack: what the Delivery API has now, beside what the log has."""

from django.contrib import messages
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.utils import timezone
from django.utils.translation import gettext as _

from ...operations.answers import live
from ...operations.answers.entries import load_entry_of
from ..shared.base import ModelAdmin, delivery_url, get_viewable_row, render


def check_with_contentstack(log_admin: ModelAdmin, request: HttpRequest, pk: int) -> HttpResponse:
    """This is a button's view, because each request counts against the organisation's quota."""
    row = get_viewable_row(log_admin, request, str(pk))
    entry = load_entry_of(row, log_admin.get_queryset(request))
    if entry is None or not live.can_ask_about(entry):
        messages.warning(request, _("Contentstack was not asked: no delivery token fits this."))
        return HttpResponseRedirect(delivery_url(log_admin, "change", pk))
    results = live.ask_contentstack(entry)
    answered = [result for result in results if not result.obstacle]
    context = {
        "title": _("Check with Contentstack"),
        "entry": entry,
        "results": results,
        "asked_at": timezone.now(),
        "differing_count": sum(not result.agrees for result in answered),
        "unanswered_count": len(results) - len(answered),
        "time_limit": round(live.TIME_LIMIT_SECONDS),
    }
    return render(log_admin, request, "live_check", context)
