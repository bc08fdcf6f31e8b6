"""The one way out to the network: bounded in time and size, and never through a redirect."""

import time
from dataclasses import dataclass
from email.message import Message
from http.client import HTTPException, IncompleteRead
from typing import Any
from urllib.error import HTTPError
from urllib.request import HTTPRedirectHandler, Request, build_opener

_CHUNK_BYTES = 2**16


@dataclass(frozen=True, repr=False)
class Reply:
    status: int
    headers: Message
    body: bytes


class _NoRedirects(HTTPRedirectHandler):
    """urllib would send the credentials on to the new host."""

    def redirect_request(self, *args: Any, **kwargs: Any) -> None:
        return None


def fetch(
    url: str, headers: dict[str, str], *, timeout: float, limit: int, body: bytes | None = None
) -> Reply:
    """GET, or POST if there is a `body`. Any status is a reply; no whole reply is an `OSError`."""
    deadline = time.monotonic() + timeout
    try:
        request = Request(url, body, {"User-Agent": "django-cs-webhooks", **headers})
        try:
            response = build_opener(_NoRedirects).open(request, timeout=timeout)
        except HTTPError as error:
            response = error
        with response:
            return Reply(response.status, response.headers, _read_body(response, limit, deadline))
    except IncompleteRead:
        raise OSError("the reply was cut off") from None
    except HTTPException as error:
        raise OSError(f"the URL or the reply is malformed ({type(error).__name__})") from None
    except ValueError:
        # The original message quotes the header, which may be a credential.
        raise OSError("the URL or a header has a character that HTTP does not allow") from None


def _read_body(response: Any, limit: int, deadline: float) -> bytes:
    content = bytearray()
    while chunk := response.read1(_CHUNK_BYTES):
        content += chunk
        # The socket's timeout restarts with each byte, so a trickle needs a deadline too.
        if len(content) > limit or time.monotonic() > deadline:
            raise OSError("the reply is too long or too slow")
    # `read1` takes a connection that closes early for the end.
    if response.length:
        raise IncompleteRead(b"")
    return bytes(content)
