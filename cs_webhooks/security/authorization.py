"""The Authorization header: Basic or Bearer, of which one is enough."""

from base64 import b64decode
from contextlib import suppress

from django.http import HttpRequest

from ..conf import Endpoint
from .base import Rejection, header, header_bytes, matches

# An OAuth sender renews its token only after this very challenge.
INVALID_TOKEN = {"WWW-Authenticate": 'Bearer error="invalid_token"'}


def credentials(request: HttpRequest) -> tuple[str, str]:
    """The scheme, in lower case, and what follows it."""
    scheme, _, value = header(request, "Authorization").partition(" ")
    return scheme.lower(), value.strip()


def check(request: HttpRequest, endpoint: Endpoint) -> None:
    if not endpoint.basic_auth and not endpoint.bearer_tokens:
        return
    scheme, value = credentials(request)
    basic = {"WWW-Authenticate": 'Basic realm="webhooks"'}
    if scheme == "basic" and endpoint.basic_auth:
        with suppress(ValueError):
            if matches(b64decode(value, validate=True), endpoint.basic_auth):
                return
        detail = "The user name and password match none of BASIC_AUTH."
        raise Rejection(401, "bad_credentials", detail, basic)
    if scheme == "bearer" and endpoint.bearer_tokens:
        if matches(header_bytes(value), endpoint.bearer_tokens):
            return
        detail = "The token matches none of BEARER_TOKENS."
        raise Rejection(401, "bad_credentials", detail, INVALID_TOKEN)
    raise Rejection(
        401,
        "missing_credentials",
        f"This endpoint expects {'Basic' if endpoint.basic_auth else 'Bearer'} credentials. Set "
        "them in the webhook, and check that no proxy removes the Authorization header.",
        basic if endpoint.basic_auth else {"WWW-Authenticate": "Bearer"},
    )
