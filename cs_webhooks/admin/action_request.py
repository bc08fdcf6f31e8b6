"""What the requests that change something share: who asks, for which rows, and whether again."""

from typing import Any
from urllib.parse import urlencode
from uuid import uuid4

from django import forms
from django.contrib.admin.helpers import ACTION_CHECKBOX_NAME
from django.core.exceptions import PermissionDenied
from django.db.models import Max, QuerySet
from django.http import HttpRequest, HttpResponse

from ..common.hashing import short_hash
from ..common.text import storable
from ..models import Delivery, Trigger
from ..operations.records import Actor
from .base import ModelAdmin, delivery_url, keeping_filters, render, viewable
from .period import Period

_CARRIED = ("action", "select_across", "from_log", "receiver", ACTION_CHECKBOX_NAME)


def may(request: HttpRequest, action: str, model: str = "delivery") -> bool:
    user: Any = request.user
    return bool(user.has_perm(f"cs_webhooks.{action}_{model}"))


def actor(request: HttpRequest) -> Actor:
    return Actor.of(request.user if request.user.is_authenticated else None)


def _across(request: HttpRequest) -> bool:
    """Read as Django reads it, to which nearly any word means yes."""
    return bool(forms.BooleanField().to_python(request.POST.get("select_across")))


def scope_of(request: HttpRequest) -> str:
    """An action's selection, in words for the audit trail."""
    if not _across(request):
        return " ".join(f"#{pk}" for pk in request.POST.getlist(ACTION_CHECKBOX_NAME))
    period = urlencode({name: t.isoformat() for name, t in Period(request.POST).bounds.items()})
    query = "&".join(filter(None, (request.GET.urlencode(), period)))
    return f"all that match ?{query}" if query else "all"


class ActionRequest:
    """One request to do `action` to some rows."""

    def __init__(
        self, log: ModelAdmin, request: HttpRequest, action: str, rows: QuerySet[Delivery]
    ) -> None:
        self.log, self.request, self.action = log, request, action
        self.actor = actor(request)
        #: Where to go afterwards.
        self.back = request.get_full_path()
        self.rows_in_words = scope_of(request)
        #: The only receiver concerned: that of the button, or else that of the log's filter.
        name = request.POST.get("receiver") or request.GET.get("receiver")
        self.receiver = storable(name, 255) or None
        self.period = Period(request.POST)
        # A period that cannot be read must not stand for all time.
        self.rows = self.period.narrow(rows) if self.period.is_valid() else rows.none()
        # What arrives after the count was made has not been agreed to.
        newest = request.POST.get("newest", "")
        if not (self.confirmed and newest.isdecimal()):
            newest = str(Delivery.objects.aggregate(newest=Max("pk"))["newest"] or 0)
        self.newest = newest[:18]
        self.rows = self.rows.filter(pk__lte=int(self.newest))

    @classmethod
    def for_one(
        cls, log: ModelAdmin, request: HttpRequest, action: str, pk: int
    ) -> "ActionRequest":
        if not may(request, action):
            raise PermissionDenied
        viewable(log, request, str(pk))
        asked = cls(log, request, action, Delivery.objects.filter(pk=pk))
        page = ("changelist",) if "from_log" in request.POST else ("change", pk)
        asked.back = keeping_filters(log, request, delivery_url(log, *page))
        asked.rows_in_words = f"#{pk}"
        return asked

    @property
    def scope(self) -> str:
        return (
            f"only {self.receiver}: {self.rows_in_words}" if self.receiver else self.rows_in_words
        )

    @property
    def confirmed(self) -> bool:
        """An answer holds for the period that its page counted. A retry may narrow all time."""
        post, period = self.request.POST, self.period.as_shown
        counted = post.get("counted", period)
        agreed = counted == period or (self.action == Trigger.RETRY and not counted.strip("/"))
        return "confirm" in post and self.period.is_valid() and agreed

    @property
    def token(self) -> str | None:
        """One page's token serves all its buttons, so it is combined with what was asked for."""
        token = self.request.POST.get("token")
        purpose = (token, str(self.action), self.scope)
        return short_hash(ascii(purpose).encode()) if token else None

    def confirmation(self, template: str, title: object, **context: Any) -> HttpResponse:
        """A page whose form makes this request again, confirmed."""
        query, post = self.request.GET, self.request.POST
        carried = [(name, value) for name in _CARRIED for value in post.getlist(name)]
        shared = {
            "title": title,
            "original": str(title),
            "back": self.back,
            "receiver": self.receiver,
            "error": "error" in query and (query["error"], query.get("place", "")),
            "period": self.period if _across(self.request) else None,
            "recounted": "confirm" in post,
            "fields": [*carried, ("token", uuid4().hex), ("newest", self.newest)],
        }
        return render(self.log, self.request, template, {**shared, **context})
