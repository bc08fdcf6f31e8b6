"""The cells of the log. A column's function name is also its CSS class, as `field-<name>`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime

from django.contrib import admin
from django.http import HttpRequest
from django.utils import timezone
from django.utils.html import format_html, format_html_join
from django.utils.safestring import mark_safe
from django.utils.timesince import timeuntil
from django.utils.translation import gettext, ngettext
from django.utils.translation import gettext_lazy as _

from ...events.types import FAIL, START, get_phase
from ...models import CallState, Delivery, Origin, Status, Trigger
from ...models.choices import QUEUE_STATES
from ...operations.receivers import FailingCall, failing_calls
from ...operations.waits import Wait, find_running_ahead, load_waits, waits_for
from .base import ModelAdmin, delivery_url, preserve_filters
from .formatting import format_names, format_version, render_age, shorten, state_label, strip_module
from .permissions import has_permission
from .reasons import SHORT_REASONS, describe_wait

_MAX_FAILURES_SHOWN = 3
_MAX_WAITS_SHOWN = 3
#: A row with one of these reasons says what its calls wait for at this moment.
REASONS_WITH_WAITS = (*QUEUE_STATES, CallState.BLOCKED)
_EMPTY_CELL = mark_safe('<span class="cs-nothing">&ndash;</span>')


@dataclass
class CallProblems:
    """What a row's status cell shows beyond the row's own columns."""

    failures: list[FailingCall] = field(default_factory=list)
    #: A link to the earlier delivery that the row waits for.
    blocker_link: str = ""
    #: By receiver, if the row has one of `REASONS_WITH_WAITS`.
    waits: dict[str, Wait] = field(default_factory=dict)


def load_call_problems(log_admin: ModelAdmin, rows: Iterable[Delivery]) -> None:
    """Attach to these rows what fails on them and what they wait for, with no query per row."""
    unsuccessful = {row.pk: row for row in rows if row.status != Status.SUCCEEDED}
    for pk, failures in failing_calls(list(unsuccessful)).items():
        get_call_problems(unsuccessful[pk]).failures = failures
    queued_ids = [pk for pk, row in unsuccessful.items() if row.reason in REASONS_WITH_WAITS]
    for pk, waits in load_waits(queued_ids).items():
        get_call_problems(unsuccessful[pk]).waits = waits
    waiting_ids = [pk for pk, row in unsuccessful.items() if row.reason == "waiting"]
    ready = [row for row in unsuccessful.values() if _is_ready(row)]
    for pk, blocker_id in (waits_for(waiting_ids) | find_running_ahead(ready)).items():
        url = delivery_url(log_admin, "change", blocker_id)
        link = format_html('<a href="{}">#{}</a>', url, str(blocker_id))
        get_call_problems(unsuccessful[pk]).blocker_link = link


def _is_ready(row: Delivery) -> bool:
    """Whether the delivery would run now, if its resource and a runner were free."""
    return row.status == Status.PENDING and not row.reason


def get_call_problems(row: Delivery) -> CallProblems:
    problems: CallProblems = vars(row).setdefault("cs_call_problems", CallProblems())
    return problems


@admin.display(description=_("Id"))
def number(row: Delivery) -> str:
    return f"#{row.pk}"


@admin.display(description=_("Received"))
def received(row: Delivery) -> str:
    origin = None if row.origin == Origin.HTTP else row.get_origin_display()
    return _render_cell(render_age(row.received_at), origin)


@admin.display(description=_("Action"))
def action(row: Delivery) -> str:
    name = shorten(row.action.replace("_", " "), 30)
    phase = get_phase(row.event_type)
    if phase == FAIL:
        failure = gettext("%(action)s failed") % {"action": name}
        badge = format_html('<span class="cs-badge cs-failed">{}</span>', failure)
        return _render_cell(badge, gettext("in Contentstack"))
    return _render_cell(name, gettext("started") if phase == START else None)


@admin.display(description=_("Module"))
def module(row: Delivery) -> str:
    return _render_cell(shorten(row.module.replace("_", " "), 30), shorten(row.content_type, 30))


@admin.display(description=_("Title"))
def title(row: Delivery) -> str:
    if row.status == Status.REJECTED:
        return _render_cell(row.reason.replace("_", " "), shorten(row.detail, 60))
    return _render_cell(shorten(row.title or row.uid, 80), format_version(row.version))


@admin.display(description=_("Environment, locale"))
def environment_and_locale(row: Delivery) -> str:
    return _render_cell(format_names(row.environment, 40), format_names(row.locale, 40))


@admin.display(description=_("Answer to Contentstack"))
def answer(row: Delivery) -> str:
    return _label_for_phones(gettext("Answer to Contentstack"), format_answer(row))


@admin.display(description=_("Receivers' outcome"))
def outcome(row: Delivery) -> str:
    return _label_for_phones(gettext("Receivers' outcome"), render_outcome(row))


def format_answer(row: Delivery) -> str:
    return f"HTTP {row.response_status}" if row.response_status else gettext("No request")


def render_status(row: Delivery) -> str:
    return format_html(
        '<span class="cs-badge cs-{}">{}</span>', row.status, row.get_status_display()
    )


def render_outcome(row: Delivery) -> str:
    """Return the status, with notes on what the delivery waits for and on what has failed."""
    return _render_cell(render_status(row), *_describe_progress(row), *_describe_failures(row))


def make_links_column(log_admin: ModelAdmin, request: HttpRequest) -> Callable[[Delivery], str]:
    """Return the last column, whose Retry button depends on the user's permissions."""
    may_retry = has_permission(request, Trigger.RETRY)
    details_url_for = _make_url_builder(log_admin, request, "change")
    retry_url_for = _make_url_builder(log_admin, request, "retry")

    @admin.display(description=_("Details"))
    def links(row: Delivery) -> str:
        html = format_html('<a href="{}">{}</a>', details_url_for(row), _("Call details"))
        if may_retry and row.status in (Status.FAILED, Status.RETRYING):
            # The row is inside the form for actions, and forms cannot nest.
            html += format_html(
                ' <button class="cs-button" form="cs-row-form" formaction="{}">{}</button>',
                retry_url_for(row),
                _("Retry"),
            )
        return html

    return links


def _make_url_builder(
    log_admin: ModelAdmin, request: HttpRequest, view_name: str
) -> Callable[[Delivery], str]:
    """Reverse a delivery's URL once for the page, not once for each row."""
    sample_url = preserve_filters(log_admin, request, delivery_url(log_admin, view_name, 0))
    before_id, _sample_id, after_id = sample_url.rpartition("/0/")
    return lambda row: f"{before_id}/{row.pk}/{after_id}"


def _label_for_phones(label: str, content: str) -> str:
    """On a phone the table has no header, so the style sheet shows this label in the cell."""
    return format_html('<span data-cs-label="{}"></span>{}', label, content)


def _render_cell(main: object, *notes: object) -> str:
    """Return the main text with each note in small type below it. Empty notes are left out."""
    markup = '<span class="cs-note">{}</span>'
    rendered_notes = format_html_join("", markup, ([note] for note in notes if note))
    return format_html("{}{}", main or _EMPTY_CELL, rendered_notes)


def _describe_progress(row: Delivery) -> list[str]:
    notes = []
    if row.attempt_count:
        text = ngettext("%(count)d attempt", "%(count)d attempts", row.attempt_count)
        notes.append(text % {"count": row.attempt_count})
    blocker_link = get_call_problems(row).blocker_link
    if waits := get_call_problems(row).waits:
        notes += _describe_waits(waits)
    elif row.reason in SHORT_REASONS:
        notes.append(format_html("{} {}", SHORT_REASONS[row.reason], blocker_link))
    elif blocker_link:
        notes.append(format_html("{} {}", gettext("behind a running delivery"), blocker_link))
    if row.status == Status.RETRYING and row.next_attempt_at:
        notes.append(_describe_next_retry(row.next_attempt_at))
    if row.unlogged_rejections:
        count = row.unlogged_rejections
        text = ngettext("and %(count)d more request", "and %(count)d more requests", count)
        notes.append(text % {"count": count})
    return notes


def _describe_waits(waits: dict[str, Wait]) -> list[str]:
    """A receiver is named only if there are several."""
    notes = []
    for name, wait in list(waits.items())[:_MAX_WAITS_SHOWN]:
        subject = strip_module(name) if len(waits) > 1 else gettext("its receiver")
        short_names = [strip_module(each) for each in wait.prerequisites]
        notes.append(shorten(describe_wait(replace(wait, prerequisites=short_names), subject), 160))
    return notes


def _describe_failures(row: Delivery) -> list[str]:
    failures = get_call_problems(row).failures
    notes = [_render_failure(failure) for failure in failures[:_MAX_FAILURES_SHOWN]]
    not_shown = len(failures) - _MAX_FAILURES_SHOWN
    if not_shown > 0:
        text = ngettext("and %(count)d more receiver", "and %(count)d more receivers", not_shown)
        notes.append(text % {"count": not_shown})
    return notes


def _render_failure(failure: FailingCall) -> str:
    error = ": ".join(part for part in (strip_module(failure.type), failure.message) if part)
    return format_html(
        '<span class="cs-fault"><code title="{}">{}</code> <samp>{}</samp></span>',
        shorten(failure.receiver, 255),
        shorten(strip_module(failure.receiver), 40),
        shorten(error or state_label(failure.outcome), 80),
    )


def _describe_next_retry(time: datetime) -> str:
    seconds = (time - timezone.now()).total_seconds()
    if seconds <= 0:
        return gettext("next retry is due")
    wait = gettext("%(seconds)d s") % {"seconds": seconds + 1} if seconds < 60 else timeuntil(time)
    return gettext("next retry in %(time)s") % {"time": wait}
