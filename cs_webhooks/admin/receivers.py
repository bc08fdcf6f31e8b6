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
from ..models import Delivery, Process, Receiver
from ..operations import pausing
from ..operations.health import live_processes
from ..operations.receivers import UnknownReceiver, resolve
from ..processing import runners
from .action_request import get_actor
from .banners import warn_about_hung_calls, warn_about_loops, warn_about_processes
from .base import ReadOnlyAdmin, admin_url, log_url, render
from .permissions import can_view, has_permission
from .receiver_cards import build_cards

#: "Run on past deliveries" suggests going back this far.
_CATCH_UP_PERIOD = timedelta(days=7)


class ReceiverAdmin(ReadOnlyAdmin):
    """The Receivers page is another view of the log, so it needs `DeliveryAdmin` on its site."""

    def has_view_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return can_view(self.admin_site, request, Delivery)

    def get_urls(self) -> list[URLPattern]:
        return [
            self.build_route("", "changelist", self.changelist_view),
            self.build_route("pause/", "pause", require_POST(self._pause)),
            self.build_route("resume/", "resume", require_POST(self._resume)),
        ]

    def changelist_view(
        self, request: HttpRequest, extra_context: dict[str, Any] | None = None
    ) -> HttpResponse:
        if not self.has_view_permission(request):
            raise PermissionDenied
        processes = live_processes()
        context: dict[str, object] = {
            "title": _("Receivers"),
            "cs_parent_template": "admin/cs_webhooks/page.html",
            "cards": build_cards(self),
            "processes": [(process, _count_receivers(process)) for process in processes],
            "runner": get_config().runner,
            "warnings": [
                *warn_about_processes(processes),
                *warn_about_hung_calls(self),
                *warn_about_loops(self),
            ],
            "may_pause": has_permission(request, "pause", "receiver"),
            "may_retry": has_permission(request, "retry"),
            "may_discard": has_permission(request, "discard"),
            "catch_up_since": (timezone.now() - _CATCH_UP_PERIOD).isoformat(timespec="minutes"),
        }
        return render(self, request, "receivers", {**context, **(extra_context or {})})

    def _pause(self, request: HttpRequest) -> HttpResponse:
        self._require_permission(request, "pause", "receiver")
        name = _resolve_posted_name(request)
        if name is not None:
            pausing.pause(name, get_actor(request))
            text = gettext("The receiver %(name)s is paused. Its calls gather until it is resumed.")
            messages.success(request, text % {"name": printable(name)})
        return HttpResponseRedirect(self._get_return_url(request))

    def _resume(self, request: HttpRequest) -> HttpResponse:
        self._require_permission(request, "pause", "receiver")
        name = _resolve_posted_name(request)
        if name is None:
            return HttpResponseRedirect(self._get_return_url(request))
        due_ids = pausing.resume(name, get_actor(request))
        text = gettext(
            "The receiver %(name)s is resumed. The calls that have gathered run in order."
        )
        messages.success(request, text % {"name": printable(name)})
        return RedirectThen(self._get_return_url(request), runners.wake(request, due_ids or []))

    def _require_permission(self, request: HttpRequest, action: str, model_name: str) -> None:
        if not (self.has_view_permission(request) and has_permission(request, action, model_name)):
            raise PermissionDenied

    def _get_return_url(self, request: HttpRequest) -> str:
        if "from_log" in request.POST:
            return log_url(self)
        return admin_url(self, Receiver, "changelist")


def _resolve_posted_name(request: HttpRequest) -> str | None:
    """Return the receiver that a button names. If there is none, tell the user and return None."""
    try:
        return resolve(request.POST.get("name", ""))
    except UnknownReceiver as error:
        messages.error(request, printable(error))
        return None


def _count_receivers(process: Process) -> int:
    return len({receiver["name"] for receiver in process.receivers})
