"""Reading a request's body, up to MAX_BODY_BYTES and whatever Django's own limit is."""

from functools import cache
from typing import Any

from django.conf import settings
from django.http import HttpRequest, RawPostDataException

from .base import Rejection


def declared_size(request: HttpRequest) -> int | None:
    length = str(request.META.get("CONTENT_LENGTH", "")).strip()
    return min(int(length[:30]), 2**62) if length.isdecimal() else None


def read_body(request: HttpRequest, limit: int) -> bytes:
    """Afterwards middleware can read `request.body` at any size. A refused one is empty."""
    try:
        return _read(request, limit)
    except Rejection:
        _keep(request, b"")
        raise


def _read(request: HttpRequest, limit: int) -> bytes:
    size = declared_size(request)
    too_large = Rejection(413, "too_large", f"The body is over MAX_BODY_BYTES ({limit} bytes).")
    if size is not None and size > limit:
        raise too_large
    django_limit = settings.DATA_UPLOAD_MAX_MEMORY_SIZE
    try:
        if size is not None and (django_limit is None or size <= django_limit):
            body = request.body
        else:
            body = _read_stream(request, size, limit + 1)
            _keep(request, body)
    except RawPostDataException:
        detail = "Middleware has used up the body, as a stream or a form. Have it use request.body."
        raise Rejection(400, "cut_short", detail) from None
    except Exception as error:
        # Each server has errors of its own for a broken chunk.
        detail = f"The connection or a chunk broke before the body's end: {type(error).__name__}."
        raise Rejection(400, "cut_short", detail) from None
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


def _keep(request: Any, body: bytes) -> None:
    """Django's `body` is a property that cannot be set, and that raises once the stream is read."""
    request.__class__ = _with_plain_body(request.__class__)
    request.body = body


@cache
def _with_plain_body(kind: type) -> type:
    return type(kind.__name__, (kind,), {"body": b""})
