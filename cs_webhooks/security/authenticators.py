"""The project's own checks. Each gets the request and its body, and must return True."""

from django.core.exceptions import PermissionDenied
from django.http import HttpRequest
from rest_framework import exceptions

from ..conf import Endpoint
from .authorization import INVALID_TOKEN, read_credentials
from .base import Rejection

_REFUSALS = (
    PermissionDenied,
    exceptions.PermissionDenied,
    exceptions.AuthenticationFailed,
    exceptions.NotAuthenticated,
)


def check(request: HttpRequest, body: bytes, endpoint: Endpoint) -> None:
    for position, authenticator in enumerate(endpoint.authenticators):
        try:
            # Merely truthy will not do: an error response and a coroutine are both truthy.
            accepted = authenticator(request, body) is True
        except _REFUSALS:
            accepted = False
        if not accepted:
            scheme, _ = read_credentials(request)
            raise Rejection(
                401,
                "authenticator_refused",
                f"AUTHENTICATORS[{position}] did not return True for this request.",
                INVALID_TOKEN if scheme == "bearer" else None,
            )
