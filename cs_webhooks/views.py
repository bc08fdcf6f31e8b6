"""The receiving view: verify, parse, store, answer. Receivers run afterwards."""

import json
import logging
from collections.abc import Callable
from functools import partial
from typing import Any

from django.http import HttpRequest, HttpResponse
from django.views.decorators.debug import sensitive_post_parameters, sensitive_variables
from rest_framework.request import Request
from rest_framework.views import APIView

from .common import tracing
from .common.text import storable
from .conf import DEFAULT_ENDPOINT, Config, Endpoint, get_config
from .events import Event, InvalidPayload, parse_event
from .events.decoding import compressed
from .intake.rejections import RejectedRequest, rejection_log
from .intake.responses import ResponseThen, outside_transactions
from .intake.rows import RequestColumns, new_delivery
from .models import Delivery, Origin, sql
from .processing import runners
from .security.address import find_client_address
from .security.base import Rejection, get_header
from .security.body import declared_size, read_body
from .security.redaction import redact, redacted_url
from .security.verify import Signature, verify_event, verify_request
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
        # The row has to be committed before the answer, so ATOMIC_REQUESTS must not apply.
        view = outside_transactions(super().as_view(**initkwargs))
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
        incoming = IncomingRequest(request, endpoint, get_config())
        try:
            try:
                event = incoming.verify_and_parse()
            finally:
                incoming.redact()
            return incoming.store(event)
        except Rejection as rejection:
            # The answer is not needed here. Asking also holds back Django's own log line.
            incoming.may_report(rejection.status)
            return incoming.reject(rejection)
        except Exception:
            if incoming.may_report(503):
                logger.exception("Could not take a webhook")
            detail = "The request could not be checked or stored. See the server's log."
            return incoming.reject(Rejection(503, "unavailable", detail))

    # Other methods are refused in the same place, so that they are in the log too.
    options = http_method_not_allowed = post  # type: ignore[assignment]


class IncomingRequest:
    """One request on its way into the log, and what has been found out about it so far."""

    def __init__(self, request: HttpRequest, endpoint_name: str, config: Config) -> None:
        self.request = request
        self.endpoint_name = endpoint_name
        self.config = config
        self.is_local = getattr(request, LOCAL, False)
        self.body = b""
        #: Whether the request has shown a secret that Contentstack's other customers lack.
        self.is_authentic = self.is_local
        #: Whether the request has passed every check.
        self.is_accepted = False
        self.columns: RequestColumns = {"headers": {}}

    def verify_and_parse(self) -> Event:
        """Return the request's event, or raise `Rejection`."""
        endpoint = self._find_endpoint()
        self.body = read_body(self.request, self.config.max_body_bytes)
        if self.is_local:
            event = self._parse()
        else:
            signature = verify_request(self.request, self.body, endpoint)
            has_shared_signature = signature is Signature.CERTIFICATE
            self.is_authentic = endpoint.has_private_proof and not has_shared_signature
            event = self._parse()
            verify_event(event, endpoint, signature)
        self.is_accepted = True
        return event

    def may_report(self, status: int) -> bool:
        """Whether an answer with this status may be logged. Only a stranger's are limited."""
        if self.is_authentic or self.is_accepted:
            return True
        return rejection_log.may_report(self.request, status)

    def redact(self) -> None:
        """Mask the request's secrets, and note the columns that describe it."""
        request = self.request
        endpoint = self.config.endpoints.get(self.endpoint_name)
        address = find_client_address(request, endpoint.trusted_proxies if endpoint else ())
        secrets = self.config.secrets
        headers = redact(request, secrets)
        self.columns = {
            "origin": (Origin.LOCAL if self.is_local else Origin.HTTP).value,
            "method": storable(secrets.mask(request.method or ""), 16),
            "url": storable(redacted_url(request, secrets), 500),
            "remote_address": str(address or ""),
            "headers": headers,
            "request_id": storable(headers.get("X-Contentstack-Request-Id"), 255),
        }

    def store(self, event: Event) -> HttpResponse:
        delivery = new_delivery(
            event,
            self.body,
            self.endpoint_name,
            response_status=200,
            traceparent=tracing.traceparent(),
            **self.columns,
        )
        sql.insert(delivery)
        # Whoever sends locally runs the receivers, whatever the runner.
        then = None if self.is_local else runners.received(self.request, delivery)
        return _build_response(200, {"id": delivery.pk}, then)

    def reject(self, rejection: Rejection) -> HttpResponse:
        rejected = RejectedRequest(
            rejection,
            endpoint=storable(self.config.secrets.mask(self.endpoint_name), 64),
            body=self.body,
            body_size=len(self.body) or declared_size(self.request) or 0,
            columns=self.columns,
            is_authentic=self.is_authentic and rejection.status == 400,
        )
        delivery = rejection_log.record(rejected)
        then = None
        if delivery:
            then = runners.aside(self.request, partial(_announce_rejection, delivery))
        content = {"code": rejection.code, "detail": rejection.detail}
        return _build_response(rejection.status, content, then, rejection.headers)

    def _parse(self) -> Event:
        try:
            return parse_event(self.body)
        except InvalidPayload as error:
            encoding = get_header(self.request, "Content-Encoding").lower()
            cause = compressed(encoding) if encoding in _COMPRESSIONS else error
            raise Rejection(400, cause.code, cause.detail) from None

    def _find_endpoint(self) -> Endpoint:
        if self.endpoint_name not in self.config.endpoints:
            detail = "No endpoint has this name. Check the webhook's URL against CS_WEBHOOKS."
            raise Rejection(404, "unknown_endpoint", detail)
        if self.request.method != "POST":
            detail = (
                "Webhooks are POSTs. If Contentstack sent this, a redirect has changed its "
                "method: give the webhook the final URL."
            )
            raise Rejection(405, "method_not_allowed", detail, {"Allow": "POST"})
        return self.config.endpoints[self.endpoint_name]


def _announce_rejection(delivery: Delivery) -> None:
    delivery_rejected.notify(delivery)


def _build_response(
    status: int,
    content: dict[str, Any],
    then: Callable[[], None] | None,
    headers: dict[str, str] | None = None,
) -> ResponseThen:
    body = json.dumps(content).encode()
    return ResponseThen(body, then, status=status, content_type="application/json", headers=headers)
