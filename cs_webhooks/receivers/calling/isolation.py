"""Runs each call in a copy of the context, so that what the call sets does not outlast it."""

import decimal
from collections.abc import Callable
from contextlib import suppress
from contextvars import copy_context
from typing import TypeVar

from django.conf import settings
from django.core.cache import caches
from django.urls import set_script_prefix
from django.utils import timezone, translation

from .thread_locals import project_thread_locals

T = TypeVar("T")


def run_isolated(function: Callable[[], T]) -> T:
    """Call the function in a copy of the caller's context, which is then thrown away.

    Django keeps the language, time zone, URLconf and script prefix in the context. It is a copy,
    and not empty, because database routers and tracing go by variables that the caller has set.
    """
    _create_cache_backends()
    saved_locals = project_thread_locals.save()
    try:
        return copy_context().run(_run_with_defaults, function)
    finally:
        project_thread_locals.restore(saved_locals)


def _create_cache_backends() -> None:
    """Create them in the caller's context, or each call would connect to its caches anew."""
    for alias in caches:
        # A backend that cannot be created fails only the receivers that use it.
        with suppress(Exception):
            caches[alias]


def _run_with_defaults(function: Callable[[], T]) -> T:
    # A call in a request's thread must not depend on the language of whoever pressed Retry.
    translation.deactivate()
    timezone.deactivate()
    # Django sets the prefix only in a request, and in the thread that ran `django.setup()`.
    if settings.FORCE_SCRIPT_NAME:
        set_script_prefix(settings.FORCE_SCRIPT_NAME)
    # Decimal's context is changed in place, so a copy of the variable would not protect it.
    decimal.setcontext(decimal.getcontext().copy())
    return function()
