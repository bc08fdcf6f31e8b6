import os
import signal
import socket
import subprocess
import sys
import time
from argparse import ArgumentParser
from contextlib import ExitStack, suppress

from django.conf import settings
from django.contrib.auth.models import User
from django.core.management import BaseCommand, CommandError, call_command

from cs_webhooks.models import Delivery
from example_project.samples import post_samples


class Command(BaseCommand):
    help = "Serves the example project with a worker, and posts some webhooks to it."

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
        with suppress(KeyboardInterrupt), ExitStack() as children:
            server = _start(children, "runserver", f"127.0.0.1:{port}", "--noreload", "--insecure")
            _start(children, "cs_webhooks_worker", "--verbosity=0")
            while not _is_listening(port):
                if server.poll() is not None:
                    raise CommandError("The server did not start.")
                time.sleep(0.1)
            post_samples(f"{site}/webhooks/contentstack/", settings.CS_WEBHOOKS["HMAC_SECRETS"][0])
            # Let the receivers finish, so that their output does not bury what follows.
            while Delivery.objects.filter(status__in=["pending", "processing"], reason="").exists():
                time.sleep(0.1)
            self.stdout.write(
                f"\nThe log:    {site}/admin/cs_webhooks/delivery/\n"
                f"Login:      admin / {password}\n"
                f"The mirror: {site}/\n"
                "One receiver has failed. Press Retry in the log, or wait 20 s for the worker.\n"
                "Send another webhook:\n"
                f"  {os.path.relpath(sys.executable)} manage.py cs_webhooks_send entry_published "
                f"--title Hello --url {site}/webhooks/contentstack/\n"
                "Stop with Ctrl-C.\n"
            )
            self.stdout.flush()
            if server.wait():
                raise CommandError("The server stopped.")


def _start(children: ExitStack, *command: str) -> "subprocess.Popen[bytes]":
    child = subprocess.Popen([sys.executable, "-m", "django", *command], stdout=subprocess.DEVNULL)
    children.callback(child.wait)
    children.callback(child.terminate)
    return child


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
