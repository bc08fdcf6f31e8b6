"""System checks. docs/settings.md explains each id."""

from importlib.util import find_spec
from typing import Any

from django.core import checks

from .conf import Problem, get_config

# Any one of a runner's modules will do. Its extra has the runner's name.
_RUNNER_MODULES = {"celery": ("celery",), "tasks": ("django.tasks", "django_tasks")}


def register() -> None:
    checks.register(check_settings, checks.Tags.security)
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
        problems += endpoint.problems
        if endpoint.checks == ["ALLOWED_IPS"]:
            message = f"The endpoint {endpoint.name!r} checks only the sender's address."
            hint = "Other customers' webhooks come from the same addresses. Add STACK_API_KEYS."
            problems.append(Problem("W001", message, hint))
    return [
        (checks.Error if problem.check.startswith("E") else checks.Warning)(
            problem.message, hint=problem.hint, id=f"cs_webhooks.{problem.check}"
        )
        for problem in problems
    ]


def check_deployment(**kwargs: Any) -> list[checks.CheckMessage]:
    return [
        checks.Warning(
            f"The endpoint {endpoint.name!r} has ALLOW_UNAUTHENTICATED.",
            hint="Configure a proof of origin and remove that setting.",
            id="cs_webhooks.W002",
        )
        for endpoint in get_config().endpoints.values()
        if endpoint.allow_unauthenticated
    ]
