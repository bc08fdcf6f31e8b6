"""The manual's app `content`, word for word, with a CDN and a search index on loopback."""

import json
import re
import sys
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib import import_module
from types import SimpleNamespace
from unittest.mock import patch

import httpx
from django.apps import apps
from django.conf import settings
from django.db import connection
from django.test import Client, override_settings
from django.utils import timezone

from cs_webhooks.receivers.registry import all_receivers

from .manual import PAGES, example

RECIPES = ("how-to/keep-your-own-models", "how-to/purge-a-cache", "how-to/search-index")
# Django's clock can be moved, but a hang takes real time.
TIMEOUT_SECONDS = 0.7
RETRY_AFTER_SECONDS = 7
BAD_TITLE = "Cannot be indexed"
URLS = """
from django.urls import re_path
from content.views import show_page
urlpatterns = [{route}]
"""


class Service(ThreadingHTTPServer):
    """Takes JSON. It answers 429 until a time, and plays each of `faults` on one request."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.faults = []
        self.accepted = []
        self.early_requests = 0
        self.closed_until = 0
        self.closing = threading.Event()
        self.client = httpx.Client(timeout=None, trust_env=False, verify=False)
        threading.Thread(target=self.serve_forever, args=[0.005], daemon=True).start()

    def post(self, **body):
        return self.client.post(f"http://127.0.0.1:{self.server_port}/", json=body)

    def answer(self, body):
        now = timezone.now().timestamp()
        if now < self.closed_until:
            self.early_requests += 1
            return 429, {}
        fault = self.faults.pop(0) if self.faults else None
        if fault == "hang":
            self.closing.wait()
            return 504, {}
        if fault == 429:
            self.closed_until = now + RETRY_AFTER_SECONDS
        if fault:
            return fault, {}
        self.accepted.append(body)
        return 200, self.apply(**body)

    def __exit__(self, *error):
        self.closing.set()
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        status, content = self.server.answer(body)
        self.send_response(status)
        self.send_header("Retry-After", str(RETRY_AFTER_SECONDS))
        self.end_headers()
        self.wfile.write(json.dumps(content).encode())

    def log_message(self, *arguments):
        pass


class Cdn(Service):
    """Keeps every page, and every 404, until it is purged."""

    def __init__(self):
        super().__init__()
        self.pages = {}

    def visit(self, path):
        """Return the page's title, authors and image URLs, or None for a 404."""
        if path not in self.pages:
            self.pages[path] = Client().get(path)
        page = self.pages[path]
        if page.status_code == 404:
            return None
        return re.findall(r'(?:<h1>|<p>|src=")([^<"]*)', page.content.decode())

    def purge(self, paths=(), tags=()):
        return self.post(paths=paths, tags=tags)

    def apply(self, paths, tags):
        for path, page in list(self.pages.items()):
            if path in paths or set(tags) & set(page.get("Cache-Tag", "").split(",")):
                self.pages.pop(path, None)
        return {}


class Index(Service):
    def __init__(self):
        super().__init__()
        self.documents = {}

    def replace(self, documents):
        return self.post(documents=documents)

    def apply(self, documents):
        refused = {}
        for uid, by_locale in documents.items():
            if any(document["title"] == BAD_TITLE for document in by_locale.values()):
                refused[uid] = "The title cannot be parsed."
            else:
                self.documents[uid] = by_locale
        return {"refused": refused}

    def list_entries(self):
        return {
            (uid, locale): document
            for uid, by_locale in self.documents.items()
            for locale, document in by_locale.items()
        }


def read_settings():
    """Return the recipe's settings, but for its credentials."""
    names = {}
    with patch.dict("os.environ", CONTENTSTACK_HMAC_SECRET="", CONTENTSTACK_DELIVERY_TOKEN=""):
        exec(example("# Each locale and its fallback, as in the stack's"), names)
    chosen = ("LOCALES", "SCHEDULE", "RETRY_DELAYS", "OUTAGE_AFTER")
    return {name: names["CS_WEBHOOKS"][name] for name in chosen}


def write_app(folder):
    """Write each example that starts with a file's name to the end of that file."""
    text = "".join(PAGES[page] for page in RECIPES)
    for code, name in re.findall(r"```\w+\n((?:#|<!--) (content/[\w/.]+).*?)```", text, re.S):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with (folder / name).open("a") as file:
            file.write(code.replace("timeout=30", f"timeout={TIMEOUT_SECONDS}"))
    [route] = re.findall(r"`(re_path\(.*\))`", text)
    (folder / "content/urls.py").write_text(URLS.format(route=route))
    (folder / "content/__init__.py").touch()


@contextmanager
def run_site(folder):
    """Install the app, and yield its model, its CDN and its index."""
    write_app(folder)
    installed = override_settings(
        INSTALLED_APPS=[*settings.INSTALLED_APPS, "content"],
        ROOT_URLCONF="content.urls",
        MIDDLEWARE=[],
    )
    with Cdn() as cdn, Index() as index, patch("sys.path", [str(folder), *sys.path]), installed:
        sys.modules["mysite"] = SimpleNamespace(cdn=cdn, search=index)
        model = apps.get_model("content.Item")
        with connection.schema_editor() as editor:
            editor.create_model(model)
        try:
            import_module("content.receivers")
            yield SimpleNamespace(items=model.objects, cdn=cdn, index=index)
        finally:
            _forget_app()
            with connection.schema_editor() as editor:
                editor.delete_model(model)


def _forget_app():
    for receiver in all_receivers():
        receiver.signal.disconnect(receiver.function())
    del apps.all_models["content"]
    for name in list(sys.modules):
        if name.partition(".")[0] in ("content", "mysite"):
            del sys.modules[name]
