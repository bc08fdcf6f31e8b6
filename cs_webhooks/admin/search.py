"""The log's search box."""

import re

from django.db.models import Q, QuerySet

from ..models import Delivery

_DELIVERY_IDS = re.compile(r"(#[0-9]{1,18}[\s,]*){1,200}")
_MAX_WORDS = 20


def search_deliveries(rows: QuerySet[Delivery], term: str) -> QuerySet[Delivery]:
    if not term:
        return rows
    if _DELIVERY_IDS.fullmatch(term):
        return rows.filter(pk__in=[int(pk) for pk in re.findall("[0-9]+", term)])
    by_uid = Q(uid=term) | Q(release_uid=term) | Q(request_id=term)
    # Uids are indexed and titles cannot be. A word with no digit in it may well be both.
    has_digit = any(character.isdigit() for character in term)
    # Unlike exists(), count() does not tempt the planner into reading the whole table.
    if has_digit and Delivery.objects.filter(by_uid).count():
        return rows.filter(by_uid)
    by_title = Q(*(Q(title__icontains=word) for word in term.split()[:_MAX_WORDS]))
    return rows.filter(by_uid | by_title)
