"""The `CS_WEBHOOKS` setting, as typed objects. The setting is read on access, never at import.

A new setting needs a reader in one of the two tables below, and a field of the same name in lower
case on `Endpoint` or `Config`.
"""

import re
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from cryptography.hazmat.primitives.asymmetric.rsa import RSAPublicKey
from django.conf import settings

from . import validation as read
from .locales import Locales, read_locales
from .schedule import read_schedule
from .secrets import Secrets, gather_secrets
from .validation import BadSetting, Network

DEFAULT_ENDPOINT = "default"
REGIONS = ("na", "eu", "au", "azure-na", "azure-eu", "gcp-na", "gcp-eu")
RUNNERS = ("after_response", "before_response", "worker", "celery", "tasks")

#: For each setting, the function that checks and converts its value, or raises `BadSetting`.
Readers = dict[str, Callable[[Any], Any]]

ENDPOINT_SETTINGS: Readers = {
    "HMAC_SECRETS": read.list_of(read.text),
    "VERIFY_CERTIFICATE": read.flag,
    "PUBLIC_KEYS": read.list_of(read.public_key),
    "PUBLIC_KEY_URL": read.secure_url,
    "REGION": read.choice("E006", REGIONS),
    "BASIC_AUTH": read.users_and_passwords,
    "BEARER_TOKENS": read.list_of(read.text),
    "SECRET_HEADERS": read.secret_headers,
    "STACK_API_KEYS": read.list_of(read.text),
    "ALLOWED_IPS": read.list_of(read.network),
    "TRUSTED_PROXIES": read.list_of(read.network),
    "AUTHENTICATORS": read.list_of(read.function),
    "ALLOW_UNAUTHENTICATED": read.flag,
    "MAX_SIGNATURE_AGE": read.number(1, 10**12),
    "WEBHOOK_UID": read.optional_text,
    "MANAGEMENT_TOKEN": read.optional_text,
    "MANAGEMENT_API_URL": read.secure_url,
    "MASTER_LOCALE": read.optional_text,
    "LOCALES": read_locales,
    "DELIVERY_TOKENS": read.tokens,
    "DELIVERY_API_URL": read.secure_url,
    "BRANCH": read.optional_text,
}
GLOBAL_SETTINGS: Readers = {
    "RUNNER": read.choice("E011", RUNNERS),
    "THREADS": lambda value: int(read.number(0, 1000)(value)),
    "RETRY_DELAYS": read.list_of(read.number(0)),
    "LEASE_SECONDS": read.number(0.1),
    "POLL_SECONDS": read.number(0.1),
    "OUTAGE_AFTER": read.optional_count,
    "TIMEOUT": lambda value: None if value is None else read.number(0.01)(value),
    "DUPLICATE_WINDOW": read.number(0),
    "MAX_BODY_BYTES": lambda value: int(read.number(1, 2**30)(value)),
    "RETENTION_DAYS": read.number(0, 36500),
    "SCHEDULE": read_schedule,
    "ENDPOINTS": read.mapping,
}
# An endpoint needs at least one of these, to prove where a request comes from.
_PROOF_SETTINGS = (
    "HMAC_SECRETS",
    "VERIFY_CERTIFICATE",
    "BASIC_AUTH",
    "BEARER_TOKENS",
    "SECRET_HEADERS",
    "AUTHENTICATORS",
    "ALLOWED_IPS",
)


@dataclass(frozen=True)
class Problem:
    """What a system check reports."""

    #: The check's id, such as "E001".
    check: str
    message: str
    hint: str


# No generated repr: it would put the secrets in tracebacks.
@dataclass(frozen=True, repr=False)
class Endpoint:
    """One URL's settings. An endpoint with `problems` refuses every request."""

    name: str
    problems: tuple[Problem, ...] = ()
    hmac_secrets: tuple[str, ...] = ()
    verify_certificate: bool = False
    public_keys: tuple[RSAPublicKey, ...] = ()
    public_key_url: str | None = None
    region: str = "na"
    basic_auth: tuple[str, ...] = ()
    bearer_tokens: tuple[str, ...] = ()
    secret_headers: dict[str, tuple[str, ...]] = field(default_factory=dict)
    stack_api_keys: tuple[str, ...] = ()
    allowed_ips: tuple[Network, ...] = ()
    trusted_proxies: tuple[Network, ...] = ()
    authenticators: tuple[Callable[..., object], ...] = ()
    allow_unauthenticated: bool = False
    max_signature_age: float = 3600
    webhook_uid: str | None = None
    management_token: str | None = None
    management_api_url: str | None = None
    master_locale: str | None = None
    locales: Locales = field(default_factory=Locales)
    delivery_tokens: dict[str, str] = field(default_factory=dict)
    delivery_api_url: str | None = None
    branch: str | None = None

    @property
    def checks(self) -> list[str]:
        """The settings that this endpoint tests requests against."""
        return [key for key in (*_PROOF_SETTINGS, "STACK_API_KEYS") if getattr(self, key.lower())]

    @cached_property
    def has_private_proof(self) -> bool:
        """Whether passing takes something that Contentstack's other customers do not have."""
        return bool(set(self.checks) - {"VERIFY_CERTIFICATE", "ALLOWED_IPS", "STACK_API_KEYS"})

    @property
    def key_url(self) -> str:
        prefix = "" if self.region == "na" else f"{self.region}-"
        default = f"https://{prefix}app.contentstack.com/.well-known/public-keys.json"
        return self.public_key_url or default

    @property
    def api_url(self) -> str:
        return (self.management_api_url or self._build_regional_url("api")).rstrip("/")

    @property
    def cdn_url(self) -> str:
        return (self.delivery_api_url or self._build_regional_url("cdn")).rstrip("/")

    def _build_regional_url(self, service: str) -> str:
        if self.region == "na":
            return f"https://{service}.contentstack.io"
        return f"https://{self.region}-{service}.contentstack.com"


@dataclass(frozen=True, repr=False)
class Config:
    """The global settings. A bad one is listed in `problems` and has its default."""

    endpoints: dict[str, Endpoint]
    secrets: Secrets
    problems: tuple[Problem, ...] = ()
    runner: str = "after_response"
    threads: int = 4
    retry_delays: tuple[float, ...] = (60, 60, 60, 60)
    lease_seconds: float = 300
    poll_seconds: float = 30
    outage_after: int | None = None
    timeout: float | None = None
    duplicate_window: float = 1200
    max_body_bytes: int = 10 * 2**20
    retention_days: float = 90
    #: The seconds between the runs of each scheduled task.
    schedule: dict[str, float] = field(default_factory=dict)

    def master_locale(self, endpoint: str | None) -> str | None:
        """Return the endpoint's MASTER_LOCALE. An endpoint that has been removed has none."""
        known = self.endpoints.get(endpoint or "")
        return known.master_locale if known else None


class _Cache:
    #: A copy of the raw setting, and the `Config` that was read from it.
    entry: tuple[object, Config] | None = None


def get_config() -> Config:
    raw = getattr(settings, "CS_WEBHOOKS", {})
    if _Cache.entry is not None:
        cached_raw, cached_config = _Cache.entry
        if cached_raw == raw:
            return cached_config
    config = _read_config(raw)
    has_problems = config.problems or any(each.problems for each in config.endpoints.values())
    # A faulty value may be something that cannot be copied, so it is not cached.
    if not has_problems:
        _Cache.entry = (deepcopy(raw), config)
    return config


def _read_config(raw: Any) -> Config:
    secrets = gather_secrets(raw, [*ENDPOINT_SETTINGS, *GLOBAL_SETTINGS])
    if not isinstance(raw, dict):
        return Config(
            {DEFAULT_ENDPOINT: _read_endpoint(DEFAULT_ENDPOINT, "CS_WEBHOOKS", raw)}, secrets
        )
    raw_globals = {key: value for key, value in raw.items() if key in GLOBAL_SETTINGS}
    raw_default = {key: value for key, value in raw.items() if key not in GLOBAL_SETTINGS}
    values, problems = _read_values("CS_WEBHOOKS", raw_globals, GLOBAL_SETTINGS)
    endpoints, naming_problems = _read_endpoints(raw_default, values.pop("endpoints", {}))
    return Config(endpoints, secrets, (*problems, *naming_problems), **values)


def _read_endpoints(
    raw_default: dict[Any, Any], raw_by_name: dict[Any, Any]
) -> tuple[dict[str, Endpoint], list[Problem]]:
    """Read the top level's endpoint and those in ENDPOINTS. The problems are with their names."""
    endpoints = {}
    problems = []
    if raw_default or not raw_by_name:
        endpoints[DEFAULT_ENDPOINT] = _read_endpoint(DEFAULT_ENDPOINT, "CS_WEBHOOKS", raw_default)
    for name, raw in raw_by_name.items():
        where = f"CS_WEBHOOKS['ENDPOINTS'][{name!r}]"
        fits_a_url = isinstance(name, str) and re.fullmatch(r"[\w-][\w.-]{0,63}", name, re.ASCII)
        if name in endpoints:
            hint = "The top level already configures it. Choose another name."
            problems.append(Problem("E011", f"{where} is configured twice.", hint))
        elif not fits_a_url:
            hint = "Use at most 64 letters, digits, dots, hyphens and underscores."
            problems.append(Problem("E011", f"{where} has a name that does not fit a URL.", hint))
        else:
            endpoints[name] = _read_endpoint(name, where, raw)
    return endpoints, problems


def _read_endpoint(name: str, where: str, raw: Any) -> Endpoint:
    if not isinstance(raw, dict):
        problem = Problem("E004", f"{where} must be a dict.", "Write it as {setting: value}.")
        return Endpoint(name, (problem,))
    values, problems = _read_values(where, raw, ENDPOINT_SETTINGS)
    if not any(raw.get(key) for key in (*_PROOF_SETTINGS, "ALLOW_UNAUTHENTICATED")):
        proofs = ", ".join(_PROOF_SETTINGS)
        hint = f"Set one of {proofs}. A stack key is public, so it proves nothing."
        problems.append(Problem("E001", f"{where} has no proof of origin.", hint))
    if values.get("verify_certificate") and not raw.get("STACK_API_KEYS"):
        hint = "All of Contentstack's customers share the certificate. List your stack's API key."
        message = f"{where} has VERIFY_CERTIFICATE without STACK_API_KEYS."
        problems.append(Problem("E009", message, hint))
    locales = Locales.from_settings(values.get("locales", ()), values.get("master_locale"))
    values["locales"] = locales
    # A dict in LOCALES names the master locale too.
    values["master_locale"] = locales.master
    return Endpoint(name, tuple(problems), **values)


def _read_values(
    where: str, raw: dict[Any, Any], known: Readers
) -> tuple[dict[str, Any], list[Problem]]:
    """Return the good values by field name, and a problem for each of the others."""
    values = {}
    problems = []
    for key, value in raw.items():
        try:
            if key in known:
                values[key.lower()] = known[key](value)
            elif key in GLOBAL_SETTINGS:
                raise BadSetting("E003", "is a global setting", "Move it to the top level.")
            else:
                hint = read.suggestion(key, [*ENDPOINT_SETTINGS, *GLOBAL_SETTINGS])
                raise BadSetting("E003", "is not a setting", hint)
        except BadSetting as bad:
            problems.append(Problem(bad.check, f"{where}[{key!r}] {bad.fault}.", bad.hint))
    return values, problems
