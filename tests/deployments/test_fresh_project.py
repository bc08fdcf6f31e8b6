"""A project as `startproject` and the README leave it, with its receivers imported from urls.py."""

import os
import re
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager
from urllib.request import urlopen

import pytest

from cs_webhooks.events.types import TYPES
from tests.settings import HMAC_SECRET, NOWHERE
from tests.support.manual import EXAMPLES
from tests.support.ports import free_port, is_listening
from tests.support.processes import ROOT, kill
from tests.support.running import wait_for
from tests.support.sending import STACK, body_of, post_to

pytestmark = [pytest.mark.processes, pytest.mark.example]

KILLS = 2
# A killed process's deliveries are taken over in seconds, and Contentstack is never asked anything.
TEST_SETTINGS = f"CS_WEBHOOKS.update({NOWHERE!r}, LEASE_SECONDS=3)\n"
RECEIVERS = """
import time
from pathlib import Path

from django.contrib.auth.models import Group
from django.dispatch import receiver

from cs_webhooks.signals import event_received

# A large project takes a while to import, and the dispatcher must wait for it.
time.sleep(0.5)


@receiver(event_received)
def record(delivery, **kwargs):
    while Path("hold").exists():
        time.sleep(0.05)
    Group.objects.update_or_create(name=str(delivery.pk))
"""
PRINT_THE_LOG = """
from django.contrib.auth.models import User
from django.test import Client

client = Client(HTTP_HOST="localhost")
client.force_login(User.objects.create_superuser("admin"))
print(client.get("/admin/cs_webhooks/delivery/?status=succeeded").content.decode())
"""


def find_readme_example(words):
    return next(
        code for name, code in EXAMPLES.items() if name.startswith("README") and words in code
    )


class FreshProject:
    def __init__(self, folder, stack_key):
        self.folder = folder
        self.environment = {
            **os.environ,
            "PYTHONPATH": str(ROOT),
            "CONTENTSTACK_HMAC_SECRET": HMAC_SECRET,
            "CONTENTSTACK_API_KEY": stack_key,
        }
        del self.environment["DJANGO_SETTINGS_MODULE"]
        self.run("-m", "django", "startproject", "mysite", ".")
        self.append("mysite/settings.py", find_readme_example("CS_WEBHOOKS = ") + TEST_SETTINGS)
        self.append("mysite/urls.py", find_readme_example("urlpatterns"))
        self.append("mysite/urls.py", "from . import receivers\n")
        self.append("mysite/receivers.py", RECEIVERS)
        self.run("manage.py", "migrate")

    def append(self, name, code):
        with (self.folder / name).open("a") as file:
            file.write(code)

    def run(self, *arguments):
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=self.folder,
            env=self.environment,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    @contextmanager
    def serve_until_killed(self):
        port = free_port()
        server = subprocess.Popen(
            [sys.executable, "-m", "gunicorn", "mysite.wsgi", f"--bind=127.0.0.1:{port}", "-w2"],
            cwd=self.folder,
            env=self.environment,
            start_new_session=True,
        )
        try:
            wait_for(lambda: is_listening(port))
            # A visitor's request is all that the dispatcher needs to start.
            urlopen(f"http://127.0.0.1:{port}/admin/login/", timeout=60).close()
            yield port
        finally:
            kill(server)

    def query(self, sql):
        with closing(sqlite3.connect(self.folder / "db.sqlite3", timeout=20)) as database:
            return [row[0] for row in database.execute(sql)]

    def read_statuses(self):
        return set(self.query("SELECT status FROM cs_webhooks_delivery"))


def check_every_event_survives_kills(project, bodies):
    hold = project.folder / "hold"
    hold.touch()
    acknowledged = set()
    for round_number in range(KILLS):
        with project.serve_until_killed() as port:
            for body in bodies[round_number::KILLS]:
                status, answer = post_to(port, body)
                assert status == 200
                acknowledged.add(str(answer["id"]))
            wait_for(lambda: "processing" in project.read_statuses())
        assert "pending" in project.read_statuses()
    hold.unlink()
    with project.serve_until_killed():
        wait_for(lambda: not project.read_statuses() & {"pending", "processing"}, seconds=120)
    assert len(acknowledged) == len(bodies)
    assert project.read_statuses() == {"succeeded"}
    assert set(project.query("SELECT name FROM auth_group")) == acknowledged
    log_page = project.run("manage.py", "shell", "-c", PRINT_THE_LOG)
    assert set(re.findall(r"/delivery/(\d+)/change/", log_page)) == acknowledged


def test_every_event_runs_though_gunicorn_is_killed_with_a_backlog(tmp_path):
    bodies = [body_of(event_type, uid=event_type) for event_type in list(TYPES)[:40]]
    check_every_event_survives_kills(FreshProject(tmp_path, STACK), bodies)
