"""The wheel, and a new project that follows only the README."""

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
from tests.support.sending import body_of, post_to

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
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_new_project_works_by_following_the_readme(wheel, tmp_path, source):
    environment = {k: v for k, v in os.environ.items() if k != "DJANGO_SETTINGS_MODULE"}
    environment.update(CONTENTSTACK_HMAC_SECRET=HMAC_SECRET, PYTHONUNBUFFERED="1")
    here, python = {"cwd": tmp_path, "env": environment}, tmp_path / "venv/bin/python"
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    package = wheel if source == "wheel" else f"git+{ROOT.as_uri()}"
    run(python, "-m", "pip", "install", "--no-compile", package, "gunicorn", **here)
    run(python, "-m", "django", "startproject", "mysite", ".", **here)
    additions = {"__init__": "from . import receivers\n"}
    additions.update(
        (name, EXAMPLES[f"README-{n}"])
        for n, name in enumerate(("settings", "urls", "receivers"), 1)
    )
    for name, code in additions.items():
        with (tmp_path / f"mysite/{name}.py").open("a") as file:
            file.write(code)
    run(python, "manage.py", "migrate", **here)
    assert "Purge" in run(python, "manage.py", "cs_webhooks_send", "entry_published", **here)
    port, output = free_port(), tmp_path / "output"
    with output.open("w") as out:
        command = [python, "-m", "gunicorn", "mysite.wsgi", f"--bind=127.0.0.1:{port}"]
        server = subprocess.Popen(command, stdout=out, start_new_session=True, **here)
    try:
        wait_for(lambda: is_listening(port))
        assert {post_to(port, body_of(kind, uid="e1"))[0] for kind in TYPES} == {200}
    finally:
        kill(server)
    assert output.read_text() == "Purge e1 en-us\n"
    assert "50 rows" in run(python, "manage.py", "shell", "-c", READ_THE_LOG, **here)
