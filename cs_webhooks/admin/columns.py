"""The cells of the log."""

from collections.abc import Callable
from datetime import datetime

from django.contrib import admin
from django.http import HttpRequest
from django.utils import timezone
from django.utils.html import format_html, format_html_join
from django.utils.text import Truncator
from django.utils.timesince import timesince, timeuntil
from django.utils.translation import gettext, ngettext
from django.utils.translation import gettext_lazy as _

from ..common.text import printable
from ..events.types import FAIL, START, TYPES
from ..models import Delivery, Origin, Status, Trigger
from ..processing.bursts import IN_BURST
from .base import ModelAdmin, delivery_url, keeping_filters
from .reruns import may

_PHASES = {START: _("started"), FAIL: _("failed")}
_WAITS = {"waiting": _("behind an earlier delivery"), IN_BURST: _("in a burst")}


def exact_time(time: datetime) -> str:
    local = timezone.localtime(time) if timezone.is_aware(time) else time
    return f"{local:%Y-%m-%d %H:%M:%S %Z}".strip()


def _cell(main: object, *notes: object) -> str:
    small = format_html_join("", '<span class="cs-note">{}</span>', ([n] for n in notes if n))
    return format_html("{}{}", main or "\N{EN DASH}", small)


def _short(text: str, length: int) -> str:
    return Truncator(printable(text)).chars(length)


@admin.display(description=_("Called at"))
def called_at(row: Delivery) -> str:
    if (timezone.now() - row.received_at).total_seconds() < 60:
        age = gettext("just now")
    else:
        age = gettext("%(time)s ago") % {"time": timesince(row.received_at, depth=1)}
    time = format_html(
        '<time datetime="{}" title="{}">{}</time>',
        row.received_at.isoformat(),
        exact_time(row.received_at),
        age,
    )
    return _cell(time, row.origin != Origin.HTTP and row.get_origin_display())


@admin.display(description=_("Action"))
def action(row: Delivery) -> str:
    phase = TYPES[row.event_type][2] if row.event_type in TYPES else ""
    return _cell(_short(row.action.replace("_", " "), 30), _PHASES.get(phase))


@admin.display(description=_("Module"))
def module(row: Delivery) -> str:
    return _cell(_short(row.module.replace("_", " "), 30), _short(row.content_type, 30))


@admin.display(description=_("Title"))
def title(row: Delivery) -> str:
    if row.status == Status.REJECTED:
        return _cell(row.reason.replace("_", " "), _short(row.detail, 60))
    return _cell(_short(row.title or row.uid, 80))


@admin.display(description=_("Environment, locale"))
def place(row: Delivery) -> str:
    names = (_short(joined.replace(",", ", "), 40) for joined in (row.environment, row.locale))
    return _cell(*names)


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
        notes.append(str(_WAITS[row.reason]))
    if row.status == Status.RETRYING and row.next_attempt_at:
        notes.append(_next_retry(row.next_attempt_at))
    if count := row.unlogged_rejections:
        text = ngettext("and %(count)d more request", "and %(count)d more requests", count)
        notes.append(text % {"count": count})
    return _cell(badge, *notes)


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
                ' <button class="button" form="cs-row-form" formaction="{}/{}/{}">{}</button>',
                retry_url[0],
                row.pk,
                retry_url[2],
                _("Retry"),
            )
        return html

    return links
