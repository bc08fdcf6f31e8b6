"""The Receivers page: each one's figures and errors, the processes that run them, and Pause."""

from datetime import timedelta
from typing import Any

from django.contrib import messages
from django.core.exceptions import PermissionDenied
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.urls import URLPattern
from django.utils import timezone
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _
from django.views.decorators.http import require_POST

from ..common.text import printable
from ..conf import get_config
from ..intake.responses import RedirectThen
from ..models import CallState, Delivery, Receiver
from ..operations import control
from ..operations.health import live_processes
from ..operations.receivers import Report, UnknownReceiver, capped, reports, resolve
from ..processing import runners
from ..receivers.registry import SIGNALS, NoticeSignal
from .action_request import actor, may
from .banners import about_processes, about_work
from .base import ReadOnlyAdmin, can_view, log_url, render, url_of
from .formatting import last_name, state_label

_FAILING = (CallState.FAILED, CallState.RETRYING)
# Good news first, then bad, then the rest.
_STATES = dict.fromkeys((CallState.SUCCEEDED, *_FAILING, *CallState))
_MOST_GROUPS = 20
_CATCH_UP = timedelta(days=7)


class ReceiverAdmin(ReadOnlyAdmin):
    """It is another view of the log, so it shows only on a site that has `DeliveryAdmin`."""

    def has_view_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return can_view(self, request, Delivery)

    def get_urls(self) -> list[URLPattern]:
        return [
            self.route("", "changelist", self.changelist_view),
            self.route("pause/", "pause", require_POST(lambda r: self._switch(r, pause=True))),
            self.route("resume/", "resume", require_POST(lambda r: self._switch(r, pause=False))),
        ]

    def changelist_view(
        self, request: HttpRequest, extra_context: dict[str, Any] | None = None
    ) -> HttpResponse:
        if not self.has_view_permission(request):
            raise PermissionDenied
        processes = live_processes()
        context = {
            "title": _("Receivers"),
            "cards": [self._card(report) for report in sorted(reports(), key=_urgency)],
            "processes": [(each, len({r["name"] for r in each.receivers})) for each in processes],
            "runner": get_config().runner,
            "warnings": [*about_processes(processes), *about_work(self)],
            "may_pause": may(request, "pause", "receiver"),
            "may_retry": may(request, "retry"),
            "may_discard": may(request, "discard"),
            "catch_up_since": (timezone.now() - _CATCH_UP).isoformat(timespec="minutes"),
        }
        return render(self, request, "receivers", {**context, **(extra_context or {})})

    def _card(self, report: Report) -> dict[str, Any]:
        def rows(**query: str) -> str:
            return log_url(self, receiver=report.name, **query)

        return {
            "report": report,
            "module": report.name.removesuffix(last_name(report.name)),
            "signals": _signals(report),
            # A notice is sent on the spot, so it can be neither paused nor caught up.
            "is_called": any(
                not isinstance(SIGNALS.get(each.signal), NoticeSignal)
                for each in report.connections
            ),
            "counts": [
                (state, state_label(state), capped(report.counts[state]), rows(state=state))
                for state in _STATES
                if report.counts[state]
            ],
            "failing_url": _is_failing(report) and rows(state=",".join(_FAILING)),
            "errors": [
                (group, rows(error=group.type, place=group.place))
                for group in report.errors[:_MOST_GROUPS]
            ],
            "more_errors": len(report.errors[_MOST_GROUPS:]),
        }

    def _switch(self, request: HttpRequest, *, pause: bool) -> HttpResponse:
        if not (self.has_view_permission(request) and may(request, "pause", "receiver")):
            raise PermissionDenied
        back = log_url(self) if "from_log" in request.POST else url_of(self, Receiver, "changelist")
        try:
            name = resolve(request.POST.get("name", ""))
        except UnknownReceiver as error:
            messages.error(request, printable(error))
            return HttpResponseRedirect(back)
        if pause:
            control.pause(name, actor(request))
            text = gettext("The receiver %(name)s is paused. Its calls gather until it is resumed.")
            messages.success(request, text % {"name": printable(name)})
            return HttpResponseRedirect(back)
        due = control.resume(name, actor(request))
        text = gettext(
            "The receiver %(name)s is resumed. The calls that have gathered run in order."
        )
        messages.success(request, text % {"name": printable(name)})
        return RedirectThen(back, runners.wake(request, due or []))


def _is_failing(report: Report) -> bool:
    return any(report.counts[state] for state in _FAILING)


def _urgency(report: Report) -> tuple[bool, ...]:
    return not _is_failing(report), not report.paused, not report.connections


def _signals(report: Report) -> list[tuple[list[str], list[str]]]:
    """The signals that share their filters, with those filters as `connect` takes them."""
    alike: dict[tuple[str, ...], list[str]] = {}
    for signal, filters in report.connections:
        written = tuple(f"{name}={_written(value)}" for name, value in filters.items())
        alike.setdefault(written, []).append(signal)
    return [(signals, list(filters)) for filters, signals in alike.items()]


def _written(value: object) -> str:
    return ", ".join(map(str, value)) if isinstance(value, list) else str(value)
