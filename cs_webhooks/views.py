"""The receiving view: verify, parse, store, answer. Receivers run afterwards."""

import json
import logging
from collections.abc import Callable
from functools import partial
from typing import Any

from django.db import connections, transaction
from django.http import HttpRequest, HttpResponse
from django.views.decorators.debug import sensitive_post_parameters, sensitive_variables
from rest_framework.request import Request
from rest_framework.views import APIView

from .common import tracing
from .common.text import storable
from .conf import DEFAULT_ENDPOINT, Config, Endpoint, get_config
from .events import Event, InvalidPayload, parse_event
from .events.decoding import compressed
from .intake.rejections import rejection_log
from .intake.responses import ResponseThen
from .intake.rows import new_delivery
from .models import Origin, sql
from .processing import runners
from .security.address import client_address
from .security.base import Rejection, header
from .security.body import declared_size, read_body
from .security.redaction import redact, redacted_url
from .security.verify import verify_event, verify_request
from .signals import delivery_rejected

__all__ = ["WebhookView"]

logger = logging.getLogger("cs_webhooks")

#: Set on a request that was built in this process. Nothing on the wire can set an attribute.
LOCAL = "cs_webhooks_local"

_COMPRESSIONS = ("gzip", "deflate", "br", "zstd")


class WebhookView(APIView):
    """Receives the webhooks of the URL's `endpoint`, whatever `REST_FRAMEWORK` says."""

    authentication_classes = ()
    permission_classes = ()
    throttle_classes = ()
    parser_classes = ()
    renderer_classes = ()
    versioning_class = None
    schema = None

    @classmethod
    def as_view(cls, **initkwargs: Any) -> Any:
        view = super().as_view(**initkwargs)
        # The row has to be committed before the answer, so ATOMIC_REQUESTS must not apply.
        for alias in connections:
            view = transaction.non_atomic_requests(alias)(view)
        return sensitive_post_parameters()(view)

    def initialize_request(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        """The raw request will do: a signature covers bytes, not parsed data."""
        return request

    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        """There is nothing to negotiate, and the endpoint's own checks replace DRF's."""

    @property
    def default_response_headers(self) -> dict[str, str]:
        return {}

    @sensitive_variables()
    def post(
        self, request: HttpRequest, endpoint: str = DEFAULT_ENDPOINT, **_: Any
    ) -> HttpResponse:
        call = _Call(request, endpoint, get_config())
        try:
            try:
                event = call.verify_and_parse()
            finally:
                call.redact()
            return call.store(event)
        except Rejection as rejection:
            call.may_report(rejection.status)
            return call.reject(rejection)
        except Exception:
            if call.may_report(503):
                logger.exception("Could not take a webhook")
            detail = "The request could not be checked or stored. See the server's log."
            return call.reject(Rejection(503, "unavailable", detail))

    # Other methods are refused in the same place, so that they are in the log too.
    options = http_method_not_allowed = post  # type: ignore[assignment]


class _Call:
    """One request on its way into the log."""

    def __init__(self, request: HttpRequest, name: str, config: Config) -> None:
        self.request, self.name, self.config = request, name, config
        self.local = getattr(request, LOCAL, False)
        self.body = b""
        self.authentic = self.local
        self.accepted = False
        self.columns: dict[str, Any] = {}

    def verify_and_parse(self) -> Event:
        endpoint = self._endpoint()
        self.body = read_body(self.request, self.config.max_body_bytes)
        by_certificate = False
        if not self.local:
            by_certificate = verify_request(self.request, self.body, endpoint)
            self.authentic = endpoint.has_private_proof and not by_certificate
        try:
            event = parse_event(self.body)
        except InvalidPayload as error:
            method = header(self.request, "Content-Encoding").lower()
            cause = compressed(method) if method in _COMPRESSIONS else error
            raise Rejection(400, cause.code, cause.detail) from None
        if not self.local:
            verify_event(event, endpoint, by_certificate)
        self.accepted = True
        return event

    def may_report(self, status: int) -> bool:
        return self.authentic or self.accepted or rejection_log.may_report(self.request, status)

    def redact(self) -> None:
        request, endpoint = self.request, self.config.endpoints.get(self.name)
        address = client_address(request, endpoint.trusted_proxies if endpoint else ())
        secrets = self.config.secrets
        headers = redact(request, secrets)
        self.columns = {
            "origin": (Origin.LOCAL if self.local else Origin.HTTP).value,
            "method": storable(secrets.mask(request.method or ""), 16),
            "url": storable(redacted_url(request, secrets), 500),
            "remote_address": str(address or ""),
            "headers": headers,
            "request_id": storable(headers.get("X-Contentstack-Request-Id"), 255),
        }

    def store(self, event: Event) -> HttpResponse:
        columns = {**self.columns, "response_status": 200, "traceparent": tracing.traceparent()}
        delivery = new_delivery(event, self.body, self.name, **columns)
        sql.insert(delivery)
        # Whoever sends locally runs the receivers, whatever the runner.
        then = None if self.local else runners.received(self.request, delivery)
        return _answer(200, {"id": delivery.pk}, then)

    def reject(self, rejection: Rejection) -> HttpResponse:
        delivery = rejection_log.record(
            rejection,
            self.body,
            self.authentic and rejection.status == 400,
            endpoint=storable(self.config.secrets.mask(self.name), 64),
            body_size=len(self.body) or declared_size(self.request) or 0,
            **{"headers": {}, **self.columns},
        )
        then = None
        if delivery:
            then = runners.aside(self.request, partial(delivery_rejected.notify, delivery))
        content = {"code": rejection.code, "detail": rejection.detail}
        return _answer(rejection.status, content, then, rejection.headers)

    def _endpoint(self) -> Endpoint:
        if self.name not in self.config.endpoints:
            detail = "No endpoint has this name. Check the webhook's URL against CS_WEBHOOKS."
            raise Rejection(404, "unknown_endpoint", detail)
        if self.request.method != "POST":
            detail = (
                "Webhooks are POSTs. If Contentstack sent this, a redirect has changed its "
                "method: give the webhook the final URL."
            )
            raise Rejection(405, "method_not_allowed", detail, {"Allow": "POST"})
        return self.config.endpoints[self.name]


def _answer(
    status: int,
    content: dict[str, Any],
    then: Callable[[], None] | None,
    headers: dict[str, str] | None = None,
) -> ResponseThen:
    body = json.dumps(content).encode()
    return ResponseThen(body, then, status=status, content_type="application/json", headers=headers)
