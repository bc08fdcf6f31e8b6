"""Which entries have, or once had, a page's address in their `url` field."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import NamedTuple

from ...common.url_paths import normalize_path
from ...conf import get_config
from ...models import Delivery

_MAX_ENTRIES = 200
# A term that begins like this is an address, and is not looked for in titles.
_ADDRESS_START = re.compile(r"/|https?://|www\.|localhost[:/]", re.IGNORECASE)
# Browsers show an address without its scheme, and some copy it so.
_BARE_HOST = re.compile(r"(localhost|[\w-]+(\.[\w-]+)+)(:[0-9]+)?(?=[/?#]|$)", re.IGNORECASE)


class AddressMatch(NamedTuple):
    #: The path that was asked for.
    wanted: str
    #: The path that the entries have. If it is not `wanted`, the two differ by a locale in front.
    path: str
    uids: list[str]


def is_address(term: str) -> bool:
    """Whether the term can only be an address. Others, like "example.com/soup", may be one too."""
    return bool(_ADDRESS_START.match(term))


def find_address(term: str, logged_locales: Collection[str]) -> AddressMatch | None:
    """Find the entries at this address. Failing that, try it without its locale, or with one."""
    paths = _list_candidate_paths(term, logged_locales)
    pairs = Delivery.objects.filter(content_path__in=paths).values_list("content_path", "uid")
    uids_by_path = defaultdict(list)
    for path, uid in pairs.distinct()[:_MAX_ENTRIES]:
        if uid:
            uids_by_path[path].append(uid)
    # MariaDB ignores accents, so a path that it found may be spelt otherwise.
    for path in [*paths, *uids_by_path]:
        if path and path in uids_by_path:
            return AddressMatch(paths[0], path, uids_by_path[path])
    return None


def _list_candidate_paths(term: str, logged_locales: Collection[str]) -> list[str]:
    """Return the paths that the entry's `url` field may have, the likeliest first."""
    if "/" not in term and not is_address(term):
        # A name such as "Node.js", or punctuation alone, does not ask for a site's home page.
        path = normalize_path(term)
        return [] if path == "/" else [path]
    host = _BARE_HOST.match(term)
    wanted = normalize_path(term[host.end() :] if host else term)
    prefixes_by_locale = [_spell_locale(code) for code in _list_locales(logged_locales)]
    # A site often puts the locale in front of the entry's url, or spells it otherwise.
    respelt = [path for each in prefixes_by_locale for path in _replace_prefix(wanted, each)]
    # Or the entry's url has the locale, and the site leaves it out.
    prefixed = [normalize_path(prefix + wanted) for each in prefixes_by_locale for prefix in each]
    return list(dict.fromkeys([wanted, *(respelt or prefixed)]))


def _list_locales(logged_locales: Collection[str]) -> list[str]:
    """Return the stack's real locales. Any other two letters, as in /ai, are a page's name."""
    codes: list[str | None] = []
    for endpoint in get_config().endpoints.values():
        codes += [endpoint.locales.master, *endpoint.locales.fallbacks]
    return [code.lower() for code in dict.fromkeys([*codes, *logged_locales]) if code]


def _spell_locale(code: str) -> list[str]:
    """Return the ways in which a path can begin with this locale, the longest first."""
    language, _, country = code.partition("-")
    spellings = [code, code.replace("-", "_")]
    if country:
        spellings += [f"{country}/{language}", f"{language}/{country}"]
    return [f"/{spelling}" for spelling in (*spellings, language)]


def _replace_prefix(path: str, prefixes: list[str]) -> Iterator[str]:
    """If the path begins with one of the prefixes, yield it with none, and then with the others."""
    found = next((each for each in prefixes if f"{path}/".startswith(f"{each}/")), None)
    if found:
        for prefix in ("", *prefixes):
            yield normalize_path(prefix + path.removeprefix(found))
