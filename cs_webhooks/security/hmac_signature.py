"""`t=<unix seconds>,v1=<hex>`: HMAC-SHA256 of the time, a dot and the raw body."""

import hmac
import re
from functools import lru_cache

from ..conf import Endpoint
from .base import Rejection, check_age, header_bytes, matches_any, parse_signature_header

HEADER = "X-Contentstack-HMAC-Signature"

_UNIX_SECONDS = re.compile("[0-9]{1,20}")


def sign(secret: str, timestamp: str, body: bytes) -> str:
    signer = _prepare_signer(secret).copy()
    signer.update(f"{timestamp}.".encode())
    signer.update(body)
    return signer.hexdigest()


@lru_cache(maxsize=64)
def _prepare_signer(secret: str) -> hmac.HMAC:
    """Setting a key up takes longer than hashing a usual body."""
    return hmac.new(secret.encode(), digestmod="sha256")


def check(value: str, body: bytes, endpoint: Endpoint) -> None:
    values = parse_signature_header(value)
    times = values.get("t", [])
    signatures = values.get("v1", [])
    has_one_time = len(times) == 1 and _UNIX_SECONDS.fullmatch(times[0])
    if not has_one_time or not signatures:
        raise Rejection(
            401, "malformed_signature", f"{HEADER} must have the form t=<unix seconds>,v1=<hex>."
        )
    expected = [sign(secret, times[0], body) for secret in endpoint.hmac_secrets]
    if not any(matches_any(header_bytes(signature), expected) for signature in signatures):
        raise Rejection(
            401,
            "bad_signature",
            "The HMAC signature matches none of HMAC_SECRETS. Copy the secret from Contentstack "
            "again, and check that no proxy changes the body.",
        )
    check_age(int(times[0]), endpoint)
