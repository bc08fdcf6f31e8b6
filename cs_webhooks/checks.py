"""System checks. docs/reference/settings.md explains each id."""

from collections.abc import Iterable, Iterator
from importlib.util import find_spec
from typing import Any

from django.core import checks
from django.db import connections

from .conf import Config, Endpoint, Problem, get_config
from .conf.secrets import QUOTES
from .receivers.mistakes import mistakes, usual_locale

# Any one of a runner's modules will do. Its extra has the runner's name.
_RUNNER_MODULES = {"celery": ("celery",), "tasks": ("django.tasks", "django_tasks")}


def register() -> None:
    checks.register(check_settings, checks.Tags.security)
    checks.register(check_receivers, checks.Tags.signals)
    checks.register(check_database, checks.Tags.database)
    checks.register(check_deployment, checks.Tags.security, deploy=True)


def check_settings(**kwargs: Any) -> list[checks.CheckMessage]:
    config = get_config()
    problems = list(config.problems)
    modules = _RUNNER_MODULES.get(config.runner)
    if modules and not any(map(find_spec, modules)):
        message = f"The runner {config.runner!r} needs the package {modules[-1]}."
        hint = f"Install django-cs-webhooks with its [{config.runner}] extra."
        problems.append(Problem("E008", message, hint))
    for endpoint in config.endpoints.values():
        problems += [*endpoint.problems, *_doubts(endpoint, config)]
    return _messages(problems)


def check_receivers(**kwargs: Any) -> list[checks.CheckMessage]:
    return _messages(mistakes(get_config()))


def check_database(
    databases: Iterable[str] | None = None, **kwargs: Any
) -> list[checks.CheckMessage]:
    # This module is imported before the models are loaded.
    from .models import database
    from .models.charsets import narrow_charsets

    if not databases or database() not in databases:
        return []
    connection = connections[database()]
    if not (narrow := narrow_charsets(connection)):
        return []
    remedy = "Use a database whose encoding is UTF8"
    if connection.vendor == "mysql":
        remedy = "Convert the tables to utf8mb4, and connect with that charset"
    message = f"The log's database uses {' and '.join(sorted(narrow))}, which lacks characters."
    hint = f"{remedy}. Until then they are stored as escapes, so long titles are cut sooner."
    return _messages([Problem("W005", message, hint)])


def check_deployment(**kwargs: Any) -> list[checks.CheckMessage]:
    problems = []
    for endpoint in get_config().endpoints.values():
        who = f"The endpoint {endpoint.name!r}"
        if endpoint.allow_unauthenticated:
            hint = "Configure a proof of origin and remove that setting."
            problems.append(Problem("W002", f"{who} has ALLOW_UNAUTHENTICATED.", hint))
        if endpoint.hmac_secrets and not endpoint.stack_api_keys:
            hint = "Every stack of your organisation signs with that secret. List your stack's key."
            problems.append(Problem("W003", f"{who} has HMAC_SECRETS but no STACK_API_KEYS.", hint))
    return _messages(problems)


def _doubts(endpoint: Endpoint, config: Config) -> Iterator[Problem]:
    """Settings that are valid, and are probably not what was meant."""
    who = f"The endpoint {endpoint.name!r}"
    if endpoint.checks == ["ALLOWED_IPS"]:
        hint = "Other customers' webhooks come from the same addresses. Add STACK_API_KEYS."
        yield Problem("W001", f"{who} checks only the sender's address.", hint)
    for setting, values in _pasted(endpoint).items():
        if any(len(value) > 1 and {value[0], value[-1]} <= set(QUOTES) for value in values):
            hint = "They count as part of it. Remove them where it is set, such as in an env file."
            yield Problem("W006", f"{who} has a value in {setting} that is in quotes.", hint)
        if any("," in value for value in values):
            hint = 'It counts as one value. If it is several, make a list with .split(",").'
            yield Problem("W006", f"{who} has a value in {setting} that holds a comma.", hint)
    if (code := endpoint.master_locale) and code != usual_locale(code):
        hint = f"Contentstack writes it as {usual_locale(code)!r}, and it is compared exactly."
        yield Problem("W010", f"{who} has the MASTER_LOCALE {code!r}.", hint)
    if config.secrets.found_in(endpoint.name):
        hint = "A name is stored with every delivery, and shown. Rename it, and replace the secret."
        yield Problem("W012", "An endpoint has a secret in its name.", hint)


def _pasted(endpoint: Endpoint) -> dict[str, list[str]]:
    """The values that people copy from elsewhere."""
    passwords = [pair.partition(":")[2] for pair in endpoint.basic_auth]
    return {
        "HMAC_SECRETS": [*endpoint.hmac_secrets],
        "BASIC_AUTH": [*endpoint.basic_auth, *passwords],
        "BEARER_TOKENS": [*endpoint.bearer_tokens],
        "SECRET_HEADERS": [each for values in endpoint.secret_headers.values() for each in values],
        "STACK_API_KEYS": [*endpoint.stack_api_keys],
        "MANAGEMENT_TOKEN": [endpoint.management_token or ""],
        "DELIVERY_TOKENS": [*endpoint.delivery_tokens.values()],
    }


def _messages(problems: Iterable[Problem]) -> list[checks.CheckMessage]:
    mask = get_config().secrets.mask
    return [
        (checks.Error if problem.check.startswith("E") else checks.Warning)(
            mask(problem.message), hint=mask(problem.hint), id=f"cs_webhooks.{problem.check}"
        )
        for problem in dict.fromkeys(problems)
    ]
