"""The Receivers page: each one's state and figures, the live processes, and the buttons' views."""

from collections.abc import Callable
from datetime import timedelta
from typing import Any

from django.contrib import messages
from django.core.exceptions import PermissionDenied
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.urls import URLPattern
from django.utils import timezone
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from ...common.text import printable
from ...conf import get_config
from ...intake.responses import RedirectThen
from ...models import Delivery, Process, Receiver
from ...operations import outages, pausing, schedule_report
from ...operations.diagnosis import diagnose
from ...operations.health import paused_receivers
from ...operations.receivers import UnknownReceiver, list_names, resolve
from ...processing import runners
from ..actions.action_request import get_actor
from ..shared.banners import (
    build_banner,
    warn_about_loops,
    warn_about_processes,
    warn_about_schedule,
)
from ..shared.base import ReadOnlyAdmin, admin_url, log_url, render
from ..shared.permissions import can_view, has_permission
from .receiver_cards import build_cards
from .schedule import build_task_rows

#: "Run on past deliveries" suggests going back this far.
_CATCH_UP_PERIOD = timedelta(days=7)

#: Takes the request and the name of the receiver that it is about.
_ButtonHandler = Callable[[HttpRequest, str], HttpResponse]


class ReceiverAdmin(ReadOnlyAdmin):
    """The Receivers page is another view of the log, so it needs `DeliveryAdmin` on its site."""

    def has_view_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return can_view(self.admin_site, request, Delivery)

    def get_urls(self) -> list[URLPattern]:
        return [
            self.build_route("", "changelist", self.changelist_view),
            self._build_button_route("pause", self._pause, "cs_webhooks.pause_receiver"),
            self._build_button_route("resume", self._resume, "cs_webhooks.pause_receiver"),
            self._build_button_route("probe", self._try_now, "cs_webhooks.retry_delivery"),
        ]

    def changelist_view(
        self, request: HttpRequest, extra_context: dict[str, Any] | None = None
    ) -> HttpResponse:
        if not self.has_view_permission(request):
            raise PermissionDenied
        diagnosis = diagnose()
        processes = diagnosis.processes
        # A finding about one receiver is on its card.
        general = [finding for finding in diagnosis.findings if not finding.receiver]
        tasks = schedule_report.report_tasks()
        context: dict[str, object] = {
            "title": _("Receivers"),
            "cs_parent_template": "admin/cs_webhooks/page.html",
            "cards": build_cards(self, request, diagnosis),
            "processes": [(process, _count_receivers(process)) for process in processes],
            "tasks": build_task_rows(tasks),
            "runner": get_config().runner,
            "warnings": [
                *warn_about_processes(processes),
                *(build_banner(self, request, each, is_on_log=False) for each in general),
                *warn_about_loops(self),
                *warn_about_schedule(self, request, tasks),
            ],
            "may_pause": has_permission(request, "pause", "receiver"),
            "may_retry": has_permission(request, "retry"),
            "may_discard": has_permission(request, "discard"),
            "catch_up_since": (timezone.now() - _CATCH_UP_PERIOD).isoformat(timespec="minutes"),
        }
        return render(self, request, "receivers", {**context, **(extra_context or {})})

    def _pause(self, request: HttpRequest, name: str) -> HttpResponse:
        try:
            was_running = pausing.pause(name, get_actor(request))
        except pausing.CannotPause as error:
            messages.error(request, printable(error))
            return self._redirect(request)
        if was_running:
            text = gettext("The receiver %(name)s is paused. Its calls wait until it is resumed.")
            _tell(request, messages.SUCCESS, text, name)
        else:
            text = gettext("The receiver %(name)s was paused already.")
            _tell(request, messages.WARNING, text, name)
        return self._redirect(request)

    def _resume(self, request: HttpRequest, name: str) -> HttpResponse:
        if not pausing.resume(name, get_actor(request)):
            text = gettext("The receiver %(name)s was not paused, so there is nothing to resume.")
            _tell(request, messages.WARNING, text, name)
            return self._redirect(request)
        text = gettext("The receiver %(name)s is resumed. The calls that have waited run in order.")
        _tell(request, messages.SUCCESS, text, name)
        return RedirectThen(self._get_return_url(request), runners.wake(request))

    def _try_now(self, request: HttpRequest, name: str) -> HttpResponse:
        if {row.name for row in paused_receivers()}.intersection(list_names(name)):
            text = gettext("The receiver %(name)s is paused. It is probed when you resume it.")
            _tell(request, messages.WARNING, text, name)
            return self._redirect(request)
        if not outages.try_now(name, get_actor(request)):
            text = gettext("The receiver %(name)s is not down, so it needs no probe.")
            _tell(request, messages.WARNING, text, name)
            return self._redirect(request)
        text = gettext(
            "A probe of %(name)s is due now. If it succeeds, all its waiting calls run. "
            "Reload this page to see the result."
        )
        _tell(request, messages.SUCCESS, text, name)
        return RedirectThen(self._get_return_url(request), runners.wake(request))

    def _build_button_route(self, name: str, act: _ButtonHandler, permission: str) -> URLPattern:
        """Return the URL pattern of a button that posts a receiver's name."""

        def view(request: HttpRequest) -> HttpResponse:
            user: Any = request.user
            if not (self.has_view_permission(request) and user.has_perm(permission)):
                raise PermissionDenied
            try:
                receiver_name = resolve(request.POST.get("name", ""))
            except UnknownReceiver as error:
                messages.error(request, printable(error))
                return self._redirect(request)
            return act(request, receiver_name)

        return self.build_post_route(f"{name}/", name, view)

    def _redirect(self, request: HttpRequest) -> HttpResponse:
        return HttpResponseRedirect(self._get_return_url(request))

    def _get_return_url(self, request: HttpRequest) -> str:
        if "from_log" in request.POST:
            return log_url(self)
        return admin_url(self, Receiver, "changelist")


def _tell(request: HttpRequest, level: int, text: str, name: str) -> None:
    messages.add_message(request, level, text % {"name": printable(name)})


def _count_receivers(process: Process) -> int:
    return len({receiver["name"] for receiver in process.receivers})
