import os
import signal
import socket
import subprocess
import sys
import time
from argparse import ArgumentParser
from contextlib import ExitStack, suppress
from io import StringIO
from pathlib import Path

from django.conf import settings
from django.contrib.auth.models import User
from django.core.management import BaseCommand, CommandError, call_command

from cs_webhooks.models import Delivery
from cs_webhooks.testing import fake_stack
from example_project.mirror.receivers import update_items
from example_project.samples import EDITED_TITLE, post_samples

SERVER_LOG = settings.DATA_DIR / "server.log"
LONGEST_WAIT_SECONDS = 30
GUIDE = """
What there is to see:
  A release with a missing item  {log}{release}/change/
  What an edit changed           {log}{edit}/change/
  Receivers at work              {site}/admin/cs_webhooks/receiver/
    update_items fills a table. purge_cdn and update_search_index run after it, in batches.
    purge_cdn makes one request every 5 s. Its next gets a 429, which holds it for 20 s.
    update_search_index is down. Delete {outage_file} and press Try now.
    take_screenshot has failed once, and tries again within 30 s.
    make_thumbnail has a group of errors, and tell_subscribers is paused.
  The site, from that table      {site}/
    Rhubarb crumble had no webhook: reconcile found it in a fake stack.

Send another webhook from a second terminal, and Hello appears on the site and in the log:
  {python} manage.py cs_webhooks_send entry_published --title Hello

The server's output is in {server_log}. Stop with Ctrl-C.

Open:   {log}
Login:  admin / {password}
"""


class Command(BaseCommand):
    help = "Serves the example project beside a fake stack, and posts some webhooks to it."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("--port", type=int, default=8000)

    def handle(self, *args: object, port: int, **options: object) -> None:
        if _is_listening(port):
            raise CommandError(f"Port {port} is in use. Choose another: make demo PORT={port + 1}")
        self.stdout.write("Starting the example site, and sending it some webhooks...")
        self.stdout.flush()
        call_command("migrate", verbosity=0)
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        site = f"http://127.0.0.1:{port}"
        with suppress(KeyboardInterrupt), ExitStack() as running:
            stack = running.enter_context(fake_stack(environments=["production", "staging"]))
            server = _start_server(running, port)
            _create_admin()
            _wait_until_listening(server, port)
            _fill_log(stack, site)
            self.stdout.write(_write_guide(site))
            self.stdout.flush()
            if server.wait():
                raise CommandError(f"The server stopped. Its output is in {SERVER_LOG}.")


def _create_admin() -> None:
    password = os.environ["DEMO_PASSWORD"]
    admin, _ = User.objects.get_or_create(username="admin", is_staff=True, is_superuser=True)
    if not admin.check_password(password):
        admin.set_password(password)
        admin.save()


def _fill_log(stack: object, site: str) -> None:
    settings.SEARCH_OUTAGE_FILE.touch()
    _run_quietly("cs_webhooks_pause", "tell_subscribers")
    post_samples(stack, f"{site}/webhooks/contentstack/", settings.CS_WEBHOOKS["HMAC_SECRETS"][0])
    _run_quietly("cs_webhooks_reconcile", "--grace=0")
    # The guide describes what the receivers have done, so they have to finish first.
    deadline = time.monotonic() + LONGEST_WAIT_SECONDS
    while not _have_receivers_settled() and time.monotonic() < deadline:
        time.sleep(0.05)
    settings.CDN_BUSY_FILE.touch()


def _have_receivers_settled() -> bool:
    """Whether the last delivery is in the table, and the search service counts as down."""
    is_table_filled = Delivery.objects.latest("pk").get_result(update_items) is not None
    return is_table_filled and Delivery.objects.filter(reason="receiver_down").exists()


def _write_guide(site: str) -> str:
    log = f"{site}/admin/cs_webhooks/delivery/"
    release = Delivery.objects.filter(event_type="release_deployed").latest("pk")
    edit = Delivery.objects.filter(title=EDITED_TITLE).exclude(status="duplicate").latest("pk")
    return GUIDE.format(
        site=site,
        log=log,
        release=release.pk,
        edit=edit.pk,
        outage_file=_shorten_path(settings.SEARCH_OUTAGE_FILE),
        python=_shorten_path(Path(sys.executable)),
        server_log=_shorten_path(SERVER_LOG),
        password=os.environ["DEMO_PASSWORD"],
    )


def _shorten_path(path: Path) -> Path:
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def _start_server(running: ExitStack, port: int) -> "subprocess.Popen[bytes]":
    """Start a server that talks to the fake stack."""
    tokens = settings.CS_WEBHOOKS["DELIVERY_TOKENS"]
    environment = {
        **os.environ,
        "CONTENTSTACK_DELIVERY_API_URL": settings.CS_WEBHOOKS["DELIVERY_API_URL"],
        "CONTENTSTACK_DELIVERY_TOKENS": ",".join(f"{name}={tokens[name]}" for name in tokens),
    }
    command = ["django", "runserver", f"127.0.0.1:{port}", "--noreload", "--insecure"]
    # The receivers that fail on purpose would fill the terminal with tracebacks.
    with SERVER_LOG.open("wb") as log:
        server = subprocess.Popen(
            [sys.executable, "-m", *command], env=environment, stdout=log, stderr=log
        )
    running.callback(server.wait)
    running.callback(server.terminate)
    return server


def _wait_until_listening(server: "subprocess.Popen[bytes]", port: int) -> None:
    while not _is_listening(port):
        if server.poll() is not None:
            raise CommandError(f"The server did not start:\n{SERVER_LOG.read_text()}")
        time.sleep(0.05)


def _run_quietly(*command: str) -> None:
    call_command(*command, stdout=StringIO(), stderr=StringIO())


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
