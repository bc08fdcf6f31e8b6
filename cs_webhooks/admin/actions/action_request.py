"""A POST that retries, replays, discards or erases: who sent it, for which rows, and its answer.

An action that asks first takes the same steps on each POST. It counts what it would do, and passes
that to `find_agreed_ids`. Then it either asks, or acts on those ids and reports the result.
"""

from uuid import uuid4

from django import forms
from django.contrib import messages
from django.contrib.admin.helpers import ACTION_CHECKBOX_NAME
from django.core.exceptions import PermissionDenied
from django.db.models import Max, QuerySet
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.utils.http import url_has_allowed_host_and_scheme
from django.utils.translation import gettext, ngettext

from ...common.hashing import short_hash
from ...common.text import storable
from ...models import AuditRecord, Delivery, Trigger
from ...operations.records import QUERY_MARK, Actor, find_record
from ..shared.base import ModelAdmin, delivery_url, get_viewable_row, preserve_filters, render
from ..shared.filter_text import describe_filters, look_up_names
from ..shared.formatting import format_exact_time
from ..shared.period import Period, read_query
from ..shared.permissions import has_permission
from .counted import Counted

#: The fields of the first POST that the confirmation page's form sends again.
_CARRIED_FIELDS = (
    "action",
    "select_across",
    "from_log",
    "began_at",
    "receiver",
    ACTION_CHECKBOX_NAME,
)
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
    query = read_query(request).copy()
    bounds = Period(query).bounds
    for name in Period.base_fields:
        query.pop(name, None)
        if name in bounds:
            # With its offset, a time means the same to whoever reads the record.
            query[name] = bounds[name].isoformat()
    return QUERY_MARK + query.urlencode() if query else "all"


class ActionRequest:
    """One request to do `action` to some deliveries."""

    def __init__(
        self, log_admin: ModelAdmin, request: HttpRequest, action: str, rows: QuerySet[Delivery]
    ) -> None:
        self.log_admin = log_admin
        self.request = request
        self.action = action
        self.actor = get_actor(request)
        #: Where Cancel leads, and where the result is shown.
        self.return_url = _read_starting_page(request) or request.get_full_path()
        self.encoded_selection = encode_selection(request)
        receiver = request.POST.get("receiver") or request.GET.get("receiver")
        #: The only receiver concerned: that of the button, or else that of the log's filter.
        self.receiver = storable(receiver, 255) or None
        self.period = Period(read_query(request))
        # What arrives after the count was made has not been agreed to.
        self.newest_id = self._find_newest_counted_id()
        self.rows = rows.filter(pk__lte=self.newest_id)
        #: How many rows have come to match since the count, and are left alone.
        self._newcomer_count = 0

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
        counted_all_time = not self.request.POST.get("counted", "").strip("/")
        return not self._has_new_period or (self.action == Trigger.RETRY and counted_all_time)

    @property
    def _has_new_period(self) -> bool:
        return self.request.POST.get("counted", self.period.as_shown) != self.period.as_shown

    @property
    def token(self) -> str | None:
        """One page's token serves all its buttons, so it is combined with what was asked for."""
        page_token = self.request.POST.get("token")
        if not page_token:
            return None
        return short_hash(ascii((page_token, str(self.action), self.scope)).encode())

    def find_agreed_ids(self, counted: Counted) -> list[int] | None:
        """Return the ids to act on, oldest first, or None if the user has to be asked."""
        post = self.request.POST
        if not self.is_confirmed:
            return None
        # A script, or a page of an earlier release, confirms without saying what it has seen.
        agreed = Counted.decode(post["agreed"]) if "agreed" in post else counted
        if agreed is None or counted.warns_of_more_than(agreed):
            return None
        # In a busy log the rows change between any two requests, so that is asked about only once.
        # A user who has narrowed the period expects fewer rows.
        may_differ = "asked_again" in post or self._has_new_period
        if counted.ids != agreed.ids and not may_differ:
            return None
        self._newcomer_count = len(counted.ids - agreed.ids)
        return sorted(counted.ids & agreed.ids)

    def ask(
        self, template: str, title: object, counted: Counted, **context: object
    ) -> HttpResponse:
        """Return a page whose form makes this request again, confirmed."""
        # The first of two clicks changes the rows, which is no reason to ask the second.
        if repeat := self._report_repeat():
            return repeat
        query = read_query(self.request)
        post = self.request.POST
        fields = [(name, value) for name in _CARRIED_FIELDS for value in post.getlist(name)]
        fields += [("token", uuid4().hex), ("newest", str(self.newest_id))]
        fields.append(("agreed", counted.encode()))
        why_asked_again = ""
        if self.is_confirmed:
            fields.append(("asked_again", "1"))
            why_asked_again = gettext("The deliveries have changed since they were counted.")
        elif "confirm" in post and self.period.is_valid():
            why_asked_again = gettext("You changed the period, so it was counted again.")
        shared = {
            "title": title,
            "original": str(title),
            "count": len(counted.ids),
            "cancel_url": self.return_url,
            "receiver": self.receiver,
            "error": (query["error"], query.get("place", "")) if "error" in query else None,
            "active_filters": describe_filters(query, look_up_names(query)),
            "period": self.period if selects_all_matching(self.request) else None,
            "why_asked_again": why_asked_again,
            "fields": fields,
        }
        return render(self.log_admin, self.request, template, {**shared, **context})

    def report_success(self, text: str) -> None:
        if self._newcomer_count:
            left_alone = ngettext(
                "%(count)d more delivery has come to match since, and was left alone.",
                "%(count)d more deliveries have come to match since, and were left alone.",
                self._newcomer_count,
            )
            text += " " + left_alone % {"count": self._newcomer_count}
        messages.success(self.request, text)

    def report_nothing_done(self, text: str) -> HttpResponse:
        """Say `text`, unless the cause is that an earlier click has done it all."""
        if repeat := self._report_repeat():
            return repeat
        messages.warning(self.request, text)
        return HttpResponseRedirect(self.return_url)

    def _report_repeat(self) -> HttpResponse | None:
        """A browser drops the response to the first of two clicks, so the second has to tell."""
        record = find_record(self.token)
        if record is None:
            return None
        messages.success(self.request, _describe_first_click(record))
        return HttpResponseRedirect(self.return_url)

    def _find_newest_counted_id(self) -> int:
        """Return the log's newest id when the confirmation page was made, or else now."""
        counted = self.request.POST.get("newest", "")
        if self.is_confirmed and counted.isdecimal():
            return int(counted[:MAX_ID_DIGITS])
        return Delivery.objects.aggregate(newest=Max("pk"))["newest"] or 0


def _read_starting_page(request: HttpRequest) -> str | None:
    """Return the page that has the action's button, if its form names one on this site."""
    url = request.POST.get("began_at", "")
    is_here = url.startswith("/") and url_has_allowed_host_and_scheme(url, allowed_hosts=None)
    return url if is_here and url.isprintable() else None


def _describe_first_click(record: AuditRecord) -> str:
    if record.action == AuditRecord.Action.ERASE:
        # A large erasure has several records, so this one's count may fall short.
        text = gettext("Your click at %(time)s erased the deliveries. Nothing was erased twice.")
    elif record.action == AuditRecord.Action.DISCARD:
        text = ngettext(
            "Your click at %(time)s discarded the work on %(count)d delivery. It counts once.",
            "Your click at %(time)s discarded the work on %(count)d deliveries. It counts once.",
            record.count,
        )
    else:
        text = ngettext(
            "Your click at %(time)s queued %(count)d delivery. It counts once.",
            "Your click at %(time)s queued %(count)d deliveries. It counts once.",
            record.count,
        )
    return text % {"time": format_exact_time(record.created_at), "count": record.count}
