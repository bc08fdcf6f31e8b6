"""What every check shares."""

import hmac
import time
from collections.abc import Iterable
from functools import cache

from django.http import HttpRequest

from ..conf import Endpoint


class Rejection(Exception):
    """A refusal. `code` is stable. `detail` says what to fix, and goes to the sender as well."""

    def __init__(
        self, status: int, code: str, detail: str, headers: dict[str, str] | None = None
    ) -> None:
        super().__init__(detail)
        self.status = status
        self.code = code
        self.detail = detail
        self.headers = headers or {}


def get_header(request: HttpRequest, name: str) -> str:
    """Return the header's value, or "" if the request lacks it."""
    return str(request.META.get(_to_meta_key(name), "")).strip()


@cache
def _to_meta_key(header_name: str) -> str:
    return "HTTP_" + header_name.upper().replace("-", "_")


def header_bytes(value: str) -> bytes:
    """Undo the server's decoding, so that any header can be compared."""
    try:
        return value.encode("latin-1")
    except UnicodeEncodeError:
        return value.encode(errors="surrogatepass")


def matches_any(given: bytes, secrets: Iterable[str]) -> bool:
    """Compare with every secret in constant time, which also hides which of them matched."""
    results = [hmac.compare_digest(given, secret.encode()) for secret in secrets]
    return any(results)


def parse_signature_header(text: str) -> dict[str, list[str]]:
    """Return the values of each key in `key=value,key=value`. Empty values are left out."""
    values: dict[str, list[str]] = {}
    for part in text.split(","):
        # Base64 ends in `=`, so only the first one separates.
        key, _, value = part.strip().partition("=")
        if value:
            values.setdefault(key, []).append(value)
    return values


def check_age(signed_at: float, endpoint: Endpoint) -> None:
    age = time.time() - signed_at
    if abs(age) > endpoint.max_signature_age:
        raise Rejection(
            401,
            "stale_signature",
            f"The signed time is {abs(age):.0f} seconds in the {'past' if age > 0 else 'future'}, "
            "more than MAX_SIGNATURE_AGE allows. Check this server's clock.",
        )
