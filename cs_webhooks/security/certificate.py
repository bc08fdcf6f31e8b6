"""`v1=<base64>`: RSA-PSS with SHA-256 over the raw body, by a key that all customers share."""

import hashlib
from base64 import b64decode
from collections.abc import Iterable
from contextlib import suppress

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.padding import MGF1, PSS
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPublicKey
from cryptography.hazmat.primitives.asymmetric.utils import Prehashed
from cryptography.hazmat.primitives.hashes import SHA256

from ..conf import Endpoint
from ..events import Event
from .base import Rejection, check_age, parse_signature_header
from .public_key import key_source

HEADER = "X-Contentstack-Request-Signature"

# The salt has changed length before.
_PADDING = PSS(MGF1(SHA256()), PSS.AUTO)


def check(value: str, body: bytes, endpoint: Endpoint) -> None:
    signatures = []
    for encoded in parse_signature_header(value).get("v1", []):
        with suppress(ValueError):
            signatures.append(b64decode(encoded, validate=True))
    if not signatures:
        raise Rejection(
            401,
            "malformed_signature",
            f"{HEADER} must have the form v1=<base64>. The older 40 hex digits cannot be verified.",
        )
    if not _is_signed_by_contentstack(hashlib.sha256(body).digest(), signatures, endpoint):
        raise Rejection(
            401,
            "bad_signature",
            "The certificate signature does not match. Check REGION or PUBLIC_KEYS, and that no "
            "proxy changes the body.",
        )


def check_signed_time(event: Event, endpoint: Endpoint) -> None:
    if event.triggered_at is None:
        raise Rejection(
            401,
            "missing_signed_time",
            "The body has no readable triggered_at, so the certificate signature could be of any "
            "age. Use HMAC for this webhook.",
        )
    check_age(event.triggered_at.timestamp(), endpoint)


def _is_signed_by_contentstack(digest: bytes, signatures: list[bytes], endpoint: Endpoint) -> bool:
    if endpoint.public_keys:
        return _is_signed_by_any(endpoint.public_keys, signatures, digest)
    source = key_source(endpoint.key_url)
    if _is_signed_by_any([source.current()], signatures, digest):
        return True
    return _is_signed_by_any([source.refreshed()], signatures, digest)


def _is_signed_by_any(keys: Iterable[RSAPublicKey], signatures: list[bytes], digest: bytes) -> bool:
    for key in keys:
        for signature in signatures:
            with suppress(InvalidSignature, ValueError):
                key.verify(signature, digest, _PADDING, Prehashed(SHA256()))
                return True
    return False
