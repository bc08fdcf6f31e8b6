"""The Authorization header: Basic or Bearer, of which one is enough."""

from base64 import b64decode
from contextlib import suppress

from django.http import HttpRequest

from ..conf import Endpoint
from .base import Rejection, get_header, header_bytes, matches_any

# An OAuth sender renews its token only after this very challenge.
INVALID_TOKEN = {"WWW-Authenticate": 'Bearer error="invalid_token"'}
_BASIC_CHALLENGE = {"WWW-Authenticate": 'Basic realm="webhooks"'}
_BEARER_CHALLENGE = {"WWW-Authenticate": "Bearer"}


def read_credentials(request: HttpRequest) -> tuple[str, str]:
    """Return the scheme, in lower case, and what follows it."""
    scheme, _, value = get_header(request, "Authorization").partition(" ")
    return scheme.lower(), value.strip()


def check(request: HttpRequest, endpoint: Endpoint) -> None:
    if not endpoint.basic_auth and not endpoint.bearer_tokens:
        return
    scheme, value = read_credentials(request)
    if scheme == "basic" and endpoint.basic_auth:
        _check_basic(value, endpoint)
    elif scheme == "bearer" and endpoint.bearer_tokens:
        _check_bearer(value, endpoint)
    else:
        expected = "Basic" if endpoint.basic_auth else "Bearer"
        raise Rejection(
            401,
            "missing_credentials",
            f"This endpoint expects {expected} credentials. Set them in the webhook, and check "
            "that no proxy removes the Authorization header.",
            _BASIC_CHALLENGE if endpoint.basic_auth else _BEARER_CHALLENGE,
        )


def _check_basic(encoded: str, endpoint: Endpoint) -> None:
    with suppress(ValueError):
        if matches_any(b64decode(encoded, validate=True), endpoint.basic_auth):
            return
    detail = "The user name and password match none of BASIC_AUTH."
    raise Rejection(401, "bad_credentials", detail, _BASIC_CHALLENGE)


def _check_bearer(token: str, endpoint: Endpoint) -> None:
    if not matches_any(header_bytes(token), endpoint.bearer_tokens):
        detail = "The token matches none of BEARER_TOKENS."
        raise Rejection(401, "bad_credentials", detail, INVALID_TOKEN)
