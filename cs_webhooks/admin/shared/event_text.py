"""What Contentstack said in a delivery, as one sentence."""

from django.utils.text import capfirst
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from ...events.types import FAIL, START, SUCCESS, TYPES
from ...models import UNFINISHED, CallState, Delivery, Status
from ...operations.answers.publish_states import PublishState
from .formatting import format_names, shorten

_GIVEN_UP_STATES = (CallState.FAILED, CallState.DISCARDED)
_SUBJECTS_BY_MODULE = {
    "entry": _("the entry"),
    "entry_variant": _("the variant"),
    "workflow": _("the entry"),
    "asset": _("the asset"),
    "content_type": _("the content type"),
    "global_field": _("the global field"),
    "taxonomy": _("the taxonomy"),
    "term": _("the term"),
    "comment": _("the comment"),
    "discussion": _("the discussion"),
    "branch": _("the branch"),
    "release": _("the release"),
}
#: By action and phase, as `events.types.TYPES` has them.
_SENTENCES = {
    ("create", SUCCESS): _("%(subject)s was created."),
    ("update", SUCCESS): _("%(subject)s was saved."),
    ("delete", SUCCESS): _("%(subject)s was deleted."),
    ("resolve", SUCCESS): _("%(subject)s was resolved."),
    ("reopen", SUCCESS): _("%(subject)s was reopened."),
    ("workflow_stage_change", SUCCESS): _("%(subject)s moved to another workflow stage."),
    ("publish", SUCCESS): _("%(subject)s was published to %(environment)s."),
    ("publish", START): _("Contentstack began to publish %(subject)s to %(environment)s."),
    ("publish", FAIL): _("Contentstack failed to publish %(subject)s to %(environment)s."),
    ("unpublish", SUCCESS): _("%(subject)s was unpublished from %(environment)s."),
    ("unpublish", START): _("Contentstack began to unpublish %(subject)s from %(environment)s."),
    ("unpublish", FAIL): _("Contentstack failed to unpublish %(subject)s from %(environment)s."),
    ("deploy", SUCCESS): _("%(subject)s was deployed to %(environment)s."),
    ("deploy", FAIL): _("Contentstack failed to deploy %(subject)s to %(environment)s."),
}


def describe_handling(state: PublishState) -> str:
    """Answer the column "Handled by every matching receiver?"."""
    handling = state.handling
    if handling is None:
        return gettext("Not known")
    if handling.is_complete:
        return gettext("Yes")
    has_given_up = any(each["state"] in _GIVEN_UP_STATES for each in handling.unfinished)
    if handling.never_called or has_given_up:
        return gettext("No")
    if state.latest.status == Status.UNHANDLED:
        return gettext("No receiver matched")
    is_under_way = state.latest.status in UNFINISHED or handling.unfinished
    return gettext("Not yet") if is_under_way else gettext("No")


def describe_event(row: Delivery, environment: str | None = None) -> str:
    """Say what happened in Contentstack. With `environment`, name that one alone."""
    if row.module == "bulk_job" and row.event_type in TYPES:
        return gettext("A bulk job ended.")
    if row.event_type not in TYPES:
        name = shorten(f"{row.module} {row.action}", 80)
        return gettext("Contentstack sent an event of an unknown kind, “%(name)s”.") % {
            "name": name
        }
    module, action, phase = TYPES[row.event_type]
    environments = format_names(environment or row.environment, 80)
    values = {
        "subject": _name_subject(row, module, action),
        "environment": environments or gettext("an unnamed environment"),
    }
    return str(capfirst(_SENTENCES[action, phase] % values))


def _name_subject(row: Delivery, module: str, action: str) -> str:
    if module == "release" and row.title:
        return gettext("the release “%(name)s”") % {"name": shorten(row.title, 80)}
    # A delete removes every version.
    if row.version is None or action == "delete":
        return str(_SUBJECTS_BY_MODULE[module])
    if module == "entry_variant":
        return gettext("version %(number)s of the variant") % {"number": row.version}
    return gettext("version %(number)s") % {"number": row.version}
