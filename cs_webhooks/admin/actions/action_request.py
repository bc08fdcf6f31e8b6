"""A POST that retries, replays, discards or erases: who sent it, for which rows, and its answer."""

from urllib.parse import urlencode
from uuid import uuid4

from django import forms
from django.contrib.admin.helpers import ACTION_CHECKBOX_NAME
from django.core.exceptions import PermissionDenied
from django.db.models import Max, QuerySet
from django.http import HttpRequest, HttpResponse

from ...common.hashing import short_hash
from ...common.text import storable
from ...models import Delivery, Trigger
from ...operations.records import Actor
from ..shared.base import ModelAdmin, delivery_url, get_viewable_row, preserve_filters, render
from ..shared.filter_text import describe_filters, look_up_names
from ..shared.period import Period
from ..shared.permissions import has_permission

#: The fields of the first POST that the confirmation page's form sends again.
_CARRIED_FIELDS = ("action", "select_across", "from_log", "receiver", ACTION_CHECKBOX_NAME)
#: A number of more digits may not fit the database's integer.
MAX_ID_DIGITS = 18


def get_actor(request: HttpRequest) -> Actor:
    return Actor.of(request.user if request.user.is_authenticated else None)


def selects_all_matching(request: HttpRequest) -> bool:
    """Whether an action is for all rows that match the filters, not only the ticked ones."""
    # The field is read as Django reads it, to which nearly any word means yes.
    return bool(forms.BooleanField().to_python(request.POST.get("select_across")))


def encode_selection(request: HttpRequest) -> str:
    """Return an action's selection, as the audit trail stores it."""
    if not selects_all_matching(request):
        return " ".join(f"#{pk}" for pk in request.POST.getlist(ACTION_CHECKBOX_NAME))
    bounds = Period(request.POST).bounds
    period = urlencode({name: time.isoformat() for name, time in bounds.items()})
    query = "&".join(part for part in (request.GET.urlencode(), period) if part)
    return f"all that match ?{query}" if query else "all"


class ActionRequest:
    """One request to do `action` to some deliveries."""

    def __init__(
        self, log_admin: ModelAdmin, request: HttpRequest, action: str, rows: QuerySet[Delivery]
    ) -> None:
        self.log_admin = log_admin
        self.request = request
        self.action = action
        self.actor = get_actor(request)
        self.return_url = request.get_full_path()
        self.encoded_selection = encode_selection(request)
        receiver = request.POST.get("receiver") or request.GET.get("receiver")
        #: The only receiver concerned: that of the button, or else that of the log's filter.
        self.receiver = storable(receiver, 255) or None
        self.period = Period(request.POST)
        # A period that cannot be read must not stand for all time.
        in_period = self.period.narrow(rows) if self.period.is_valid() else rows.none()
        # What arrives after the count was made has not been agreed to.
        self.newest_id = self._find_newest_counted_id()
        self.rows = in_period.filter(pk__lte=self.newest_id)

    @classmethod
    def for_one_row(
        cls, log_admin: ModelAdmin, request: HttpRequest, action: str, pk: int
    ) -> "ActionRequest":
        """Read the POST of a button in one row of the log, or in Call Details."""
        if not has_permission(request, action):
            raise PermissionDenied
        get_viewable_row(log_admin, request, str(pk))
        action_request = cls(log_admin, request, action, Delivery.objects.filter(pk=pk))
        if "from_log" in request.POST:
            return_url = delivery_url(log_admin, "changelist")
        else:
            return_url = delivery_url(log_admin, "change", pk)
        action_request.return_url = preserve_filters(log_admin, request, return_url)
        action_request.encoded_selection = f"#{pk}"
        return action_request

    @property
    def scope(self) -> str:
        """The receiver and the selection, as the audit trail stores them."""
        if self.receiver:
            return f"only {self.receiver}: {self.encoded_selection}"
        return self.encoded_selection

    @property
    def is_confirmed(self) -> bool:
        """An answer holds for the period that its page counted. A retry may narrow all time."""
        if "confirm" not in self.request.POST or not self.period.is_valid():
            return False
        counted_period = self.request.POST.get("counted", self.period.as_shown)
        if counted_period == self.period.as_shown:
            return True
        counted_all_time = not counted_period.strip("/")
        return self.action == Trigger.RETRY and counted_all_time

    @property
    def token(self) -> str | None:
        """One page's token serves all its buttons, so it is combined with what was asked for."""
        page_token = self.request.POST.get("token")
        if not page_token:
            return None
        return short_hash(ascii((page_token, str(self.action), self.scope)).encode())

    def render_confirmation(self, template: str, title: object, **context: object) -> HttpResponse:
        """Return a page whose form makes this request again, confirmed."""
        query = self.request.GET
        post = self.request.POST
        carried = [(name, value) for name in _CARRIED_FIELDS for value in post.getlist(name)]
        shared = {
            "title": title,
            "original": str(title),
            "return_url": self.return_url,
            "receiver": self.receiver,
            "error": (query["error"], query.get("place", "")) if "error" in query else None,
            "active_filters": describe_filters(query, look_up_names(query)),
            "period": self.period if selects_all_matching(self.request) else None,
            "recounted": "confirm" in post,
            "fields": [*carried, ("token", uuid4().hex), ("newest", str(self.newest_id))],
        }
        return render(self.log_admin, self.request, template, {**shared, **context})

    def _find_newest_counted_id(self) -> int:
        """Return the log's newest id when the confirmation page was made, or else now."""
        counted = self.request.POST.get("newest", "")
        if self.is_confirmed and counted.isdecimal():
            return int(counted[:MAX_ID_DIGITS])
        return Delivery.objects.aggregate(newest=Max("pk"))["newest"] or 0
