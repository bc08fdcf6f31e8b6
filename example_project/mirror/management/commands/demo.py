import os
import signal
import socket
import subprocess
import sys
import time
from argparse import ArgumentParser
from contextlib import ExitStack, suppress
from io import StringIO

from django.conf import settings
from django.contrib.auth.models import User
from django.core.management import BaseCommand, CommandError, call_command

from cs_webhooks.models import Delivery
from cs_webhooks.testing import fake_stack
from example_project.samples import post_samples


class Command(BaseCommand):
    help = "Serves the example project beside a fake stack, and posts some webhooks to it."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("--port", type=int, default=8000)

    def handle(self, *args: object, port: int, **options: object) -> None:
        if _is_listening(port):
            raise CommandError(f"Port {port} is in use. Choose another: make demo PORT={port + 1}")
        call_command("migrate", verbosity=0)
        password = os.environ["DEMO_PASSWORD"]
        admin, _ = User.objects.get_or_create(username="admin", is_staff=True, is_superuser=True)
        if not admin.check_password(password):
            admin.set_password(password)
            admin.save()
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        site = f"http://127.0.0.1:{port}"
        with suppress(KeyboardInterrupt), ExitStack() as running:
            stack = running.enter_context(fake_stack(environments=["production", "staging"]))
            server = _serve(running, port)
            _run("cs_webhooks_pause", "tell_subscribers")
            secret = settings.CS_WEBHOOKS["HMAC_SECRETS"][0]
            post_samples(stack, f"{site}/webhooks/contentstack/", secret)
            _run("cs_webhooks_reconcile", "--grace=0")
            # Let the receivers finish, so that their output does not bury what follows.
            while Delivery.objects.filter(status__in=["pending", "processing"], reason="").exists():
                time.sleep(0.1)
            edit = Delivery.objects.filter(title="Amalfi lemon tart").exclude(status="duplicate")
            self.stdout.write(
                f"\nThe log:    {site}/admin/cs_webhooks/delivery/\n"
                f"Login:      admin / {password}\n"
                f"Receivers:  {site}/admin/cs_webhooks/receiver/\n"
                f"A change:   {site}/admin/cs_webhooks/delivery/{edit.latest('pk').pk}/change/\n"
                f"The mirror: {site}/\n"
                "purge_cdn has failed once: press Retry in the log, or wait 20 s.\n"
                "make_thumbnail has a group of errors, and tell_subscribers is paused.\n"
                "Rhubarb crumble had no webhook: cs_webhooks_reconcile found it in a fake stack.\n"
                "Send another webhook:\n"
                f"  {os.path.relpath(sys.executable)} manage.py cs_webhooks_send entry_updated "
                f"--title Hello --url {site}/webhooks/contentstack/\n"
                "Stop with Ctrl-C.\n"
            )
            self.stdout.flush()
            if server.wait():
                raise CommandError("The server stopped.")


def _serve(running: ExitStack, port: int) -> "subprocess.Popen[bytes]":
    """Start a server that talks to the fake stack, and wait until it listens."""
    tokens = settings.CS_WEBHOOKS["DELIVERY_TOKENS"]
    environment = {
        **os.environ,
        "CONTENTSTACK_DELIVERY_API_URL": settings.CS_WEBHOOKS["DELIVERY_API_URL"],
        "CONTENTSTACK_DELIVERY_TOKENS": ",".join(f"{name}={tokens[name]}" for name in tokens),
    }
    command = ["django", "runserver", f"127.0.0.1:{port}", "--noreload", "--insecure"]
    server = subprocess.Popen(
        [sys.executable, "-m", *command], env=environment, stdout=subprocess.DEVNULL
    )
    running.callback(server.wait)
    running.callback(server.terminate)
    while not _is_listening(port):
        if server.poll() is not None:
            raise CommandError("The server did not start.")
        time.sleep(0.1)
    return server


def _run(*command: str) -> None:
    call_command(*command, stdout=StringIO(), stderr=StringIO())


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
