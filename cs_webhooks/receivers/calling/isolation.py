"""Runs each call in a copy of the context, so that what the call sets does not outlast it."""

import decimal
from collections.abc import Callable
from contextlib import suppress
from contextvars import copy_context
from typing import Any, TypeVar

import asgiref.sync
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


def bind_to_caller(function: Callable[[], T]) -> Callable[[], T]:
    """Return a function for another thread, which then sees the variables of this one.

    That thread keeps its own cache backends, because the two may come to run at the same time.
    """
    context = copy_context()
    callers_locals = project_thread_locals.save()

    def run_in_other_thread() -> T:
        own_backends = _create_cache_backends()
        own_locals = project_thread_locals.save()
        project_thread_locals.restore(callers_locals)
        try:
            return context.run(_adopt_context_and_run, own_backends, function)
        finally:
            project_thread_locals.restore(own_locals)

    return run_in_other_thread


def _adopt_context_and_run(cache_backends: dict[str, Any], function: Callable[[], T]) -> T:
    # An asgiref `Local` hides its values from any thread that asgiref has not handed them to.
    if hand_over := getattr(asgiref.sync, "_restore_context", None):
        hand_over(copy_context())
    for alias, backend in cache_backends.items():
        caches[alias] = backend
    return function()


def _create_cache_backends() -> dict[str, Any]:
    """Create them in the caller's context, or each call would connect to its caches anew."""
    backends = {}
    for alias in caches:
        # A backend that cannot be created fails only the receivers that use it.
        with suppress(Exception):
            backends[alias] = caches[alias]
    return backends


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
