"""Follows docs/tutorial.md in an empty folder: writes its files, runs its commands, uses the admin.

A Python block starts with a comment that names its file. A text block is the output that the shell
block before it must give, in which "..." stands for any text within a line.
"""

import os
import re
import shlex
import subprocess
import sys
from html import unescape
from pathlib import Path

import httpx

from .manual import PAGES
from .ports import free_port, is_listening
from .processes import ROOT, kill
from .running import wait_for

TUTORIAL = PAGES["tutorial"]
PACKAGE_IN_THE_TEXT = "path/to/django-cs-webhooks"
ADDRESS_IN_THE_TEXT = "127.0.0.1:8000"
ACTIVATE = ". .venv/bin/activate"
USERNAME = "ada"
PASSWORD = "a-long-password"
NOT_INHERITED = ("DJANGO_SETTINGS_MODULE", "PYTHONPATH")


class Reader:
    """A new user who does what the tutorial says.

    `package` is what pip installs. With None nothing is downloaded, and the project uses this
    checkout and the tests' own Python.
    """

    def __init__(self, folder, package=None):
        self.folder = folder
        self.package = package
        self.port = free_port()
        self.server = None
        self.server_log = folder / "server.log"
        self.last_output = ""
        self.environment = {
            **{name: value for name, value in os.environ.items() if name not in NOT_INHERITED},
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "PYTHONUNBUFFERED": "1",
            "PIP_COMPILE": "0",
            "DJANGO_SUPERUSER_USERNAME": USERNAME,
            "DJANGO_SUPERUSER_EMAIL": "ada@example.com",
            "DJANGO_SUPERUSER_PASSWORD": PASSWORD,
            "CONTENTSTACK_HMAC_SECRET": "the-real-secret",
            "CONTENTSTACK_API_KEY": "blt000000000000real",
        }

    def follow_tutorial(self):
        steps = {"python": self.write_file, "sh": self.run_commands, "text": self.check_output}
        try:
            for language, block in re.findall(r"```(\w+)\n(.*?)```", TUTORIAL, re.S):
                steps[language](block)
        finally:
            if self.server:
                kill(self.server)

    def write_file(self, code):
        name, at_the_end = re.match(r"# ([\w/]+\.py)(, at the end)?\n", code).groups()
        with (self.folder / name).open("a" if at_the_end else "w") as file:
            file.write(code)

    def run_commands(self, block):
        if PACKAGE_IN_THE_TEXT in block and self.package is None:
            self.use_this_checkout()
            return
        for line in block.splitlines():
            command = line.replace(ADDRESS_IN_THE_TEXT, f"127.0.0.1:{self.port}")
            command = command.replace(PACKAGE_IN_THE_TEXT, shlex.quote(str(self.package)))
            if command.endswith("runserver"):
                self.start_server(f"{command} {self.port}")
                self.retry_in_the_admin()
            elif command.endswith("createsuperuser"):
                self.run(f"{command} --noinput")
            else:
                self.run(command)

    def check_output(self, expected):
        pattern = ".*".join(re.escape(part) for part in expected.strip().split("..."))
        assert re.search(pattern, self.last_output), self.last_output

    def use_this_checkout(self):
        activate = self.folder / ".venv/bin/activate"
        activate.parent.mkdir(parents=True)
        activate.write_text(f"export PYTHONPATH={shlex.quote(str(ROOT))}\n")

    def start(self, command, output):
        if (self.folder / ".venv").exists():
            command = f"{ACTIVATE} && {command}"
        return subprocess.Popen(
            ["bash", "-c", command],
            cwd=self.folder,
            env=self.environment,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
        )

    def run(self, command):
        process = self.start(command, subprocess.PIPE)
        self.last_output = process.communicate()[0]
        assert process.returncode == 0, f"{command}\n{self.last_output}"
        return self.last_output

    def start_server(self, command):
        with self.server_log.open("w") as output:
            self.server = self.start(command, output)
        wait_for(lambda: is_listening(self.port) or self.server.poll() is not None)
        assert self.server.poll() is None, self.server_log.read_text()

    def retry_in_the_admin(self):
        """Do the tutorial's numbered steps, with the address and the labels that it gives."""
        path = re.search(rf"<http://{ADDRESS_IN_THE_TEXT}(/admin/.*?)>", TUTORIAL)[1]
        link_label, button_label = re.findall(r"[Cc]lick \*\*(.*?)\*\*", TUTORIAL)
        address = f"http://127.0.0.1:{self.port}"
        with httpx.Client(
            base_url=address, follow_redirects=True, timeout=60, trust_env=False
        ) as browser:
            login = browser.get(path)
            credentials = {"username": USERNAME, "password": PASSWORD}
            log = browser.post(login.url, data={**hidden_fields(login.text), **credentials})
            [row] = [row for row in log.text.split("<tr") if "Apple pie" in row]
            link = re.search(rf'href="([^"]*)"[^>]*>{link_label}</a>', row)[1]
            details = browser.get(unescape(link))
            assert "FileNotFoundError" in details.text
            button = f">{button_label}</button>"
            form = next(form for form in details.text.split("<form") if button in form)
            action = re.search(rf'formaction="([^"]*)"[^>]*{button}', form)[1]
            result = browser.post(unescape(action), data=hidden_fields(form))
            assert "Its status is now: Succeeded" in result.text


def hidden_fields(html):
    fields = re.findall(r'<input type="hidden" name="(\w+)" value="([^"]*)"', html)
    return {name: unescape(value) for name, value in fields}


def check_tutorial(folder, package=None):
    """Follow the tutorial, and check what its text says about the result."""
    reader = Reader(folder, package)
    reader.follow_tutorial()
    assert "Published: Apple pie" not in reader.server_log.read_text()
    # The last step has replaced the made-up secret and key with those from the environment.
    assert "no issues" in reader.run("python manage.py check")
    assert "succeeded" in reader.run("python manage.py cs_webhooks_send entry_published")
    return reader
