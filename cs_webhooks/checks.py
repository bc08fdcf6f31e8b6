"""System checks. docs/reference/checks.md explains each id."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

from django.conf import settings
from django.core import checks
from django.db import DatabaseError, connections
from django.urls import get_resolver

from .conf import Config, Endpoint, Problem, get_config
from .conf.schedule import find_schedule_mistakes
from .conf.secrets import QUOTES
from .intake.addresses import find_hiding_route
from .receivers.calling.sqlite import get_sqlite_connections
from .receivers.mistakes import mistakes, usual_locale
from .receivers.registry import all_receivers

# Any one of a runner's modules will do. Its extra has the runner's name.
_RUNNER_MODULES = {"celery": ("celery",), "tasks": ("django.tasks", "django_tasks")}
# An endpoint with any of a task's own settings is meant for it, and needs all of them.
_TASK_SETTINGS = {
    "reconcile": ("DELIVERY_TOKENS",),
    "backfill": ("WEBHOOK_UID", "MANAGEMENT_TOKEN"),
}


def register() -> None:
    checks.register(check_settings, checks.Tags.security)
    checks.register(check_receivers, checks.Tags.signals)
    checks.register(check_urls, checks.Tags.urls)
    checks.register(check_schedule, checks.Tags.compatibility)
    # Not under the database tag: it opens no connection, and `runserver` should show it.
    checks.register(check_sqlite, checks.Tags.compatibility)
    checks.register(check_database, checks.Tags.database)
    checks.register(check_stranded_calls, checks.Tags.database)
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
        problems += [*endpoint.problems, *_find_likely_mistakes(endpoint, config)]
    return _messages(problems)


def check_receivers(**kwargs: Any) -> list[checks.CheckMessage]:
    # A prerequisite may be connected by the URLconf. Django's own checks explain a broken one.
    with suppress(Exception):
        get_resolver().url_patterns  # noqa: B018
    return _messages([*mistakes(get_config()), *_find_timeouts_without_effect()])


def check_urls(**kwargs: Any) -> list[checks.CheckMessage]:
    problems = []
    # A URLconf that is missing or broken must not keep Django's own checks from explaining it.
    with suppress(Exception):
        problems = [find_hiding_route(name) for name in get_config().endpoints]
    return _messages(filter(None, problems))


def check_schedule(**kwargs: Any) -> list[checks.CheckMessage]:
    raw = getattr(settings, "CS_WEBHOOKS", None)
    if not isinstance(raw, dict) or "SCHEDULE" not in raw:
        return []
    problems = [
        Problem(mistake.check, f"CS_WEBHOOKS['SCHEDULE'] {mistake.fault}.", mistake.hint)
        for mistake in find_schedule_mistakes(raw["SCHEDULE"])
    ]
    config = get_config()
    for task in _TASK_SETTINGS:
        if task in config.schedule:
            problems += _find_missing_task_settings(task, list(config.endpoints.values()))
    return _messages(problems)


def check_sqlite(**kwargs: Any) -> list[checks.CheckMessage]:
    """Receivers write while views do. A call waits for the lock by itself, but a view does not."""
    problems = []
    for connection in get_sqlite_connections():
        config = connection.settings_dict
        has_chosen_mode = bool(config["OPTIONS"].get("transaction_mode"))
        is_read_only = "mode=ro" in str(config["NAME"])
        if has_chosen_mode or is_read_only or connection.is_in_memory_db():
            continue
        message = (
            f"The SQLite database {connection.alias!r} has no transaction_mode, so your views can "
            'fail with "database is locked" while a webhook is stored or a receiver writes.'
        )
        hint = (
            f'Set DATABASES["{connection.alias}"]["OPTIONS"] to {{"transaction_mode": "IMMEDIATE", '
            '"timeout": 20, "init_command": "PRAGMA journal_mode=WAL"}.'
        )
        problems.append(Problem("W013", message, hint))
    return _messages(problems)


def check_database(
    databases: Iterable[str] | None = None, **kwargs: Any
) -> list[checks.CheckMessage]:
    # This module is imported before the models are loaded.
    from .models import database
    from .models.charsets import narrow_charsets

    if not databases or database() not in databases:
        return []
    connection = connections[database()]
    narrow = narrow_charsets(connection)
    if not narrow:
        return []
    remedy = "Use a database whose encoding is UTF8"
    if connection.vendor == "mysql":
        remedy = "Convert the tables to utf8mb4, and connect with that charset"
    message = f"The log's database uses {' and '.join(sorted(narrow))}, which lacks characters."
    hint = f"{remedy}. Until then they are stored as escapes, so long titles are cut sooner."
    return _messages([Problem("W005", message, hint)])


def check_stranded_calls(
    databases: Iterable[str] | None = None, **kwargs: Any
) -> list[checks.CheckMessage]:
    from .models import Call, Process, database
    from .operations.stranded import about_stranded_calls
    from .processing.host.peers import read_catalog

    if not databases or database() not in databases:
        return []
    # `migrate` runs this check first, when tables or columns may still be missing.
    tables = connections[database()].introspection.table_names()
    if not {Call._meta.db_table, Process._meta.db_table}.issubset(tables):
        return []
    try:
        findings = list(about_stranded_calls(read_catalog(), grace_seconds=0))
    except DatabaseError:
        return []
    hint = "Until then the calls fail as missing, or stay paused."
    return _messages(Problem("W026", finding.message, hint) for finding in findings)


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


def _find_timeouts_without_effect() -> Iterator[Problem]:
    from .models import database

    for receiver in all_receivers():
        has_both = any(options.atomic and options.timeout for options in receiver.options)
        if has_both and connections[database()].vendor == "sqlite":
            message = f"The receiver {receiver.name} has atomic, so on SQLite it has no timeout."
            hint = "SQLite cannot end a hung transaction. Drop one option, or use another database."
            yield Problem("W022", message, hint)


def _find_likely_mistakes(endpoint: Endpoint, config: Config) -> Iterator[Problem]:
    """Yield the settings that are valid, and are probably not what was meant."""
    who = f"The endpoint {endpoint.name!r}"
    if endpoint.checks == ["ALLOWED_IPS"]:
        hint = "Other customers' webhooks come from the same addresses. Add STACK_API_KEYS."
        yield Problem("W001", f"{who} checks only the sender's address.", hint)
    for setting, values in _get_pasted_values(endpoint).items():
        if any(map(_is_in_quotes, values)):
            hint = "They count as part of it. Remove them where it is set, such as in an env file."
            yield Problem("W006", f"{who} has a value in {setting} that is in quotes.", hint)
        if any("," in value for value in values):
            hint = 'It counts as one value. If it is several, make a list with .split(",").'
            yield Problem("W006", f"{who} has a value in {setting} that holds a comma.", hint)
    code = endpoint.master_locale
    if code and code != usual_locale(code):
        hint = f"Contentstack writes it as {usual_locale(code)!r}, and it is compared exactly."
        yield Problem("W010", f"{who} has the MASTER_LOCALE {code!r}.", hint)
    yield from _find_mistakes_in_locales(endpoint, who)
    if config.secrets.found_in(endpoint.name):
        hint = "A name is stored with every delivery, and shown. Rename it, and replace the secret."
        yield Problem("W012", "An endpoint has a secret in its name.", hint)


def _find_mistakes_in_locales(endpoint: Endpoint, who: str) -> Iterator[Problem]:
    if endpoint.locales.mistake:
        hint = 'Write {"en-us": None, "fr-fr": "en-us"}, or a list together with MASTER_LOCALE.'
        yield Problem("W017", f"{who} has a LOCALES that {endpoint.locales.mistake}.", hint)
    for code in endpoint.locales.fallbacks:
        # W010 reports the master locale.
        if code != usual_locale(code) and code != endpoint.master_locale:
            hint = f"Contentstack writes it as {usual_locale(code)!r}, and it is compared exactly."
            yield Problem("W018", f"{who} has the locale {code!r} in LOCALES.", hint)


def _find_missing_task_settings(task: str, endpoints: list[Endpoint]) -> Iterator[Problem]:
    own_settings = _TASK_SETTINGS[task]
    meant = [each for each in endpoints if any(getattr(each, key.lower()) for key in own_settings)]
    for endpoint in meant or endpoints[:1]:
        needed = (*own_settings, "STACK_API_KEYS")
        missing = " and ".join(key for key in needed if not getattr(endpoint, key.lower()))
        if missing:
            message = f"SCHEDULE has {task!r}, and the endpoint {endpoint.name!r} lacks {missing}."
            hint = "Set that, or take the task out of SCHEDULE. Until then each of its runs fails."
            yield Problem("W016", message, hint)


def _is_in_quotes(value: str) -> bool:
    return len(value) > 1 and {value[0], value[-1]} <= set(QUOTES)


def _get_pasted_values(endpoint: Endpoint) -> dict[str, list[str]]:
    """Return the values that people copy from elsewhere, by setting."""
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
    messages: list[checks.CheckMessage] = []
    for problem in dict.fromkeys(problems):
        level = checks.Error if problem.check.startswith("E") else checks.Warning
        check_id = f"cs_webhooks.{problem.check}"
        messages.append(level(mask(problem.message), hint=mask(problem.hint), id=check_id))
    return messages
