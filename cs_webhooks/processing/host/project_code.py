"""Importing the project's code that a request would import, because it may connect receivers.

Django imports the URLconf, and with it the views, only at the first request. A process that planned
a delivery before then would find no receiver, and would mark the delivery `unhandled` for good.

The WSGI or ASGI module is not imported. It is the server's entry point, which a web process has
already run, and it often does what must not happen in a worker: patching the standard library,
starting a scheduler, running migrations.
"""

import gc
import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from math import inf
from time import monotonic
from typing import Any

from django.apps import apps
from django.conf import settings
from django.core.signals import setting_changed
from django.dispatch import receiver
from django.template import engines
from django.urls import URLResolver, get_resolver
from django.utils.module_loading import import_string

from ...receivers.calling.host_exits import is_host_exit

logger = logging.getLogger("cs_webhooks")

_LOG_AGAIN_AFTER_SECONDS = 600
_ERROR_HANDLERS = ("handler400", "handler403", "handler404", "handler500")


@dataclass
class _Progress:
    loaded: bool = False
    logged_error: type[BaseException] | None = None
    logged_at: float = -inf


_progress = _Progress()


def load_project_code() -> bool:
    """Import the project's code, once. Return False, and log why, if that fails.

    No lock is needed: a thread that imports a module waits for another that is importing it.
    """
    if _progress.loaded:
        return True
    if not apps.ready:
        # Another app's ready() may still connect receivers.
        return False
    try:
        _import_middleware()
        _import_urlconfs()
        _import_code_of_some_requests()
    except (Exception, SystemExit) as error:
        if is_host_exit(error):
            raise
        _log_failure(error)
    else:
        _progress.loaded = True
        return True
    # A module that failed halfway may have connected receivers. Unless those are collected, the
    # next import connects them a second time.
    gc.collect()
    return False


@receiver(setting_changed)
def _forget_progress(**kwargs: Any) -> None:
    """A test may have overridden ROOT_URLCONF or MIDDLEWARE."""
    _progress.loaded = False
    _progress.logged_error = None


def _import_middleware() -> None:
    for path in settings.MIDDLEWARE:
        import_string(path)
    # Django's own middleware imports these only when a server sets it up, or during a request.
    _import_module_of(f"{settings.SESSION_ENGINE}.SessionStore")
    _import_module_of(settings.MESSAGE_STORAGE)
    _import_module_of(settings.CSRF_FAILURE_VIEW)


def _import_urlconfs() -> None:
    for urlconf in _list_urlconfs():
        resolver = get_resolver(urlconf)
        _import_includes(resolver)
        for name in _ERROR_HANDLERS:
            _import_module_of(getattr(resolver.urlconf_module, name, None))


def _list_urlconfs() -> list[str]:
    """The root URLconf, and those that django-tenants and django-hosts choose for a request."""
    urlconfs = [getattr(settings, name, None) for name in ("ROOT_URLCONF", "PUBLIC_SCHEMA_URLCONF")]
    for tenant_type in getattr(settings, "TENANT_TYPES", {}).values():
        urlconfs.append(tenant_type.get("URLCONF"))
    hostconf = getattr(settings, "ROOT_HOSTCONF", None)
    if hostconf:
        hosts = import_module(hostconf).host_patterns
        urlconfs.extend(host.urlconf for host in hosts)
    return [urlconf for urlconf in urlconfs if urlconf]


def _import_includes(resolver: URLResolver) -> None:
    # Reading `url_patterns` imports a URLconf that was included by its name.
    for pattern in resolver.url_patterns:
        if isinstance(pattern, URLResolver):
            _import_includes(pattern)


def _import_code_of_some_requests() -> None:
    """Authenticators, authentication backends, context processors and template tags."""
    for path in (*_list_authenticators(), *settings.AUTHENTICATION_BACKENDS):
        _import_module_of(path)
    for engine in settings.TEMPLATES:
        options: Any = engine.get("OPTIONS", {})
        for path in options.get("context_processors", ()):
            _import_module_of(path)
    engines.all()


def _list_authenticators() -> Iterator[object]:
    """Read from the raw setting, because `get_config` turns a failed import into a problem."""
    # The system checks report a setting that has the wrong shape.
    with suppress(AttributeError, TypeError):
        top_level = settings.CS_WEBHOOKS
        for endpoint in (top_level, *top_level.get("ENDPOINTS", {}).values()):
            yield from endpoint.get("AUTHENTICATORS", ())


def _import_module_of(path: object) -> None:
    """Import the module of a dotted path. A module that does not exist hides no receiver."""
    if not isinstance(path, str):
        return
    module = path.strip().rpartition(".")[0]
    if not module or module.startswith("."):
        return
    try:
        import_module(module)
    except ModuleNotFoundError as error:
        is_itself_missing = f"{module}.".startswith(f"{error.name}.")
        if not is_itself_missing:
            raise


def _log_failure(error: BaseException) -> None:
    is_repeat = type(error) is _progress.logged_error
    if is_repeat and monotonic() - _progress.logged_at < _LOG_AGAIN_AFTER_SECONDS:
        return
    _progress.logged_error = type(error)
    _progress.logged_at = monotonic()
    logger.error(
        "This process runs no deliveries, because it could not import the project's code, which "
        "may connect receivers. The deliveries stay due. %s: %s",
        type(error).__name__,
        str(error),
        exc_info=error,
    )
