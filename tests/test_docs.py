"""The manual's examples run, and the manual lacks nothing that is public."""

import dataclasses
import os
import re
import sys
import time
import unittest
from importlib import import_module
from types import ModuleType
from unittest.mock import MagicMock, call

import jwt
import pytest
from django.core import checks
from django.core.management import BaseCommand, get_commands, load_command_class
from prometheus_client import CollectorRegistry

from cs_webhooks.admin.reasons import REASONS
from cs_webhooks.conf import ENDPOINT_SETTINGS, GLOBAL_SETTINGS
from cs_webhooks.events import Event
from cs_webhooks.events.types import TYPES
from cs_webhooks.exceptions import DoNotRetry, RetryAfter
from cs_webhooks.metrics import WebhookCollector
from cs_webhooks.models import Delivery, Status, Trigger
from cs_webhooks.receivers.options import FILTERS
from cs_webhooks.receivers.registry import SIGNALS, all_receivers
from cs_webhooks.testing import deliver
from tests.security.keys import KEY, OTHER_KEY, pem
from tests.settings import NOWHERE
from tests.support.manual import EXAMPLES, PAGES, PATHS, example
from tests.support.processes import ROOT
from tests.support.running import fresh, work
from tests.support.sending import body_of, post

SOURCE = "\n".join(path.read_text("utf-8") for path in (ROOT / "cs_webhooks").rglob("*.py"))


@pytest.fixture
def mysite(monkeypatch):
    """Stands for the reader's own code."""
    monkeypatch.setitem(sys.modules, "mysite", clients := MagicMock())
    return clients


@pytest.fixture
def run(db, mysite, settings, monkeypatch):
    """Run an example as the module `mysite.auth`, and apply its settings."""
    monkeypatch.setattr("prometheus_client.REGISTRY", CollectorRegistry())

    def run(code):
        for name in set(re.findall(r"environ\[.(\w+).\]", code)) - set(os.environ):
            monkeypatch.setenv(name, "a-value")
        module = ModuleType("mysite.auth")
        monkeypatch.setitem(sys.modules, module.__name__, module)
        vars(module).update(INSTALLED_APPS=[], urlpatterns=[], DATABASES={"default": {}})
        exec(code, vars(module))
        if values := vars(module).get("CS_WEBHOOKS"):
            settings.CS_WEBHOOKS = values if "ENDPOINTS" in values else {**values, **NOWHERE}
        return module

    yield run
    for receiver in all_receivers():
        receiver.signal.disconnect(receiver.function())


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_example_runs(run, connect, advance, name):
    module = run(EXAMPLES[name])
    assert checks.run_checks() == []
    # A receiver that asks the stack needs one: tests/remote/test_convergence.py runs those.
    for receiver in [] if "get_published" in vars(module) else all_receivers():
        filters = receiver.options[0].describe()
        kind = filters.pop("types", [receiver.signal.name])[0]
        if kind in TYPES:
            values = {key: names[0] for key, names in filters.items()}
            row = deliver(kind, **values, settle_bursts=True)
            if row.reason == "delayed":
                advance(receiver.options[0].delay)
                work()
            assert fresh(row).status == "succeeded"
    connect()
    for key, value in vars(module).items():
        if key.startswith("test_"):
            value()
        elif key.endswith("Tests"):
            for test in unittest.defaultTestLoader.getTestCaseNames(value):
                getattr(value(test), test)()


def test_the_oauth_example_asks_for_a_new_token_when_one_is_bad(run, monkeypatch):
    monkeypatch.setenv("OAUTH_PUBLIC_KEY", pem())
    run(example("has_valid_token"))
    good = {"iss": "https://login.example.com/", "aud": "contentstack-webhooks"}
    good["exp"] = time.time() + 60

    def answer(key=KEY, **claims):
        token = jwt.encode({**good, **claims}, key, "RS256")
        response = post(body_of(), {"Authorization": f"Bearer {token}"})
        return response.status_code, response.get("WWW-Authenticate")

    assert answer() == (200, None)
    refusals = {answer(exp=1), answer(aud="other"), answer(OTHER_KEY)}
    assert refusals == {(401, 'Bearer error="invalid_token"')}


@pytest.mark.parametrize(("status", "error"), [(429, RetryAfter), (403, DoNotRetry)])
def test_the_retry_example_raises_what_it_says(run, mysite, status, error):
    run(example("def purge_asset"))
    mysite.cdn.purge.return_value = MagicMock(status_code=status, headers={"Retry-After": "7"})
    with pytest.raises(error):
        deliver("asset_published")


def test_the_recipes_do_what_they_say(run, mysite, settings, mailoutbox, connect):
    names = ("purge_entry", "rebuild_site", "fill_in_slug", "report_failure")
    run("\n".join(example(f"def {name}") for name in names))
    deliver("entry_published", uid="a")
    deliver("entry_deleted", uid="a", settle_bursts=True)
    assert mysite.cdn.purge.call_args_list == [call("a")] * 2
    assert mysite.builds.start.call_args_list == [call(reason="2 changes")]
    deliver("entry_updated", title="A b")
    deliver("entry_updated", title="A b", fields={"slug": "a-b"})
    assert mysite.contentstack.update_entry.call_count == 1
    settings.ADMINS = ["o@example.com"] if hasattr(settings, "TASKS") else [("", "o@example.com")]
    connect("asset_created", errors=[DoNotRetry()])
    deliver("asset_created", raise_errors=False)
    assert len(mailoutbox) == 1


def commands_and_flags():
    common = BaseCommand().create_parser("", "").format_usage()
    for name in (name for name, app in get_commands().items() if app == "cs_webhooks"):
        usage = load_command_class("cs_webhooks", name).create_parser("", name).format_usage()
        yield from [
            f"## {name}",
            *(f"`{flag}`" for flag in re.findall("--[a-z-]+", usage) if flag not in common),
        ]


CODES = re.findall(r'(?:Rejection\(\s*\d+,|InvalidPayload\()\s*"(\w+)"', SOURCE)
EVENT = [field.name for field in dataclasses.fields(Event)] + [*vars(Event)]
MUST_NAME = {
    "reference/signals": [
        *SIGNALS,
        *FILTERS,
        *(name for name in EVENT if not name.startswith("_")),
    ],
    "reference/settings": [
        *ENDPOINT_SETTINGS,
        *GLOBAL_SETTINGS,
        *(f"cs_webhooks.{id}" for id in re.findall(r'[".]([EW]0\d\d)"', SOURCE)),
    ],
    "how-to/troubleshoot": [*CODES, *REASONS],
    "reference/admin": [*Status.values, *Trigger.values],
}


@pytest.mark.parametrize("page", MUST_NAME)
def test_nothing_is_undocumented(page):
    assert len(MUST_NAME[page]) > 10
    assert [name for name in MUST_NAME[page] if f"`{name}`" not in PAGES[page]] == []


def test_every_command_flag_and_gauge_is_documented():
    names = [*commands_and_flags(), *(gauge.name for gauge in WebhookCollector().describe())]
    assert len(names) > 40
    assert [name for name in names if name not in PAGES["reference/commands"]] == []


def test_the_list_of_public_names_is_the_codes():
    rows = dict(
        re.findall(r"^\| `(cs_webhooks[.\w]+)` \| (.*)", PAGES["reference/public-api"], re.M)
    )
    exported = {name: getattr(import_module(name), "__all__", None) for name in rows}
    assert SOURCE.count("\n__all__") == len([names for names in exported.values() if names])
    for module, names in exported.items():
        assert [name for name in names or () if f"`{name}`" not in rows[module]] == []


def test_the_documented_columns_exist():
    table = PAGES["reference/admin"].partition("## The models")[2]
    cells = " ".join(re.findall(r"^\| (`.*?) \|", table, re.M))
    assert [name for name in re.findall(r"`(\w+)", cells) if not hasattr(Delivery, name)] == []


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https)([^)#]*)#?([^)]*)\)", PAGES[page]):
        target = PATHS[page].parent / path if path else PATHS[page]
        assert target.exists()
        if anchor:
            headings = re.findall("^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
    assert page in ("README", "index") or f"({page}.md)" in PAGES["index"]
