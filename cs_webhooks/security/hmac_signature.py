"""`t=<unix seconds>,v1=<hex>`: HMAC-SHA256 of the time, a dot and the raw body."""

import hmac
import re
from functools import lru_cache

from ..conf import Endpoint
from .base import Rejection, check_age, header_bytes, matches, values_of

HEADER = "X-Contentstack-HMAC-Signature"


def sign(secret: str, timestamp: str, body: bytes) -> str:
    signer = _keyed(secret).copy()
    signer.update(f"{timestamp}.".encode())
    signer.update(body)
    return signer.hexdigest()


@lru_cache(maxsize=64)
def _keyed(secret: str) -> hmac.HMAC:
    """Setting a key up takes longer than hashing a usual body."""
    return hmac.new(secret.encode(), digestmod="sha256")


def check(value: str, body: bytes, endpoint: Endpoint) -> None:
    times, signatures = values_of("t", value), values_of("v1", value)
    if len(times) != 1 or not re.fullmatch("[0-9]{1,20}", times[0]) or not signatures:
        raise Rejection(
            401, "malformed_signature", f"{HEADER} must have the form t=<unix seconds>,v1=<hex>."
        )
    expected = [sign(secret, times[0], body) for secret in endpoint.hmac_secrets]
    if not any(matches(header_bytes(signature), expected) for signature in signatures):
        raise Rejection(
            401,
            "bad_signature",
            "The HMAC signature matches none of HMAC_SECRETS. Copy the secret from Contentstack "
            "again, and check that no proxy changes the body.",
        )
    check_age(int(times[0]), endpoint)
