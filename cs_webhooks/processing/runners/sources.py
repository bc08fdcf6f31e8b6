"""Telling a request that came through a server from one that Django's test client made."""

from enum import Enum
from typing import Any

from django.core.handlers.asgi import ASGIHandler
from django.core.handlers.wsgi import WSGIHandler
from django.db import connections
from django.http import HttpRequest

# A key of the WSGI environ or the ASGI scope. No header can set it.
_KEY = "cs_webhooks.source"


class RequestSource(Enum):
    SERVER = "server"
    TEST_CLIENT = "test client"
    #: The test client, in a transaction that is older than the request and is never committed.
    TEST_CASE = "test case"


def is_server(handler: object) -> bool:
    """Whether the sender of `request_started` is the handler of a real server."""
    return isinstance(handler, type) and issubclass(handler, WSGIHandler | ASGIHandler)


def mark_as_from_test_client(environ_or_scope: dict[str, Any]) -> None:
    is_in_transaction = any(each.in_atomic_block for each in connections.all(initialized_only=True))
    source = RequestSource.TEST_CASE if is_in_transaction else RequestSource.TEST_CLIENT
    environ_or_scope[_KEY] = source


def get_source(request: HttpRequest) -> RequestSource:
    environ_or_scope = getattr(request, "scope", request.META)
    source: RequestSource = environ_or_scope.get(_KEY, RequestSource.SERVER)
    return source
