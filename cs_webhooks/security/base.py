"""What every check shares."""

import hmac
import time
from collections.abc import Iterable

from django.http import HttpRequest

from ..conf import Endpoint


class Rejection(Exception):
    """A refusal. `code` is stable. `detail` says what to fix, and goes to the sender as well."""

    def __init__(
        self, status: int, code: str, detail: str, headers: dict[str, str] | None = None
    ) -> None:
        super().__init__(detail)
        self.status, self.code, self.detail = status, code, detail
        self.headers = headers or {}


def header(request: HttpRequest, name: str) -> str:
    return str(request.META.get("HTTP_" + name.upper().replace("-", "_"), "")).strip()


def header_bytes(value: str) -> bytes:
    """Undo the server's decoding, so that any header can be compared."""
    try:
        return value.encode("latin-1")
    except UnicodeEncodeError:
        return value.encode(errors="surrogatepass")


def matches(given: bytes, secrets: Iterable[str]) -> bool:
    """In constant time, which also hides which of the secrets matched."""
    return sum(hmac.compare_digest(given, secret.encode()) for secret in secrets) > 0


def values_of(key: str, signature_header: str) -> list[str]:
    """The values of `key` in `key=value,key=value`. Base64 ends in `=`, so split only once."""
    pairs = (part.strip().partition("=") for part in signature_header.split(","))
    return [value for name, _, value in pairs if name == key and value]


def check_age(signed_at: float, endpoint: Endpoint) -> None:
    age = time.time() - signed_at
    if abs(age) > endpoint.max_signature_age:
        raise Rejection(
            401,
            "stale_signature",
            f"The signed time is {abs(age):.0f} seconds in the {'past' if age > 0 else 'future'}, "
            "more than MAX_SIGNATURE_AGE allows. Check this server's clock.",
        )
