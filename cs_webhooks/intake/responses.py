"""Work that is done once the client has its response."""

import logging
from collections.abc import Callable
from typing import Any

from django.db import connections, transaction
from django.http import HttpResponse
from django.utils.encoding import iri_to_uri

logger = logging.getLogger("cs_webhooks")


def outside_transactions(view: Callable[..., Any]) -> Callable[..., Any]:
    """Exempt a view from the ATOMIC_REQUESTS of every database."""
    for alias in connections:
        view = transaction.non_atomic_requests(alias)(view)
    return view


class ResponseThen(HttpResponse):
    """Calls `then` in `close()`, which WSGI and ASGI servers call after sending the response."""

    def __init__(self, content: bytes, then: Callable[[], None] | None, **kwargs: Any) -> None:
        super().__init__(content, **kwargs)
        # Without a length, runserver's client would wait for the connection to close.
        self["Content-Length"] = len(content)
        self._then = then

    def run_now(self) -> None:
        then = self._then
        self._then = None
        try:
            if then:
                then()
        except Exception:
            logger.exception("The work after a response failed. Its deliveries stay due")

    def close(self) -> None:
        try:
            # The work comes first, because closing also closes the database connections.
            self.run_now()
        finally:
            super().close()


class RedirectThen(ResponseThen):
    def __init__(self, url: str, then: Callable[[], None] | None) -> None:
        super().__init__(b"", then, status=302, headers={"Location": iri_to_uri(url)})
        self.url = url
