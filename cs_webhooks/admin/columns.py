"""The cells of the log."""

from collections.abc import Callable, Iterable
from datetime import datetime

from django.contrib import admin
from django.http import HttpRequest
from django.utils import timezone
from django.utils.html import format_html, format_html_join
from django.utils.safestring import mark_safe
from django.utils.timesince import timeuntil
from django.utils.translation import gettext, ngettext
from django.utils.translation import gettext_lazy as _

from ..events.types import FAIL, START, TYPES
from ..models import Delivery, Origin, Status, Trigger
from ..operations.control import waits_for
from ..operations.receivers import Failure, failing_calls
from .action_request import may
from .base import ModelAdmin, delivery_url, keeping_filters
from .formatting import age, last_name, short, state_label

_PHASES = {START: _("started"), FAIL: _("failed")}
_WAITS = {
    "waiting": _("behind an earlier delivery"),
    "in_burst": _("in a burst"),
    "paused": _("its receiver is paused"),
    "delayed": _("delayed"),
    "postponed": _("postponed"),
    "elsewhere": _("left to another process"),
}
_MOST_FAILURES = 3
_NOTHING = mark_safe('<span class="cs-nothing">&ndash;</span>')


def _cell(main: object, *notes: object) -> str:
    small = format_html_join("", '<span class="cs-note">{}</span>', ([n] for n in notes if n))
    return format_html("{}{}", main or _NOTHING, small)


@admin.display(description=_("Id"))
def number(row: Delivery) -> str:
    return f"#{row.pk}"


@admin.display(description=_("Called at"))
def called_at(row: Delivery) -> str:
    return _cell(age(row.received_at), row.origin != Origin.HTTP and row.get_origin_display())


@admin.display(description=_("Action"))
def action(row: Delivery) -> str:
    phase = TYPES[row.event_type][2] if row.event_type in TYPES else ""
    return _cell(short(row.action.replace("_", " "), 30), _PHASES.get(phase))


@admin.display(description=_("Module"))
def module(row: Delivery) -> str:
    return _cell(short(row.module.replace("_", " "), 30), short(row.content_type, 30))


@admin.display(description=_("Title"))
def title(row: Delivery) -> str:
    if row.status == Status.REJECTED:
        return _cell(row.reason.replace("_", " "), short(row.detail, 60))
    return _cell(short(row.title or row.uid, 80))


@admin.display(description=_("Environment, locale"))
def place(row: Delivery) -> str:
    return _cell(
        *(short(joined.replace(",", ", "), 40) for joined in (row.environment, row.locale))
    )


def load_troubles(log: ModelAdmin, rows: Iterable[Delivery]) -> None:
    """Find for `call_status` what fails on these rows and what they wait for, all at once."""
    troubled = {row.pk: row for row in rows if row.status != Status.SUCCEEDED}
    for pk, failures in failing_calls(list(troubled)).items():
        vars(troubled[pk])["cs_failures"] = failures
    waiting = [pk for pk, row in troubled.items() if row.reason == "waiting"]
    for pk, earlier in waits_for(waiting).items():
        link = format_html(
            '<a href="{}">#{}</a>', delivery_url(log, "change", earlier), str(earlier)
        )
        vars(troubled[pk])["cs_waits_for"] = link


@admin.display(description=_("Call status"))
def call_status(row: Delivery) -> str:
    badge = format_html(
        '<span class="cs-answer">{}</span> <span class="cs-badge cs-{}">{}</span>',
        f"HTTP {row.response_status}" if row.response_status else gettext("No request"),
        row.status,
        row.get_status_display(),
    )
    notes = []
    if count := row.attempt_count:
        notes.append(ngettext("%(count)d attempt", "%(count)d attempts", count) % {"count": count})
    if row.reason in _WAITS:
        notes.append(format_html("{} {}", _WAITS[row.reason], vars(row).get("cs_waits_for", "")))
    if row.status == Status.RETRYING and row.next_attempt_at:
        notes.append(_next_retry(row.next_attempt_at))
    if count := row.unlogged_rejections:
        text = ngettext("and %(count)d more request", "and %(count)d more requests", count)
        notes.append(text % {"count": count})
    failures = vars(row).get("cs_failures", [])
    notes += map(_failure, failures[:_MOST_FAILURES])
    if (count := len(failures) - _MOST_FAILURES) > 0:
        text = ngettext("and %(count)d more receiver", "and %(count)d more receivers", count)
        notes.append(text % {"count": count})
    return _cell(badge, *notes)


def _failure(call: Failure) -> str:
    error = ": ".join(filter(None, (last_name(call.type), call.message)))
    return format_html(
        '<span class="cs-fault"><code title="{}">{}</code> <samp>{}</samp></span>',
        short(call.receiver, 255),
        short(last_name(call.receiver), 40),
        short(error or state_label(call.outcome), 80),
    )


def _next_retry(time: datetime) -> str:
    seconds = (time - timezone.now()).total_seconds()
    if seconds <= 0:
        return gettext("next retry is due")
    wait = gettext("%(seconds)d s") % {"seconds": seconds + 1} if seconds < 60 else timeuntil(time)
    return gettext("next retry in %(time)s") % {"time": wait}


def links(log: ModelAdmin, request: HttpRequest) -> Callable[[Delivery], str]:
    """The last column, which depends on who is looking."""
    may_retry = may(request, Trigger.RETRY)
    # Reversed once for the page, not once for each row.
    details_url, retry_url = (
        keeping_filters(log, request, delivery_url(log, page, 0)).rpartition("/0/")
        for page in ("change", "retry")
    )

    @admin.display(description=_("Details"))
    def links(row: Delivery) -> str:
        html = format_html(
            '<a href="{}/{}/{}">{}</a>', details_url[0], row.pk, details_url[2], _("Call details")
        )
        if may_retry and row.status in (Status.FAILED, Status.RETRYING):
            # The row is inside the form for actions, and forms cannot nest.
            html += format_html(
                ' <button class="cs-button" form="cs-row-form" formaction="{}/{}/{}">{}</button>',
                retry_url[0],
                row.pk,
                retry_url[2],
                _("Retry"),
            )
        return html

    return links
