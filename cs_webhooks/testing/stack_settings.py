"""The settings that a fake stack takes from the project, and those that it overrides."""

from uuid import uuid4

from django.conf import settings

from ..conf import Endpoint
from ..conf.locales import Locales, read_locales
from ..conf.validation import BadSetting
from .stack_api import StackApi
from .stack_content import Json

_DEFAULT_LOCALE = "en-us"


def choose_locales(given: object, endpoint: Endpoint) -> Locales:
    try:
        setting = read_locales(given)
    except BadSetting as bad:
        raise ValueError(f"The argument locales {bad.fault}. {bad.hint}") from None
    if setting and isinstance(setting, dict):
        locales = Locales.from_settings(setting, None)
    elif endpoint.master_locale and not setting:
        locales = endpoint.locales
    else:
        codes = tuple(setting or endpoint.locales.fallbacks)
        usual_master = codes[0] if codes and _DEFAULT_LOCALE not in codes else _DEFAULT_LOCALE
        locales = Locales.from_settings(codes, endpoint.master_locale or usual_master)
    if locales.mistake:
        raise ValueError(f"The fake stack's LOCALES {locales.mistake}.")
    return locales


def point_settings_at(api: StackApi, endpoint: Endpoint, alias: str | None) -> Json:
    """The project's `CS_WEBHOOKS`, with the endpoint pointed at the fake stack."""
    values: Json = {
        "DELIVERY_API_URL": api.url,
        "DELIVERY_TOKENS": api.tokens,
        "STACK_API_KEYS": list(endpoint.stack_api_keys or [api.api_key]),
        "MASTER_LOCALE": api.master_locale,
        "LOCALES": api.locales.fallbacks,
        "BRANCH": alias or endpoint.branch,
    }
    # A project's test settings may have no secret, and an endpoint needs one.
    if any(problem.check == "E001" for problem in endpoint.problems):
        values["HMAC_SECRETS"] = [uuid4().hex]
    current = getattr(settings, "CS_WEBHOOKS", {})
    named = current.get("ENDPOINTS") or {}
    if endpoint.name in named:
        changed = {**named[endpoint.name], **values}
        return {**current, "ENDPOINTS": {**named, endpoint.name: changed}}
    return {**current, **values}
