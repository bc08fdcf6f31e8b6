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
from ...intake.addresses import endpoint_path, find_hiding_route
from ...models import Call, Delivery, Status
from ...processing.dispatch.here import finish, run_deliveries
from ...samples.payloads import build_payload, fresh_timestamp, stack_key
from ...samples.saved_requests import SavedRequest, UnreadableFile, read_requests
from ...samples.sending import Sent, send_locally, send_over_http
from ..arguments import endpoint_named
from ..base import WebhooksCommand, migration_advice
from ..send_report import describe_delivery, explain_foreign_answer, is_from_our_view

_SAMPLE_OPTIONS = ("uid", "title", "content_type", "environment", "locale", "branch")
_WAIT_SECONDS = 3
_POLL_SECONDS = 0.02
_SHOWN_ANSWER_BYTES = 500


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
        if url and not _is_http_url(url):
            raise CommandError("--url must start with http:// or https://, and name a host.")
        chosen_endpoint = options["endpoint"] or _find_endpoint_in_url(url)
        # Everything is read first, so that a broken file stops the run before it has any effect.
        requests = []
        for source in options["sources"] or ["-"]:
            requests += self._read_source(source, _choose_endpoint(chosen_endpoint), options)
        refused_count = 0
        for request in requests:
            sent = self._send(request, _choose_endpoint(chosen_endpoint, request.endpoint), url)
            if not 200 <= sent.status < 300:
                refused_count += 1
        if refused_count:
            raise CommandError(f"Refused: {refused_count} of {len(requests)}.")

    def _read_source(
        self, source: str, endpoint: str, options: dict[str, Any]
    ) -> list[SavedRequest]:
        given = {name: options[name] for name in (*_SAMPLE_OPTIONS, "concise") if options[name]}
        if source in (*TYPES, UNKNOWN, "unknown_event"):
            payload = build_payload(source, api_key=stack_key(endpoint), **given)
            return [SavedRequest(source, payload)]
        requests = self._read_file(source, options)
        if given:
            raise CommandError(f"{', '.join(given)} can be set for a sample, but not for a file.")
        return requests

    def _read_file(self, path: str, options: dict[str, Any]) -> list[SavedRequest]:
        encoding = options["encoding"]
        try:
            codecs.lookup(encoding or "utf-8")
            if path == "-":
                return read_requests("<stdin>", _read_standard_input(options), encoding, self.warn)
            return read_requests(path, Path(path).read_bytes(), encoding, self.warn)
        except OSError as error:
            message = f"Cannot read {path}: {error.strerror}."
            if path.isidentifier():
                message += f" Nor is it an event type. {suggestion(path, TYPES)}"
            raise CommandError(message) from None
        except (UnreadableFile, LookupError) as error:
            raise CommandError(printable(error)) from None

    def _send(self, request: SavedRequest, endpoint_name: str, url: str | None) -> Sent:
        endpoint = endpoint_named(endpoint_name)
        # With a new time and a new request id, the same file is a new event each time.
        body = encode({**request.payload, "triggered_at": fresh_timestamp()})
        if url and urlsplit(url).path in ("", "/"):
            url = urljoin(url, endpoint_path(endpoint_name))
        if url:
            sent = self._send_to_server(body, endpoint, url)
        else:
            sent = _send_in_this_process(body, endpoint_name)
        self._report(request, sent, endpoint_name, url)
        return sent

    def _report(self, request: SavedRequest, sent: Sent, endpoint: str, url: str | None) -> None:
        if url and not sent.delivery and not is_from_our_view(sent.answer):
            answer = "from something other than the webhook's view"
            notes = [explain_foreign_answer(sent.status, url, endpoint)]
        else:
            answer = sent.answer[:_SHOWN_ANSWER_BYTES].decode(errors="replace")
            notes = list(describe_delivery(sent.delivery)) if sent.delivery else []
        self.stdout.write(printable(f"{request.where}: HTTP {sent.status} {answer}"))
        # A request that is sent in this process goes straight to the view.
        hidden = None if url else find_hiding_route(endpoint)
        if hidden:
            notes.append(f"{hidden.message} {hidden.hint}")
        for note in notes:
            self.stdout.write(printable(f"  {note}"))

    def _send_to_server(self, body: bytes, endpoint: Endpoint, url: str) -> Sent:
        try:
            sent = send_over_http(body, endpoint, url)
        except OSError as error:
            raise CommandError(f"No answer from the server: {printable(error)}") from None
        if sent.status == 401 and endpoint.verify_certificate and not endpoint.hmac_secrets:
            self.warn("Only Contentstack can sign with the certificate. Leave out --url.")
        # The advice is only a hint, because the server may have another database.
        advice = migration_advice() if sent.status == 503 else None
        if advice:
            self.warn(advice)
        if sent.delivery:
            _wait_for_first_run(sent.delivery)
        return sent


def _choose_endpoint(chosen: str | None, saved: str | None = None) -> str:
    """The arguments' endpoint comes first, then the saved request's, then the project's first."""
    endpoints = get_config().endpoints
    if chosen:
        return chosen
    if saved is not None and saved in endpoints:
        return saved
    return next(iter(endpoints), DEFAULT_ENDPOINT)


def _send_in_this_process(body: bytes, endpoint: str) -> Sent:
    # This query fails without the database or its tables, which gives a plain message. The view
    # would log a traceback and answer 503.
    Call.objects.exists()
    sent = send_locally(body, endpoint)
    if sent.delivery:
        finish(run_deliveries([sent.delivery.pk]))
    return sent


def _read_standard_input(options: dict[str, Any]) -> bytes:
    stream = options.get("stdin") or sys.stdin
    if stream.isatty() and not options["sources"]:
        raise CommandError("Give an event type such as entry_published, or a file.")
    content = getattr(stream, "buffer", stream).read()
    return content.encode() if isinstance(content, str) else bytes(content)


def _is_http_url(text: str) -> bool:
    with suppress(ValueError):
        return text.startswith(("http://", "https://")) and bool(urlsplit(text).hostname)
    return False


def _find_endpoint_in_url(url: str | None) -> str | None:
    if url:
        with suppress(Resolver404):
            return resolve(urlsplit(url).path).kwargs.get("endpoint")
    return None


def _wait_for_first_run(delivery: Delivery) -> None:
    """The server runs the receivers after it has answered."""
    deadline = time.monotonic() + _WAIT_SECONDS
    row = Delivery.objects.filter(pk=delivery.pk)
    unfinished = row.filter(status__in=[Status.PENDING, Status.PROCESSING], reason="")
    while unfinished.exists() and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
