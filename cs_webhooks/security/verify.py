"""All of an endpoint's checks, in order: the cheap ones first, and the body parsed last."""

from django.http import HttpRequest

from ..conf import Endpoint
from ..events import Event
from . import address, authenticators, authorization, certificate, hmac_signature, secret_headers
from .base import Rejection, header


def verify_request(request: HttpRequest, body: bytes, endpoint: Endpoint) -> bool:
    """Raise `Rejection` unless every check passes. True if the signature was the certificate's."""
    if endpoint.problems:
        ids = ", ".join(f"cs_webhooks.{problem.check}" for problem in endpoint.problems)
        detail = f"This endpoint's settings have errors ({ids}). Run manage.py check."
        raise Rejection(503, "misconfigured", detail)
    address.check(request, endpoint)
    authorization.check(request, endpoint)
    secret_headers.check(request, endpoint)
    by_certificate = _check_signature(request, body, endpoint)
    authenticators.check(request, body, endpoint)
    return by_certificate


def verify_event(event: Event, endpoint: Endpoint, by_certificate: bool) -> None:
    """The checks that need the parsed body."""
    if endpoint.stack_api_keys and event.api_key not in endpoint.stack_api_keys:
        raise Rejection(
            403,
            "stack_not_allowed",
            "The body's api_key is not in STACK_API_KEYS. Add it only if the stack is yours.",
        )
    if by_certificate:
        certificate.check_signed_time(event, endpoint)


def _check_signature(request: HttpRequest, body: bytes, endpoint: Endpoint) -> bool:
    if not endpoint.hmac_secrets and not endpoint.verify_certificate:
        return False
    by_hmac, by_key = header(request, hmac_signature.HEADER), header(request, certificate.HEADER)
    can_use_key = by_key and endpoint.verify_certificate
    if by_hmac and endpoint.hmac_secrets:
        try:
            hmac_signature.check(by_hmac, body, endpoint)
            return False
        except Rejection:
            if not can_use_key:
                raise
    if can_use_key:
        certificate.check(by_key, body, endpoint)
        return True
    expected = "HMAC" if endpoint.hmac_secrets else "the certificate"
    if by_hmac or by_key:
        raise Rejection(
            401,
            "wrong_signature_method",
            f"The request is signed with {'HMAC' if by_hmac else 'the certificate'}, but this "
            f"endpoint expects {expected}. Change the webhook or the endpoint's settings.",
        )
    raise Rejection(
        401,
        "missing_signature",
        f"The request is not signed, but this endpoint expects {expected}. Check the webhook's "
        "signing method, and that no proxy removes its headers.",
    )
