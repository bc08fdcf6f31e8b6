"""The log's search box: by id, uid, address, title or a release's name."""

import re
from dataclasses import dataclass, field

from django.db import connections
from django.db.models import Q
from django.http import HttpRequest

from ...models import Delivery, database
from ...operations.answers.addresses import AddressMatch, find_address, is_address
from ...operations.answers.release_names import load_release_names
from .filters import find_commonest_values

_DELIVERY_IDS = re.compile(r"(#[0-9]{1,18}[\s,]*){1,200}")
_MAX_WORDS = 20


@dataclass(frozen=True)
class Search:
    """What a term was taken to mean."""

    condition: Q
    address: AddressMatch | None = None
    #: The names that have all of the term's words, by the uid of their release.
    release_names: dict[str, str] = field(default_factory=dict)


def get_search(request: HttpRequest, term: str) -> Search:
    """The list and the panels above it share one search."""
    searches: dict[str, Search] = vars(request).setdefault("cs_searches", {})
    if term not in searches:
        searches[term] = _read_term(request, term)
    return searches[term]


def _read_term(request: HttpRequest, term: str) -> Search:
    if not term:
        return Search(Q())
    if _DELIVERY_IDS.fullmatch(term):
        return Search(Q(pk__in=[int(pk) for pk in re.findall("[0-9]+", term)]))

    by_uid = Q(uid=term) | Q(release_uid=term) | Q(request_id=term)
    # A search of titles has no index, so it is left out if the term is a known uid. But a term
    # with no digit, such as "recipe", can be both a content type's uid and a word of a title.
    may_be_only_a_uid = any(character.isdigit() for character in term) and not is_address(term)
    # With exists(), the database may read the whole table. With count(), it uses the indexes.
    if may_be_only_a_uid and Delivery.objects.filter(by_uid).count():
        return Search(by_uid)

    words = term.split()[:_MAX_WORDS]
    address = None
    if len(words) == 1 or is_address(term):
        address = find_address(term, find_commonest_values(request, "locale"))
    # Many of an entry's deliveries carry no url: concise ones, some unpublishes and deletes, and
    # those stored before 1.2.0.
    by_address = Q(uid__in=address.uids if address else [])
    if is_address(term) or (address and "/" in term):
        return Search(by_address, address)
    releases = {
        uid: name for uid, name in load_release_names().items() if has_all_words(name, term)
    }
    by_title = Q(*map(_match_title, words))
    return Search(by_uid | by_address | by_title | Q(release_uid__in=releases), address, releases)


def has_all_words(text: str, term: str) -> bool:
    return all(word in text.casefold() for word in term.casefold().split()[:_MAX_WORDS])


def _match_title(word: str) -> Q:
    # SQLite's LIKE ignores the case of ASCII letters only. Its REGEXP is Python's.
    if connections[database()].vendor == "sqlite" and not word.isascii():
        return Q(title__iregex=re.escape(word))
    return Q(title__icontains=word)
