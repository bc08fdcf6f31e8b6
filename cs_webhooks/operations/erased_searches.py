"""The audit trail names the search that an action was for, which can be a title or an address.

An erasure replaces such a search by `ERASED`. It keeps only those that it can tell are about
something else.
"""

import re
import unicodedata
from collections.abc import Collection
from functools import cache
from urllib.parse import quote_plus, unquote_plus

from django.db.models import Q

from ..common.text import storable
from ..common.url_paths import normalize_path
from ..models import AuditRecord, Delivery
from ..models.batches import split
from .records import LONGEST_SCOPE_CHARACTERS, QUERY_MARK

ERASED = "[erased]"

_BATCH_SIZE = 500
_MOST_WORDS = 20
#: The parameters of the log's URL whose values can quote content, with any lookup after `__`.
_TEXT_PARAMETER = re.compile(
    r"(?<![^&])((?:q|title|content_path|detail|url|_changelist_filters)(?:__\w+)?=)([^&]+)"
)
_DELIVERY_IDS = re.compile(r"[#0-9\s,]*#[0-9]+[\s,]*")


def find_scopes_to_rewrite(uids: Collection[str]) -> dict[int, str]:
    """Return each new scope by its record's id. Call this while the deliveries still exist."""
    names = _list_names(uids)

    @cache
    def may_stay(term: str) -> bool:
        if term == ERASED or term in uids or _DELIVERY_IDS.fullmatch(term):
            return True
        # A search that finds nothing any more may have found deliveries that were pruned since.
        return not _resembles_any(term, names) and _finds_another_delivery(term, uids)

    def rewrite(parameter: re.Match[str]) -> str:
        name, value = parameter.groups()
        term = storable(unquote_plus(value), LONGEST_SCOPE_CHARACTERS).strip()
        return parameter[0] if not term or may_stay(term) else name + quote_plus(ERASED)

    scopes = {}
    records = AuditRecord.objects.filter(scope__contains=QUERY_MARK)
    for pk, scope in records.values_list("pk", "scope"):
        start, mark, query = scope.partition(QUERY_MARK)
        rewritten = _TEXT_PARAMETER.sub(rewrite, query)
        if rewritten != query:
            scopes[pk] = (start + mark + rewritten)[:LONGEST_SCOPE_CHARACTERS]
    return scopes


def _list_names(uids: Collection[str]) -> set[str]:
    """Return every title that these uids have had, and the last segment of every path."""
    names = set()
    for batch in split(list(uids), _BATCH_SIZE):
        rows = Delivery.objects.filter(uid__in=batch).order_by()
        for title, path in rows.values_list("title", "content_path").distinct():
            names.add(_fold(title))
            names.add(_fold((path or "").rpartition("/")[2]))
    return names - {""}


def _resembles_any(term: str, names: Collection[str]) -> bool:
    """Whether the term has one of the names in it, or is made of parts of one."""
    # An address that was copied from a browser is percent-encoded itself.
    text = _fold(f"{term} {normalize_path(term)}")
    words = _fold(term).split()
    return any(name in text or all(word in name for word in words) for name in names)


def _finds_another_delivery(term: str, uids: Collection[str]) -> bool:
    others = Delivery.objects.exclude(uid__in=uids)
    segments = normalize_path(term).split("/")[1:]
    # The site may put a host and a locale in front of the entry's own path.
    paths = ["/" + "/".join(segments[start:]) for start in range(len(segments))]
    indexed = Q(uid=term) | Q(release_uid=term) | Q(request_id=term) | Q(content_path__in=paths)
    by_title = [Q(title__icontains=word) for word in term.split()[:_MOST_WORDS]]
    return others.filter(indexed).exists() or others.filter(*by_title).exists()


def _fold(text: str) -> str:
    """Drop case and accents, which some databases ignore in a search."""
    decomposed = unicodedata.normalize("NFKD", text.casefold())
    return "".join(each for each in decomposed if not unicodedata.combining(each)).strip()
