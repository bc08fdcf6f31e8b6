"""One reader for each kind of setting. A message never repeats a value that may be secret."""

import re
from collections.abc import Callable, Collection
from difflib import get_close_matches
from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import Any, TypeVar
from urllib.parse import urlsplit

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPublicKey
from cryptography.hazmat.primitives.serialization import load_pem_public_key
from django.utils.module_loading import import_string

T = TypeVar("T")
Network = IPv4Network | IPv6Network

_TEN_YEARS_IN_SECONDS = 10 * 365 * 24 * 3600


class BadSetting(ValueError):
    """A fault, the id of the system check that reports it, and how to mend it."""

    def __init__(self, check: str, fault: str, hint: str) -> None:
        super().__init__(fault)
        self.check = check
        self.fault = fault
        self.hint = hint


def suggestion(word: object, known: Collection[str]) -> str:
    by_lower = {name.lower(): name for name in known}
    close = get_close_matches(str(word).lower(), by_lower, n=1)
    return f"Did you mean {by_lower[close[0]]!r}?" if close else f"Use one of: {', '.join(known)}."


def _require_type(value: Any, kinds: tuple[type, ...], wanted: str, hint: str) -> Any:
    # Python counts True as a number.
    is_unwanted_bool = isinstance(value, bool) and bool not in kinds
    if is_unwanted_bool or not isinstance(value, kinds):
        raise BadSetting("E004", f"must be {wanted}, not {type(value).__name__}", hint)
    return value


def flag(value: Any) -> bool:
    return bool(
        _require_type(value, (bool,), "True or False", 'The string "False" would count as true.')
    )


def mapping(value: Any) -> dict[Any, Any]:
    return dict(_require_type(value, (dict,), "a dict", "Write it as {name: value}."))


def list_of(read: Callable[[Any], T]) -> Callable[[Any], tuple[T, ...]]:
    def read_all(value: Any) -> tuple[T, ...]:
        items = _require_type(
            value, (list, tuple), "a list", "Put a single value in brackets: [value]."
        )
        return tuple(map(read, items))

    return read_all


def number(least: float, most: float = _TEN_YEARS_IN_SECONDS) -> Callable[[Any], float]:
    def read(value: Any) -> float:
        result: float = _require_type(value, (int, float), "a number", "Convert it with int().")
        if not least <= result <= most:
            raise BadSetting("E011", f"is {result}", f"Use a number from {least} to {most}.")
        return result

    return read


def optional_count(value: Any) -> int | None:
    if value is None:
        return None
    _require_type(value, (int,), "a whole number or None", "Convert it with int().")
    return int(number(1, 10_000)(value))


def choice(check: str, known: Collection[str]) -> Callable[[Any], str]:
    def read(value: Any) -> str:
        if text(value) not in known:
            raise BadSetting(check, f"has the unknown value {value!r}", suggestion(value, known))
        return text(value)

    return read


def trim(value: str) -> str:
    """Remove what reading a value from a file adds: a byte-order mark, and the last newline."""
    return value.strip().removeprefix("\ufeff").lstrip()


def text(value: Any) -> str:
    if value is None or (isinstance(value, str) and not trim(value)):
        raise BadSetting("E002", "has an empty value", "Is an environment variable unset?")
    return trim(_require_type(value, (str,), "text", "Write the value in quotes."))


def optional_text(value: Any) -> str | None:
    """Read a setting that receiving does not need, so that an unset one cannot stop it."""
    return None if value in (None, "") else text(value)


def tokens(value: Any) -> dict[str, str]:
    """Read tokens by name. Receiving needs none, so an unset one is left out and is no error."""
    read = {text(name): optional_text(token) for name, token in mapping(value).items()}
    return {name: token for name, token in read.items() if token}


def users_and_passwords(value: Any) -> tuple[str, ...]:
    """Keep each pair trimmed and as it is written, as a password can have space around it."""
    return tuple(dict.fromkeys([*list_of(_user_and_password)(value), *value]))


def _user_and_password(value: Any) -> str:
    user, colon, password = text(value).partition(":")
    if not colon:
        raise BadSetting("E011", "has a value with no colon", 'Write each as "user:password".')
    return f"{user.strip()}:{text(password)}"


def secret_headers(value: Any) -> dict[str, tuple[str, ...]]:
    headers = {}
    for name, values in mapping(value).items():
        if not re.fullmatch(r"[A-Za-z0-9_-]+", text(name)):
            raise BadSetting("E011", "has a key that is no header name", 'Use one like "X-Key".')
        is_list = isinstance(values, list | tuple)
        # An empty list becomes [None], which is reported as an empty value.
        accepted = values if is_list and values else [values or None]
        headers[text(name)] = tuple(map(text, accepted))
    return headers


def network(value: Any) -> Network:
    address = text(value)
    try:
        return ip_network(address)
    except ValueError as error:
        raise BadSetting(
            "E007", f"has a bad range: {error}", 'Write "203.0.113.7" or "203.0.113.0/24".'
        ) from None


def public_key(value: Any) -> RSAPublicKey:
    # Environment variables often hold a PEM's line breaks as a backslash and an n.
    pem = text(value).replace("\\n", "\n")
    try:
        key = load_pem_public_key(pem.encode())
    except (ValueError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, RSAPublicKey):
        raise BadSetting(
            "E005",
            "has a value that is not an RSA public key",
            "Give the whole PEM, with its BEGIN and END lines.",
        )
    return key


def secure_url(value: Any) -> str | None:
    if value in (None, ""):
        return None
    url = text(value)
    try:
        parts = urlsplit(url)
        is_local = parts.scheme == "http" and parts.hostname in ("localhost", "127.0.0.1", "::1")
        has_address = parts.hostname and parts.port != 0
        if has_address and (parts.scheme == "https" or is_local):
            return url
    except ValueError:
        pass
    raise BadSetting("E011", "is not an https:// URL", "Plain http:// is for localhost only.")


def function(value: Any) -> Callable[..., object]:
    path = text(value)
    try:
        imported: Callable[..., object] = import_string(path)
    except Exception as error:
        raise BadSetting(
            "E010", f"cannot import {path!r}: {error}", 'Write "package.module.function".'
        ) from None
    if not callable(imported):
        raise BadSetting("E010", f"names {path!r}, which is not callable", "Name a function.")
    return imported
