"""The wheel, and new projects that follow only the README or the tutorial."""

import os
import subprocess
import sys
import zipfile

import pytest

from cs_webhooks.events.types import TYPES
from tests.settings import HMAC_SECRET
from tests.support.manual import EXAMPLES
from tests.support.ports import free_port, is_listening
from tests.support.processes import ROOT, kill
from tests.support.running import wait_for
from tests.support.sending import STACK, body_of, post_to
from tests.support.tutorial import NOT_INHERITED, check_tutorial

MORE_RECEIVERS = """
from cs_webhooks import signals

def say(line):
    with open("heard", "a") as file:
        file.write(line + "\\n")

@receiver(signals.event_received)
def hear(event, **kwargs):
    say(f"Got {event.type}")

@receiver(signals.asset_created, retry_delays=[1])
def fail_once(delivery, **kwargs):
    if not delivery.attempts.exists():
        raise ConnectionError
    say("Retried")

@receiver(signals.burst_settled, types=["asset_deleted"], quiet=1)
def rebuild(events, **kwargs):
    say(f"Settled {len(events)}")
"""
READ_THE_LOG = """
from django.contrib.auth.models import User
from django.test import Client
client = Client(HTTP_HOST="localhost")
client.force_login(User.objects.create_superuser("admin"))
print(client.get("/admin/cs_webhooks/delivery/").content.count(b">Call details<"), "rows")
"""


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, ROOT)
    return next(folder.glob("*.whl"))


@pytest.fixture(params=["wheel", "git"])
def package(request):
    """What a user gives to pip."""
    return request.getfixturevalue("wheel") if request.param == "wheel" else f"git+{ROOT.as_uri()}"


def test_the_wheel_holds_the_whole_app_and_nothing_else(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = {name for name in archive.namelist() if ".dist-info/" not in name}
        metadata = archive.read(next(n for n in archive.namelist() if n.endswith("/METADATA")))
    files = (path for path in (ROOT / "cs_webhooks").rglob("*") if path.is_file())
    assert names == {path.relative_to(ROOT).as_posix() for path in files if path.suffix != ".pyc"}
    lines = metadata.decode().splitlines()
    required = [line for line in lines if line.startswith("Requires-Dist") and "extra" not in line]
    assert len(required) == 3


@pytest.mark.processes
@pytest.mark.needs(service="pypi")
def test_a_new_project_works_by_following_the_tutorial(package, tmp_path):
    reader = check_tutorial(tmp_path, package)
    imported_from = reader.run("python -c 'import cs_webhooks; print(cs_webhooks.__file__)'")
    assert imported_from.startswith(str(tmp_path / ".venv"))


@pytest.mark.processes
@pytest.mark.needs(service="pypi")
def test_a_new_project_works_by_following_the_readme(package, tmp_path):
    environment = {k: v for k, v in os.environ.items() if k not in NOT_INHERITED}
    environment.update(CONTENTSTACK_HMAC_SECRET=HMAC_SECRET, CONTENTSTACK_API_KEY=STACK)
    environment.update(PYTHONUNBUFFERED="1")
    here = {"cwd": tmp_path, "env": environment}
    python = tmp_path / "venv/bin/python"
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    run(python, "-m", "pip", "install", "--no-compile", package, "gunicorn", **here)
    run(python, "-m", "django", "startproject", "mysite", ".", **here)
    run(python, "manage.py", "startapp", "blog", **here)
    (tmp_path / "blog/apps.py").write_text(EXAMPLES["README-4"])
    for name, code in [
        ("mysite/settings.py", 'INSTALLED_APPS += ["blog"]\n' + EXAMPLES["README-1"]),
        ("mysite/urls.py", EXAMPLES["README-2"]),
        ("blog/receivers.py", EXAMPLES["README-3"] + MORE_RECEIVERS),
    ]:
        with (tmp_path / name).open("a") as file:
            file.write(code)
    run(python, "manage.py", "migrate", **here)
    assert "Purge" in run(python, "manage.py", "cs_webhooks_send", "entry_published", **here)
    port = free_port()
    output = tmp_path / "output"
    heard = tmp_path / "heard"
    heard.write_text("")
    with output.open("w") as out:
        command = [python, "-m", "gunicorn", "mysite.wsgi", f"--bind=127.0.0.1:{port}"]
        server = subprocess.Popen(command, stdout=out, start_new_session=True, **here)
    expected = ["Retried", "Settled 1", *(f"Got {kind}" for kind in TYPES)]
    uids = {"entry_published": "e1"}
    try:
        wait_for(lambda: is_listening(port))
        answers = {post_to(port, body_of(kind, uid=uids.get(kind, kind)))[0] for kind in TYPES}
        assert answers == {200}
        # There is no worker, and no further request.
        wait_for(lambda: len(heard.read_text().splitlines()) >= len(expected))
    finally:
        kill(server)
    assert output.read_text() == "Purge e1 en-us\n"
    assert sorted(heard.read_text().splitlines()) == sorted(expected)
    assert "50 rows" in run(python, "manage.py", "shell", "-c", READ_THE_LOG, **here)
