"""Reading saved requests, however an editor or a shell has encoded them."""

import json
import re
from base64 import b64decode
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from ..events.decoding import decode, read_integer

_SPACE = re.compile(r"[\s\ufeff]+")
# A Markdown fence or a comment on a line of its own. No JSON string can span lines to hold one.
_FENCE_OR_COMMENT = re.compile(r"^[ \t]*(?:```|//|#).*", re.MULTILINE)
_DECODER = json.JSONDecoder(parse_int=read_integer)


class UnreadableFile(ValueError):
    """A file cannot be sent. The message starts with the file's name, line and column."""


@dataclass(frozen=True)
class SavedRequest:
    #: The file's name, line and column.
    where: str
    payload: dict[str, Any]
    #: The endpoint that the request first came to, if the file says.
    endpoint: str | None = None


def read_requests(
    name: str, content: bytes, encoding: str | None, warn: Callable[[str], None]
) -> list[SavedRequest]:
    """Read bare bodies, requests copied from Contentstack's log, or a JSON Lines export."""
    requests = []
    documents = list(_parse_documents(name, _decode_text(name, content, encoding, warn)))
    for where, document in documents:
        if isinstance(document, dict) and document.get("status") == "rejected":
            warn(f"{where}: left out, because this request was rejected and may be forged.")
            continue
        try:
            requests.append(SavedRequest(where, *_unwrap_payload(document)))
        except ValueError as error:
            raise UnreadableFile(f"{where}: {error}") from None
    if not requests:
        raise UnreadableFile(f"{name}:1:1: there is no request to send.")
    return requests


def _decode_text(
    name: str, content: bytes, encoding: str | None, warn: Callable[[str], None]
) -> str:
    detected = json.detect_encoding(content)
    # A byte-order mark outranks the option, which is for code pages.
    chosen = encoding if encoding and detected == "utf-8" else detected
    try:
        return content.decode(chosen)
    except UnicodeDecodeError as error:
        read = error.object[: error.start].decode(error.encoding, errors="replace")
        where = _describe_position(name, read, len(read))
    # With some valid UTF-8 beside the bad byte, the file is damaged or mixed, not a code page.
    has_valid_utf8 = not content.decode(errors="ignore").isascii()
    if chosen != "utf-8" or encoding or has_valid_utf8:
        raise UnreadableFile(f"{where}: not valid {chosen}. Save it as UTF-8, or pass --encoding.")
    warn(f"{where}: not UTF-8, so read as Windows-1252. Pass --encoding for another code page.")
    return _decode_text(name, content, "cp1252", warn)


def _parse_documents(name: str, text: str) -> Iterator[tuple[str, Any]]:
    text = _FENCE_OR_COMMENT.sub("", text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a"))
    if re.match(r'"?id"?[,;]"?received_at', text):
        raise UnreadableFile(f"{name}:1:1: a CSV export has no bodies. Export as JSON Lines.")
    start = _skip_space(text, 0)
    # Lines are counted as the text is read, because an export can have very many.
    line = 1 + text.count("\n", 0, start)
    while start < len(text):
        column = start - text.rfind("\n", 0, start)
        where = f"{name}:{line}:{column}"
        try:
            document, end = _DECODER.raw_decode(text, start)
        except json.JSONDecodeError as error:
            index, fault = _locate_fault(error)
            raise UnreadableFile(
                f"{_describe_position(name, text, index)}: not JSON: {fault}."
            ) from None
        except RecursionError:
            raise UnreadableFile(f"{where}: it is nested too deeply.") from None
        for each in document if isinstance(document, list) else [document]:
            yield where, each
        next_start = _skip_space(text, end)
        line += text.count("\n", start, next_start)
        start = next_start


def _skip_space(text: str, index: int) -> int:
    space = _SPACE.match(text, index)
    return space.end() if space else index


def _locate_fault(error: json.JSONDecodeError) -> tuple[int, str]:
    before = error.doc[: error.pos].rstrip()
    # Python 3.13 and later name a trailing comma themselves.
    if before.endswith(",") and error.doc.startswith(("]", "}"), error.pos):
        return len(before) - 1, "Illegal trailing comma"
    return error.pos, error.msg.removesuffix(" at").removesuffix(" starting")


def _unwrap_payload(document: Any) -> tuple[dict[str, Any], str | None]:
    """Return the payload and endpoint. A saved URL or header belongs to another server and time."""
    body = document
    endpoint = None
    if isinstance(document, dict) and "event" not in document:
        endpoint = document.get("endpoint") if isinstance(document.get("endpoint"), str) else None
        if isinstance(document.get("body_base64"), str):
            return decode(b64decode(document["body_base64"])), endpoint
        body = document.get("body", document)
    text = body if isinstance(body, str) else json.dumps(body, default=str)
    return decode(text.encode(errors="surrogatepass")), endpoint


def _describe_position(name: str, text: str, index: int) -> str:
    line = text.count("\n", 0, index) + 1
    column = index - text.rfind("\n", 0, index)
    return f"{name}:{line}:{column}"
