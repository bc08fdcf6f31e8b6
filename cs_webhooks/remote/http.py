"""GET requests to Contentstack's APIs, with backoff and with errors that name their cause."""

import json
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from time import monotonic, sleep
from typing import Any

from ..common.fetch import Reply, fetch
from ..common.text import printable
from ..conf import Endpoint
from ..events.lookup import dig, first_text

_MAX_REPLY_BYTES = 2**30
_REPEATS_AFTER_REFUSAL = 2
_TOKEN_REFUSED_STATUSES = (401, 403, 412)


class RemoteError(Exception):
    """A request cannot be made, or has failed. The message never holds the token."""


class RateLimited(RemoteError):
    #: How long the API asked us to wait.
    seconds: float = 0


@dataclass(frozen=True)
class Backoff:
    """How long a request may take, and how often it is repeated after a passing fault."""

    timeout_seconds: float
    #: The wait before each repeat.
    pause_seconds: Sequence[float]
    #: The longest wait that a Retry-After header can ask for.
    max_pause_seconds: float


#: A command can wait.
COMMAND_BACKOFF = Backoff(60, pause_seconds=(0.5, 1, 2, 4, 8, 16), max_pause_seconds=120)
#: A receiver holds a thread and its resource, and has retries of its own.
RECEIVER_BACKOFF = Backoff(10, pause_seconds=(0.5,), max_pause_seconds=1)


class Pace:
    """Spreads one client's requests, so that no second has more than `per_second` of them."""

    def __init__(self, per_second: int) -> None:
        self._sent_at: deque[float] = deque(maxlen=per_second)

    def wait(self) -> None:
        if len(self._sent_at) == self._sent_at.maxlen:
            seconds = self._sent_at[0] + 1 - monotonic()
            if seconds > 0:
                sleep(seconds)
        self._sent_at.append(monotonic())


@dataclass(frozen=True, repr=False)
class Answer:
    status: int
    #: None if the body is not JSON.
    content: Any


@dataclass(frozen=True)
class _PassingFault:
    """A 429, a 5xx or no whole reply, any of which is worth another request."""

    description: str
    is_rate_limit: bool = False
    retry_after_seconds: int = 0


@dataclass(frozen=True, repr=False)
class Api:
    name: str
    url: str
    headers: dict[str, str]
    token: str
    #: The settings to check when the token is refused.
    token_settings: str
    #: The settings to check when anything else is refused.
    other_settings: str
    backoff: Backoff = COMMAND_BACKOFF
    #: What to add when the token or the environment is refused.
    environment_advice: str = ""
    pace: Pace | None = None

    def get(self, path: str) -> Answer:
        """Return the first answer that is not a passing fault, or raise `RemoteError`."""
        # A repeat has a pause of its own.
        if self.pace:
            self.pace.wait()
        result = self._get_once(path)
        for pause in self.backoff.pause_seconds:
            if isinstance(result, Answer):
                break
            sleep(max(pause, min(result.retry_after_seconds, self.backoff.max_pause_seconds)))
            result = self._get_once(path)
        if isinstance(result, Answer):
            return result
        raise self._give_up(result)

    def get_while_refused(
        self, build_path: Callable[[], str], is_refusal: Callable[[Answer], bool]
    ) -> Answer:
        """Repeat a request that the API is known to refuse at times for no reason."""
        answer = self.get(build_path())
        for pause in self.backoff.pause_seconds[:_REPEATS_AFTER_REFUSAL]:
            if not is_refusal(answer):
                break
            sleep(pause)
            answer = self.get(build_path())
        return answer

    def read(self, answer: Answer, key: str, kind: type) -> Any:
        """Return what a successful answer has under `key`. Any other answer raises."""
        if answer.status != 200:
            raise RemoteError(self.describe_refusal(answer))
        value = dig(answer.content, key)
        if not isinstance(value, kind):
            fault = f'The {self.name}\'s answer is not JSON with "{key}".'
            raise RemoteError(f"{fault} Check {self._url_setting}.")
        return value

    def _get_once(self, path: str) -> Answer | _PassingFault:
        timeout = self.backoff.timeout_seconds
        try:
            reply = fetch(self.url + path, self._headers, timeout=timeout, limit=_MAX_REPLY_BYTES)
            if reply.status == 429 or reply.status >= 500:
                return _PassingFault(
                    f"HTTP {reply.status}",
                    is_rate_limit=reply.status == 429,
                    retry_after_seconds=_read_retry_after(reply),
                )
            return Answer(reply.status, _read_json(reply))
        except OSError as error:
            return _PassingFault(printable(error))

    def _give_up(self, fault: _PassingFault) -> RemoteError:
        request_count = len(self.backoff.pause_seconds) + 1
        how_often = "once" if request_count == 1 else f"{request_count} times"
        message = f"The {self.name} failed {how_often}: {fault.description}."
        if not fault.is_rate_limit:
            return RemoteError(message)
        limited = RateLimited(message)
        limited.seconds = fault.retry_after_seconds
        return limited

    @property
    def _headers(self) -> dict[str, str]:
        """Never put the headers in a variable, which an error report would show."""
        return {**self.headers, "Accept": "application/json"}

    @property
    def _url_setting(self) -> str:
        return f"{self.name.upper().replace(' ', '_')}_URL"

    def describe_refusal(self, answer: Answer) -> str:
        message = first_text(dig(answer.content, "error_message")) or ""
        message = printable(message.replace(self.token, "[redacted]"))[:200]
        quoted = f" ({message})" if message else ""
        return f"The {self.name} answered HTTP {answer.status}{quoted}. {self._advise(answer)}"

    def _advise(self, answer: Answer) -> str:
        if 300 <= answer.status < 400:
            return f"Redirects are not followed, to protect the token. Check {self._url_setting}."
        if answer.status in _TOKEN_REFUSED_STATUSES:
            advice = f"Check {self.token_settings}, REGION and the first of STACK_API_KEYS."
            return f"{advice} {self.environment_advice}".rstrip()
        if self.environment_advice and dig(answer.content, "errors", "environment"):
            return self.environment_advice
        return f"Check {self.other_settings} and REGION."


def require_settings(endpoint: Endpoint, *settings: str) -> None:
    """Raise `RemoteError` unless the endpoint is sound and has all these settings."""
    if endpoint.problems:
        # A mistyped URL or region must not send the token to the default host.
        raise RemoteError(endpoint.problems[0].message)
    missing = [key for key in settings if not getattr(endpoint, key.lower())]
    if missing:
        raise RemoteError(f"The endpoint {endpoint.name!r} needs {' and '.join(missing)}.")


def _read_retry_after(reply: Reply) -> int:
    header = reply.headers.get("Retry-After", "")[:9]
    return int(header) if header.isdecimal() else 0


def _read_json(reply: Reply) -> Any:
    try:
        return json.loads(reply.body)
    except (ValueError, RecursionError):
        # Without a Content-Length, only the JSON shows that a reply ended early.
        if reply.status == 200 and reply.body.lstrip()[:1] in (b"{", b""):
            raise OSError("the reply was cut off") from None
        return None
