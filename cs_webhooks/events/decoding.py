"""Turn a request body into its JSON envelope, or say what is wrong with it."""

import json
import sys
from decimal import Decimal
from typing import Any

MAX_DEPTH = 200
_GZIP_MAGIC = b"\x1f\x8b"


class InvalidPayload(ValueError):
    """The body is not a JSON object with a string `module` and `event`. `code` names the cause."""

    def __init__(self, code: str, detail: str) -> None:
        super().__init__(code, detail)
        self.code = code
        self.detail = detail

    def __str__(self) -> str:
        return self.detail


def decode(body: bytes) -> dict[str, Any]:
    """Read UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, in linear time."""
    if not body or body.isspace():
        raise InvalidPayload("empty_body", "The body is empty.")
    if body.startswith(_GZIP_MAGIC):
        raise compressed("gzip")
    payload = _read_json(body)
    if not isinstance(payload, dict):
        raise InvalidPayload("not_an_object", "The body is JSON, but not an object.")
    for key in ("module", "event"):
        if not isinstance(payload.get(key), str):
            raise InvalidPayload("invalid_envelope", f'The body has no string "{key}".')
    return payload


def compressed(method: str) -> InvalidPayload:
    """The error for a body that is compressed with `method`."""
    detail = f"The body is compressed with {method}. Have the sender or its proxy send plain JSON."
    return InvalidPayload("invalid_json", detail)


def _read_json(body: bytes) -> Any:
    too_deep = f"The body is nested more than {MAX_DEPTH} levels deep."
    try:
        value = _load_with_any_integers(body)
    except RecursionError:
        raise InvalidPayload("too_deep", too_deep) from None
    except UnicodeDecodeError as error:
        detail = f"The body is not valid {error.encoding} at byte {error.start}."
        raise InvalidPayload("invalid_json", detail) from None
    except json.JSONDecodeError as error:
        ends_early = error.pos >= len(error.doc.rstrip()) or error.msg.startswith("Unterminated")
        fault = "is cut short" if ends_early else "is not valid JSON"
        raise InvalidPayload("invalid_json", f"The body {fault}: {error}.") from None
    # Counting brackets is far cheaper than walking the value, and clears most bodies.
    # `replace` searches faster than `count` does.
    bracket_count = len(body) - len(body.replace(b"{", b"").replace(b"[", b""))
    if bracket_count > MAX_DEPTH and _is_too_deep(value):
        raise InvalidPayload("too_deep", too_deep)
    return value


def _load_with_any_integers(body: bytes) -> Any:
    try:
        return json.loads(body)
    except (json.JSONDecodeError, UnicodeDecodeError):
        raise
    except ValueError:
        # An integer was too long. `parse_int` is slower, so only such a body pays for it.
        return json.loads(body, parse_int=read_integer)


def read_integer(digits: str) -> int | Decimal:
    """Python refuses integers of thousands of digits, which take quadratic time. Decimals don't."""
    return Decimal(digits) if len(digits) > sys.int_info.default_max_str_digits else int(digits)


def _is_too_deep(payload: Any) -> bool:
    level = [payload] if isinstance(payload, dict | list) else []
    for _ in range(MAX_DEPTH):
        level = [
            child
            for parent in level
            for child in (parent.values() if type(parent) is dict else parent)
            if type(child) is dict or type(child) is list
        ]
        if not level:
            return False
    return True
