"""Reading a request's body, up to MAX_BODY_BYTES and whatever Django's own limit is."""

from functools import cache
from typing import Any

from django.conf import settings
from django.http import HttpRequest, RawPostDataException

from .base import Rejection

_CHUNK_BYTES = 2**16


def declared_size(request: HttpRequest) -> int | None:
    length = str(request.META.get("CONTENT_LENGTH", "")).strip()
    return min(int(length[:30]), 2**62) if length.isdecimal() else None


def read_body(request: HttpRequest, limit: int) -> bytes:
    """Return the body, and leave it in `request.body` for middleware, whatever its size.

    After a refusal, `request.body` is empty.
    """
    try:
        return _read_whole_body(request, limit)
    except Rejection:
        _set_body(request, b"")
        raise


def _read_whole_body(request: HttpRequest, limit: int) -> bytes:
    size = declared_size(request)
    if size is not None and size > limit:
        raise _refuse_as_too_large(limit)
    try:
        body = _read_bytes(request, size, limit)
    except RawPostDataException:
        detail = "Middleware has used up the body, as a stream or a form. Have it use request.body."
        raise Rejection(400, "cut_short", detail) from None
    except Exception as error:
        # Each server has errors of its own for a broken chunk.
        detail = f"The connection or a chunk broke before the body's end: {type(error).__name__}."
        raise Rejection(400, "cut_short", detail) from None
    if len(body) > limit:
        raise _refuse_as_too_large(limit)
    if size is not None and len(body) < size:
        detail = f"The body is cut short: {len(body)} of {size} bytes arrived."
        raise Rejection(400, "cut_short", detail)
    return body


def _refuse_as_too_large(limit: int) -> Rejection:
    return Rejection(413, "too_large", f"The body is over MAX_BODY_BYTES ({limit} bytes).")


def _read_bytes(request: HttpRequest, size: int | None, limit: int) -> bytes:
    django_limit = settings.DATA_UPLOAD_MAX_MEMORY_SIZE
    django_can_read_it = size is not None and (django_limit is None or size <= django_limit)
    if django_can_read_it:
        return request.body
    # One byte more than the limit shows that the body is over it.
    body = _read_stream(request, size, limit + 1)
    _set_body(request, body)
    return body


def _read_stream(request: HttpRequest, size: int | None, max_bytes: int) -> bytes:
    # Django reads a chunked WSGI request as empty. Some servers mark their stream as safe to read.
    is_chunked = size is None and request.META.get("wsgi.input_terminated")
    stream = request.META["wsgi.input"] if is_chunked else request
    body = bytearray()
    while len(body) < max_bytes:
        chunk = stream.read(min(_CHUNK_BYTES, max_bytes - len(body)))
        if not chunk:
            break
        body += chunk
    return bytes(body)


def _set_body(request: Any, body: bytes) -> None:
    """Django's `body` is a property that cannot be set, and that raises once the stream is read."""
    request.__class__ = _subclass_with_plain_body(request.__class__)
    request.body = body


@cache
def _subclass_with_plain_body(request_class: type) -> type:
    return type(request_class.__name__, (request_class,), {"body": b""})
