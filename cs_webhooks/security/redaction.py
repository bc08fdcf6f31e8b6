"""Remove credentials from a request before anything stores, logs or reports it."""

import re
from functools import lru_cache

from django.http import HttpRequest, QueryDict

from ..common.text import storable
from ..conf.secrets import MASK, URL_PASSWORD, Secrets, header_name

_SECRET_NAME = re.compile(
    "auth|cookie|token|secret|key|pass|pwd|credential|session|jwt|bearer|assertion|signature|hmac"
)
# These signatures cannot be verified, so they let nobody in, and they help to recognise a repeat.
_HARMLESS_HEADERS = {"x-contentstack-signature", "contentstack-signature"}
_HEADERS_WITHOUT_PREFIX = ("CONTENT_TYPE", "CONTENT_LENGTH")
_MAX_QUERY_PARTS = 20


def redact(request: HttpRequest, secrets: Secrets) -> dict[str, str]:
    """Mask the request in place, for Django's error reports. Return its headers, fit to store."""
    headers = _redact_headers(request, secrets)
    _redact_path_and_query(request, secrets)
    if "HTTP_COOKIE" in request.META:
        request.COOKIES = dict.fromkeys(request.COOKIES, MASK)
    return headers


def redacted_url(request: HttpRequest, secrets: Secrets) -> str:
    """Return the URL of a request that `redact` has seen."""
    query = request.META.get("QUERY_STRING")
    host = request.META.get("HTTP_HOST") or request.META.get("SERVER_NAME", "")
    url = f"{request.scheme}://{secrets.mask(host)}{request.path}"
    return f"{url}?{query}" if query else url


def _redact_headers(request: HttpRequest, secrets: Secrets) -> dict[str, str]:
    meta = request.META
    headers = {}
    for key, value in list(meta.items()):
        is_header = key.startswith("HTTP_") or (key in _HEADERS_WITHOUT_PREFIX and value)
        if not is_header:
            continue
        name, is_secret = _classify_header(key, secrets)
        redacted = MASK if is_secret else _redact_value(str(value), secrets)
        headers[name] = storable(redacted, 2000)
        if name == MASK:
            del meta[key]
        # Middleware still needs the host once the view has returned.
        elif key != "HTTP_HOST":
            meta[key] = redacted
    return headers


def _redact_path_and_query(request: HttpRequest, secrets: Secrets) -> None:
    meta = request.META
    if meta.get("QUERY_STRING"):
        meta["QUERY_STRING"] = _redact_query(meta["QUERY_STRING"], secrets)
        request.GET = QueryDict(meta["QUERY_STRING"])
    if secrets.found_in(request.path):
        request.path = secrets.mask(request.path)
        request.path_info = secrets.mask(request.path_info)
        meta["PATH_INFO"] = request.path_info
    for key in ("RAW_URI", "REQUEST_URI"):
        if key in meta:
            meta[key] = _redact_value(meta[key], secrets)


@lru_cache(maxsize=256)
def _classify_header(meta_key: str, secrets: Secrets) -> tuple[str, bool]:
    """Return a header's name as it is stored, and whether that name makes its value a secret."""
    name = header_name(meta_key.removeprefix("HTTP_"))
    configured = name in secrets.header_names
    if not configured and secrets.found_in_header_name(name):
        return MASK, True
    suspect = name not in _HARMLESS_HEADERS and bool(_SECRET_NAME.search(name))
    return storable(name.title(), 100), configured or suspect


def _redact_value(value: str, secrets: Secrets) -> str:
    # Proxies repeat the URL in headers such as Referer and X-Original-URI.
    start, _, query = value.partition("?")
    if secrets.found_in(value) or (query and secrets.found_in(start)):
        return MASK
    if query:
        value = f"{start}?{_redact_query(query, secrets)}"
    return URL_PASSWORD.sub(f"//{MASK}@", value) if "@" in value else value


def _redact_query(query: str, secrets: Secrets) -> str:
    parts = query.split("&", _MAX_QUERY_PARTS)[:_MAX_QUERY_PARTS]
    return "&".join(_redact_pair(part, secrets) for part in parts)


def _redact_pair(part: str, secrets: Secrets) -> str:
    """Keep only the parameter's name, and not even that if the name may be a secret."""
    name, _, value = part.partition("=")
    # A part with no value may itself be the token, and Base64 may end in `=`.
    has_value = bool(value.strip("="))
    secret_spans_the_sign = secrets.found_in(part) and not secrets.found_in(value)
    if not has_value or secrets.found_in(name) or secret_spans_the_sign:
        return MASK
    return f"{name}={MASK}"
