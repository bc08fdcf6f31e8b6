"""Custom headers with fixed values. Every configured header must match."""

from django.http import HttpRequest

from ..conf import Endpoint
from .base import Rejection, get_header, header_bytes, matches_any


def check(request: HttpRequest, endpoint: Endpoint) -> None:
    for name, accepted in endpoint.secret_headers.items():
        value = get_header(request, name)
        if not value:
            detail = f"The header {name} is missing. Add it to the webhook's custom headers."
            if "_" in name:
                detail += " Most servers drop a header with an underscore in its name."
            raise Rejection(401, "missing_header", detail)
        if not matches_any(header_bytes(value), accepted):
            detail = f"The header {name} does not have the value in SECRET_HEADERS."
            raise Rejection(401, "bad_header", detail)
