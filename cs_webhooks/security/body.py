"""Reading a request's body, up to MAX_BODY_BYTES and whatever Django's own limit is."""

from django.conf import settings
from django.http import HttpRequest

from .base import Rejection


def declared_size(request: HttpRequest) -> int | None:
    length = str(request.META.get("CONTENT_LENGTH", "")).strip()
    return min(int(length[:30]), 2**62) if length.isdecimal() else None


def read_body(request: HttpRequest, limit: int) -> bytes:
    size = declared_size(request)
    too_large = Rejection(413, "too_large", f"The body is over MAX_BODY_BYTES ({limit} bytes).")
    if size is not None and size > limit:
        raise too_large
    django_limit = settings.DATA_UPLOAD_MAX_MEMORY_SIZE
    try:
        if size is not None and (django_limit is None or size <= django_limit):
            # This way it stays readable for middleware and authenticators.
            body = request.body
        else:
            body = _read_stream(request, size, limit + 1)
    except OSError:
        raise Rejection(400, "cut_short", "The connection broke before the body's end.") from None
    if len(body) > limit:
        raise too_large
    if size is not None and len(body) < size:
        detail = f"The body is cut short: {len(body)} of {size} bytes arrived."
        raise Rejection(400, "cut_short", detail)
    return body


def _read_stream(request: HttpRequest, size: int | None, most: int) -> bytes:
    # Django reads a chunked WSGI request as empty. Some servers mark their stream as safe to read.
    chunked = size is None and request.META.get("wsgi.input_terminated")
    stream = request.META["wsgi.input"] if chunked else request
    body = bytearray()
    while len(body) < most and (chunk := stream.read(min(2**16, most - len(body)))):
        body += chunk
    return bytes(body)
