"""GET calls to Contentstack with backoff."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from time import sleep
from typing import Any

from ..common.fetch import fetch
from ..common.text import printable
from ..conf import Endpoint
from ..events.lookup import dig, first_text

_PAGE_BYTES = 2**30


class RemoteError(Exception):
    """Its message names the cause, and never holds the token."""


class RateLimited(RemoteError):
    #: How long the API asked us to wait.
    seconds: float = 0


@dataclass(frozen=True)
class Patience:
    timeout: float
    pauses: Sequence[float]
    #: The most that is waited for a Retry-After header.
    longest_pause: float


#: A command can wait. A receiver holds a thread and its resource, and has retries of its own.
COMMAND = Patience(timeout=60, pauses=(0.5, 1, 2, 4, 8, 16), longest_pause=120)
RECEIVER = Patience(timeout=10, pauses=(0.5,), longest_pause=1)


@dataclass(frozen=True, repr=False)
class Answer:
    status: int
    #: None if the body is not JSON.
    content: Any


@dataclass(frozen=True, repr=False)
class Api:
    name: str
    url: str
    headers: dict[str, str]
    token: str
    #: The settings to check when the token is refused, and when anything else is.
    token_settings: str
    other_settings: str
    patience: Patience = COMMAND

    def get(self, path: str) -> Answer:
        """The first answer that is not a passing fault."""
        url, patience = self.url + path, self.patience
        for pause in (*patience.pauses, None):
            status, asked_for = None, 0
            try:
                reply = fetch(url, self._headers, timeout=patience.timeout, limit=_PAGE_BYTES)
                status, trouble = reply.status, f"HTTP {reply.status}"
                if status != 429 and status < 500:
                    return Answer(status, _json(status, reply.body))
                header = reply.headers.get("Retry-After", "")[:9]
                asked_for = int(header) if header.isdecimal() else 0
            except OSError as error:
                trouble = printable(error)
            if pause is not None:
                sleep(max(pause, min(asked_for, patience.longest_pause)))
        message = f"The {self.name} failed {len(patience.pauses) + 1} times: {trouble}."
        if status != 429:
            raise RemoteError(message)
        limited = RateLimited(message)
        limited.seconds = asked_for
        raise limited

    def read(self, answer: Answer, key: str, kind: type) -> Any:
        """What a successful answer has under `key`. Any other answer raises."""
        if answer.status != 200:
            raise RemoteError(self._refusal(answer))
        value = dig(answer.content, key)
        if not isinstance(value, kind):
            fault = f'The {self.name}\'s answer is not JSON with "{key}".'
            raise RemoteError(f"{fault} Check {self._url_setting}.")
        return value

    @property
    def _headers(self) -> dict[str, str]:
        """Never put them in a variable, which an error report would show."""
        return {**self.headers, "Accept": "application/json"}

    @property
    def _url_setting(self) -> str:
        return f"{self.name.upper().replace(' ', '_')}_URL"

    def _refusal(self, answer: Answer) -> str:
        if 300 <= answer.status < 400:
            advice = f"Redirects are not followed, to protect the token. Check {self._url_setting}."
        elif answer.status in (401, 403, 412):
            advice = f"Check {self.token_settings}, REGION and the first of STACK_API_KEYS."
        else:
            advice = f"Check {self.other_settings} and REGION."
        said = first_text(dig(answer.content, "error_message")) or ""
        said = printable(said.replace(self.token, "[redacted]"))[:200]
        return f"The {self.name} answered HTTP {answer.status}{said and f' ({said})'}. {advice}"


def require(endpoint: Endpoint, *settings: str) -> None:
    if endpoint.problems:
        # A mistyped URL or region must not send the token to the default host.
        raise RemoteError(endpoint.problems[0].message)
    if missing := [key for key in settings if not getattr(endpoint, key.lower())]:
        raise RemoteError(f"The endpoint {endpoint.name} needs {' and '.join(missing)}.")


def _json(status: int, body: bytes) -> Any:
    try:
        return json.loads(body)
    except (ValueError, RecursionError):
        # Without a Content-Length, only the JSON shows that a reply ended early.
        if status == 200 and body.lstrip()[:1] in (b"{", b""):
            raise OSError("the reply was cut off") from None
        return None
