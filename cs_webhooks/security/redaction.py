"""Remove credentials from a request before anything stores, logs or reports it."""

import re
from functools import lru_cache

from django.http import HttpRequest, QueryDict

from ..common.text import storable
from ..conf import Config

MASK = "[redacted]"

_SECRET_NAME = re.compile(
    "auth|cookie|token|secret|key|pass|pwd|credential|session|jwt|bearer|assertion|signature|hmac"
)
# These cannot be verified, so they open no door, and they help to recognise a repeat.
_HARMLESS = {"x-contentstack-signature", "contentstack-signature"}
# A shorter secret turns up inside ordinary values by chance.
_DISTINCTIVE_LENGTH = 8
_URL_PASSWORD = re.compile(r"//[^/@\s]*@")


def redact(request: HttpRequest, config: Config) -> dict[str, str]:
    """Mask the request in place, for Django's error reports. Returns its headers, fit to store."""
    meta = request.META
    headers = {}
    for key, value in meta.items():
        if key.startswith("HTTP_") or (key in ("CONTENT_TYPE", "CONTENT_LENGTH") and value):
            name, secret_by_name = _describe(key)
            if secret_by_name or name.lower() in config.secret_header_names:
                value = MASK
            value = _redact_value(str(value), config)
            # Middleware still needs the host once the view has returned.
            if key != "HTTP_HOST":
                meta[key] = value
            headers[name] = storable(value, 2000)
    if meta.get("QUERY_STRING"):
        meta["QUERY_STRING"] = _redact_query(meta["QUERY_STRING"])
        request.GET = QueryDict(meta["QUERY_STRING"])
        for key in meta.keys() & {"RAW_URI", "REQUEST_URI"}:
            meta[key] = _redact_value(meta[key], config)
    if "HTTP_COOKIE" in meta:
        request.COOKIES = dict.fromkeys(request.COOKIES, MASK)
    return headers


def redacted_url(request: HttpRequest, config: Config) -> str:
    """The URL of a request that `redact` has seen."""
    query = request.META.get("QUERY_STRING")
    host = request.META.get("HTTP_HOST") or request.META.get("SERVER_NAME", "")
    url = f"{request.scheme}://{host}{request.path}"
    for secret in config.secrets:
        if len(secret) >= _DISTINCTIVE_LENGTH:
            url = url.replace(secret, MASK)
    return f"{url}?{query}" if query else url


@lru_cache(maxsize=256)
def _describe(meta_key: str) -> tuple[str, bool]:
    name = meta_key.removeprefix("HTTP_").replace("_", "-").lower()
    return storable(name.title(), 100), name not in _HARMLESS and bool(_SECRET_NAME.search(name))


def _redact_value(value: str, config: Config) -> str:
    for secret in config.secrets:
        if secret in value and (secret == value or len(secret) >= _DISTINCTIVE_LENGTH):
            return MASK
    # Proxies repeat the URL in headers such as Referer and X-Original-URI.
    if "@" in value:
        value = _URL_PASSWORD.sub(f"//{MASK}@", value)
    start, _, query = value.partition("?")
    return f"{start}?{_redact_query(query)}" if query else value


def _redact_query(query: str) -> str:
    """A part with no value may itself be the token, and Base64 may end in `=`."""
    pairs = (part.partition("=") for part in query.split("&", 20)[:20])
    return "&".join(f"{name}={MASK}" if value.strip("=") else MASK for name, _, value in pairs)
