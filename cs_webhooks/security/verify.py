"""All of an endpoint's checks, in order: the cheap ones first, and the body parsed last."""

from enum import Enum, auto

from django.http import HttpRequest

from ..conf import Endpoint
from ..events import Event
from . import address, authenticators, authorization, certificate, hmac_signature, secret_headers
from .base import Rejection, get_header


class Signature(Enum):
    """Which signature of a request has been verified."""

    NOT_REQUIRED = auto()
    HMAC = auto()
    CERTIFICATE = auto()


def verify_request(request: HttpRequest, body: bytes, endpoint: Endpoint) -> Signature:
    """Raise `Rejection` unless every check passes."""
    if endpoint.problems:
        ids = ", ".join(f"cs_webhooks.{problem.check}" for problem in endpoint.problems)
        detail = f"This endpoint's settings have errors ({ids}). Run manage.py check."
        raise Rejection(503, "misconfigured", detail)
    address.check(request, endpoint)
    authorization.check(request, endpoint)
    secret_headers.check(request, endpoint)
    signature = _check_signature(request, body, endpoint)
    authenticators.check(request, body, endpoint)
    return signature


def verify_event(event: Event, endpoint: Endpoint, signature: Signature) -> None:
    """Make the checks that need the parsed body."""
    if endpoint.stack_api_keys and event.api_key not in endpoint.stack_api_keys:
        raise Rejection(
            403,
            "stack_not_allowed",
            "The body's api_key is not in STACK_API_KEYS. Add it only if the stack is yours.",
        )
    if signature is Signature.CERTIFICATE:
        certificate.check_signed_time(event, endpoint)


def _check_signature(request: HttpRequest, body: bytes, endpoint: Endpoint) -> Signature:
    """One valid signature is enough, of the kinds that the endpoint accepts."""
    if not endpoint.hmac_secrets and not endpoint.verify_certificate:
        return Signature.NOT_REQUIRED
    hmac_header = get_header(request, hmac_signature.HEADER)
    certificate_header = get_header(request, certificate.HEADER)
    can_check_certificate = certificate_header and endpoint.verify_certificate
    if hmac_header and endpoint.hmac_secrets:
        try:
            hmac_signature.check(hmac_header, body, endpoint)
            return Signature.HMAC
        except Rejection:
            if not can_check_certificate:
                raise
    if can_check_certificate:
        certificate.check(certificate_header, body, endpoint)
        return Signature.CERTIFICATE
    raise _explain_missing_signature(hmac_header, certificate_header, endpoint)


def _explain_missing_signature(
    hmac_header: str, certificate_header: str, endpoint: Endpoint
) -> Rejection:
    expected = "HMAC" if endpoint.hmac_secrets else "the certificate"
    if not hmac_header and not certificate_header:
        return Rejection(
            401,
            "missing_signature",
            f"The request is not signed, but this endpoint expects {expected}. Check the webhook's "
            "signing method, and that no proxy removes its headers.",
        )
    used = "HMAC" if hmac_header else "the certificate"
    return Rejection(
        401,
        "wrong_signature_method",
        f"The request is signed with {used}, but this endpoint expects {expected}. Change the "
        "webhook or the endpoint's settings.",
    )
