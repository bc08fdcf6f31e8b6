"""Whether an answer of the Delivery API is from before a delivery's event.

An answer is stale if it disagrees with the delivery, and with every later delivery too.
"""

from ..events import InvalidPayload
from ..events.superseding import comes_after, scope_of
from ..models import Delivery, Status
from ..models.history import COLUMNS, rows_after
from .answers import PublishedAnswer
from .states import CHANGE_TYPES, last_of, load_states, state_of
from .timing import CLOCK_SKEW_SECONDS

_VARIANT_PUBLISHED = "entry_variant_published"
_VARIANT_WITHDRAWALS = ("entry_variant_unpublished", "entry_variant_deleted")
_ENTRY_WITHDRAWALS = ("entry_unpublished", "entry_deleted")


def is_stale(answer: PublishedAnswer, delivery: Delivery, environment: str) -> bool:
    if delivery.event_type in CHANGE_TYPES:
        is_stale_in = _is_entry_stale
    elif delivery.event_type in (_VARIANT_PUBLISHED, *_VARIANT_WITHDRAWALS):
        is_stale_in = _is_variant_stale
    else:
        # Other events, such as saving a draft, do not change what is published.
        return False
    scope = scope_of(delivery)
    return any(
        is_stale_in(answer, delivery, environment, locale)
        for locale in answer.tried_locales
        if scope.concerns(environment=environment, locale=locale)
    )


def is_variant_online_in_log(delivery: Delivery, environment: str, locale: str | None) -> bool:
    """Whether the last that the log has of the delivery's variant is a publish."""
    last = last_of(_load_variant_events(delivery, environment, locale))
    return last is not None and last.event_type == _VARIANT_PUBLISHED


def _is_entry_stale(
    answer: PublishedAnswer, delivery: Delivery, environment: str, locale: str
) -> bool:
    own = state_of(delivery)
    if answer.agrees_with(own, locale):
        return False
    known = load_states({delivery.resource, own.resource})[own.resource]
    return not any(
        comes_after(state, own)
        and state.scope.concerns(environment=environment, locale=locale)
        and answer.agrees_with(state, locale)
        for state in known
    )


def _is_variant_stale(
    answer: PublishedAnswer, delivery: Delivery, environment: str, locale: str
) -> bool:
    """It is not known whose `_version` a variant's answer has, so its time is checked instead."""
    is_shown = locale == answer.shown_locale and answer.has_variant(str(delivery.event.variant_uid))
    was_published = delivery.event_type == _VARIANT_PUBLISHED
    if is_shown and was_published:
        return _shows_an_earlier_publish(answer, delivery, environment, locale)
    if is_shown == was_published:
        return False
    explaining_types = (
        (_VARIANT_PUBLISHED,) if is_shown else (*_VARIANT_WITHDRAWALS, *_ENTRY_WITHDRAWALS)
    )
    explanations = rows_after([delivery], Delivery.objects.filter(event_type__in=explaining_types))
    return not any(
        comes_after(row, delivery)
        and row.variant_uid in ("", delivery.variant_uid)
        and scope_of(row).concerns(environment=environment, locale=locale)
        for row in explanations
    )


def _shows_an_earlier_publish(
    answer: PublishedAnswer, delivery: Delivery, environment: str, locale: str
) -> bool:
    """Whether the answer may be of a publish of the variant before this delivery's."""
    earlier_publishes = [
        row
        for row in _load_variant_events(delivery, environment, locale)
        if row.event_type == _VARIANT_PUBLISHED and row.pk < delivery.pk
    ]
    published_at = answer.variant_published_at(str(delivery.event.variant_uid))
    if published_at is None:
        return bool(earlier_publishes) and answer.version != delivery.event.version
    if published_at.timestamp() < delivery.received_time - CLOCK_SKEW_SECONDS:
        return True
    return any(
        published_at.timestamp() <= _read_sending_time(row)
        for row in earlier_publishes
        if row.received_time >= delivery.received_time - 2 * CLOCK_SKEW_SECONDS
    )


def _load_variant_events(
    delivery: Delivery, environment: str, locale: str | None
) -> list[Delivery]:
    """The publishes and withdrawals of the delivery's variant in one place, in order of arrival."""
    rows = Delivery.objects.filter(
        resource=delivery.resource,
        event_type__in=[_VARIANT_PUBLISHED, *_VARIANT_WITHDRAWALS],
        variant_uid=delivery.variant_uid,
    ).exclude(status__in=[Status.DUPLICATE, Status.REJECTED])
    return [
        row
        for row in rows.only(*COLUMNS).order_by("pk")
        if scope_of(row).concerns(environment=environment, locale=locale)
    ]


def _read_sending_time(delivery: Delivery) -> float:
    """Prefer the time in the body, which is from the same clock as the API's times."""
    try:
        sent_at = delivery.event.triggered_at
    except InvalidPayload:
        sent_at = None
    return sent_at.timestamp() if sent_at else delivery.received_time
