import codecs
import sys
import time
from argparse import ArgumentParser
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urljoin, urlsplit

from django.core.management import CommandError
from django.urls import Resolver404, resolve

from ...common.text import printable
from ...conf import DEFAULT_ENDPOINT, Endpoint, get_config
from ...conf.validation import suggestion
from ...events.encoding import encode
from ...events.types import TYPES, UNKNOWN
from ...intake.addresses import endpoint_path
from ...models import Call, Delivery, Status
from ...processing.queue import run_deliveries
from ...samples.payloads import build_payload, fresh_timestamp, stack_key
from ...samples.saved_requests import SavedRequest, UnreadableFile, read_requests
from ...samples.sending import Sent, send_locally, send_over_http
from ..arguments import endpoint_named
from ..base import WebhooksCommand, migration_advice
from ..outcomes import about_a_delivery, about_a_strange_answer, is_ours

_SAMPLE_OPTIONS = ("uid", "title", "content_type", "environment", "locale", "branch")
_WAIT_SECONDS = 3


class Command(WebhooksCommand):
    help = "Sends sample or saved webhooks, in this process or to a running server."
    stealth_options = ("stdin",)

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument(
            "sources", nargs="*", help="Event types, files, or - for standard input."
        )
        parser.add_argument("--url", help="The endpoint's URL. Default: send in this process.")
        parser.add_argument("--endpoint", help="Whose credentials to use.")
        parser.add_argument("--encoding", help="The files' code page, such as cp1251.")
        for name in _SAMPLE_OPTIONS:
            parser.add_argument(f"--{name.replace('_', '-')}", help="For a sample.")
        parser.add_argument("--concise", action="store_true", help="Make a sample concise.")

    def handle(self, *args: Any, **options: Any) -> None:
        url = options["url"]
        if url and not _is_a_url(url):
            raise CommandError("--url must start with http:// or https://, and name a host.")
        chosen = options["endpoint"] or (url and _endpoint_at(url))
        endpoints = get_config().endpoints
        usual = next(iter(endpoints), DEFAULT_ENDPOINT)
        # Everything is read first, so that a broken file stops the run before it has any effect.
        requests = [
            request
            for source in options["sources"] or ["-"]
            for request in self._read(source, chosen or usual, options)
        ]
        refused = 0
        for request in requests:
            name = chosen or (request.endpoint if request.endpoint in endpoints else usual)
            sent = self._send(request, str(name), url)
            refused += not 200 <= sent.status < 300
        if refused:
            raise CommandError(f"Refused: {refused} of {len(requests)}.")

    def _read(self, source: str, endpoint: str, options: dict[str, Any]) -> list[SavedRequest]:
        given = {name: options[name] for name in (*_SAMPLE_OPTIONS, "concise") if options[name]}
        if source in (*TYPES, UNKNOWN, "unknown_event"):
            payload = build_payload(source, api_key=stack_key(endpoint), **given)
            return [SavedRequest(source, payload)]
        try:
            codecs.lookup(options["encoding"] or "utf-8")
            content = _standard_input(options) if source == "-" else Path(source).read_bytes()
            name = "<stdin>" if source == "-" else source
            requests = read_requests(name, content, options["encoding"], self._warn)
        except OSError as error:
            hint = f" Nor is it an event type. {suggestion(source, TYPES)}" * source.isidentifier()
            raise CommandError(f"Cannot read {source}: {error.strerror}.{hint}") from None
        except (UnreadableFile, LookupError) as error:
            raise CommandError(printable(error)) from None
        if given:
            raise CommandError(f"{', '.join(given)} can be set for a sample, but not for a file.")
        return requests

    def _warn(self, text: str) -> None:
        self.stderr.write(printable(text))

    def _send(self, request: SavedRequest, name: str, url: str | None) -> Sent:
        endpoint = endpoint_named(name)
        # With a new time and a new request id, the same file is a new event each time.
        body = encode({**request.payload, "triggered_at": fresh_timestamp()})
        if url and urlsplit(url).path in ("", "/"):
            url = urljoin(url, endpoint_path(name))
        sent = self._over_http(body, endpoint, url) if url else _in_this_process(body, name)
        if not url or sent.delivery or is_ours(sent.answer):
            answer = sent.answer[:500].decode(errors="replace")
            notes = list(about_a_delivery(sent.delivery)) if sent.delivery else []
        else:
            answer = "from something other than the webhook's view"
            notes = [about_a_strange_answer(sent.status, url, name)]
        self.stdout.write(printable(f"{request.where}: HTTP {sent.status} {answer}"))
        for note in notes:
            self.stdout.write(printable(f"  {note}"))
        return sent

    def _over_http(self, body: bytes, endpoint: Endpoint, url: str) -> Sent:
        try:
            sent = send_over_http(body, endpoint, url)
        except OSError as error:
            raise CommandError(f"No answer from the server: {printable(error)}") from None
        if sent.status == 401 and endpoint.verify_certificate and not endpoint.hmac_secrets:
            self._warn("Only Contentstack can sign with the certificate. Leave out --url.")
        # Only a hint, because the server may have another database.
        if sent.status == 503 and (advice := migration_advice()):
            self._warn(advice)
        if sent.delivery:
            _wait_for_turn(sent.delivery)
        return sent


def _in_this_process(body: bytes, endpoint: str) -> Sent:
    # Fails here without the database or its tables. The view would log a traceback and answer 503.
    Call.objects.exists()
    sent = send_locally(body, endpoint)
    list(run_deliveries([sent.delivery.pk] if sent.delivery else []))
    return sent


def _standard_input(options: dict[str, Any]) -> bytes:
    stream = options.get("stdin") or sys.stdin
    if stream.isatty() and not options["sources"]:
        raise CommandError("Give an event type such as entry_published, or a file.")
    content = getattr(stream, "buffer", stream).read()
    return content.encode() if isinstance(content, str) else bytes(content)


def _is_a_url(text: str) -> bool:
    with suppress(ValueError):
        return text.startswith(("http://", "https://")) and bool(urlsplit(text).hostname)
    return False


def _endpoint_at(url: str) -> str | None:
    with suppress(Resolver404):
        return resolve(urlsplit(url).path).kwargs.get("endpoint")
    return None


def _wait_for_turn(delivery: Delivery) -> None:
    """The server runs the receivers after it has answered."""
    deadline = time.monotonic() + _WAIT_SECONDS
    row = Delivery.objects.filter(pk=delivery.pk)
    unfinished = row.filter(status__in=[Status.PENDING, Status.PROCESSING], reason="")
    while unfinished.exists() and time.monotonic() < deadline:
        time.sleep(0.02)
