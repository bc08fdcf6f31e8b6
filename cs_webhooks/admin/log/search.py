"""The log's search box: by id, uid, address or title."""

import re
from collections import defaultdict

from django.db.models import Q, QuerySet
from django.http import HttpRequest

from ...common.url_paths import normalize_path
from ...models import Delivery
from .filters import find_commonest_values

_DELIVERY_IDS = re.compile(r"(#[0-9]{1,18}[\s,]*){1,200}")
_MAX_WORDS = 20
_MAX_ENTRIES_AT_PATH = 200

# A term that begins like this is an address, and is not looked for in titles.
_ADDRESS_START = re.compile(r"/|https?://|www\.|localhost[:/]", re.IGNORECASE)
# Browsers show an address without its scheme, and some copy it so.
_BARE_HOST = re.compile(r"(localhost|[\w-]+(\.[\w-]+)+)(:[0-9]+)?(?=[/?#]|$)", re.IGNORECASE)
# For example /fr, /en-us, /pt_br or /zh-hans-cn.
_LOCALE_PREFIX = re.compile(r"/[a-z]{2}([-_][a-z0-9]{2,4}){0,2}(?=/|$)")
# Some sites give the country and the language a segment each, as in /ch/fr.
_MAX_LOCALE_PREFIXES = 2


def search_deliveries(
    request: HttpRequest, rows: QuerySet[Delivery], term: str
) -> QuerySet[Delivery]:
    if not term:
        return rows
    if _DELIVERY_IDS.fullmatch(term):
        return rows.filter(pk__in=[int(pk) for pk in re.findall("[0-9]+", term)])
    if is_address(term):
        return rows.filter(uid__in=_find_uids_at_address(request, term))

    by_uid = Q(uid=term) | Q(release_uid=term) | Q(request_id=term)
    # A search of titles has no index, so it is left out if the term is a known uid. But a term
    # with no digit, such as "recipe", can be both a content type's uid and a word of a title.
    has_digit = any(character.isdigit() for character in term)
    # With exists(), the database may read the whole table. With count(), it uses the indexes.
    if has_digit and Delivery.objects.filter(by_uid).count():
        return rows.filter(by_uid)

    words = term.split()
    uids_at_address = _find_uids_at_address(request, term) if len(words) == 1 else []
    if uids_at_address and "/" in term:
        return rows.filter(uid__in=uids_at_address)
    by_title = Q(*(Q(title__icontains=word) for word in words[:_MAX_WORDS]))
    return rows.filter(by_uid | Q(uid__in=uids_at_address) | by_title)


def is_address(term: str) -> bool:
    """Whether the term can only be an address. Others, like "example.com/soup", may be one too."""
    return bool(_ADDRESS_START.match(term))


def _find_uids_at_address(request: HttpRequest, term: str) -> list[str]:
    """Return the uids of the entries that have, or once had, the path of this address.

    The caller filters by uid, because many of an entry's deliveries carry no url: concise ones,
    some unpublishes and deletes, and those stored before 1.2.0.
    """
    paths = _list_candidate_paths(request, term)
    pairs = Delivery.objects.filter(content_path__in=paths).values_list("content_path", "uid")
    uids_by_path = defaultdict(list)
    for path, uid in pairs.distinct()[:_MAX_ENTRIES_AT_PATH]:
        if uid:
            uids_by_path[path].append(uid)
    for path in paths:
        if path in uids_by_path:
            return uids_by_path[path]
    # MariaDB ignores accents, so the path that it found may be spelt otherwise.
    return [uid for uids in uids_by_path.values() for uid in uids]


def _list_candidate_paths(request: HttpRequest, term: str) -> list[str]:
    """Return the paths that the entry's `url` field may have, the likeliest first."""
    is_single_name = "/" not in term and not is_address(term)
    if is_single_name:
        # A name such as "Node.js", or punctuation alone, does not ask for a site's home page.
        path = normalize_path(term)
        return [] if path == "/" else [path]

    host = _BARE_HOST.match(term)
    paths = [normalize_path(term[host.end() :] if host else term)]
    # A site often puts the locale in front of the entry's url.
    for _ in range(_MAX_LOCALE_PREFIXES):
        prefix = _LOCALE_PREFIX.match(paths[-1])
        if prefix:
            paths.append(paths[-1][prefix.end() :] or "/")
    # Or the entry's url has the locale, and the site leaves it out or spells it otherwise.
    without_locale = paths[-1]
    for locale in find_commonest_values(request, "locale"):
        language = locale.partition("-")[0]
        paths += [normalize_path(f"/{name}{without_locale}") for name in (locale, language)]
    return list(dict.fromkeys(paths))
