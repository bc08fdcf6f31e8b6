"""The manual's examples run, and the manual lacks nothing that is public."""

import dataclasses
import logging.config
import os
import re
import shlex
import sys
import time
import unittest
from importlib import import_module
from types import ModuleType
from unittest.mock import MagicMock, call

import httpx
import jwt
import pytest
from django.core import checks
from django.core.management import BaseCommand, call_command, get_commands, load_command_class
from django.utils.timezone import now
from prometheus_client import CollectorRegistry

from cs_webhooks import testing
from cs_webhooks.admin.shared.reasons import REASONS
from cs_webhooks.conf import ENDPOINT_SETTINGS, GLOBAL_SETTINGS
from cs_webhooks.events import Event
from cs_webhooks.events.types import TYPES
from cs_webhooks.exceptions import DoNotRetry
from cs_webhooks.metrics import WebhookCollector
from cs_webhooks.models import Delivery, Origin, Status, TaskOutcome, Trigger
from cs_webhooks.models.choices import PARKED_STATES
from cs_webhooks.operations import status_figures
from cs_webhooks.receivers.options import BURST_OPTIONS, EVENT_OPTIONS, FILTERS
from cs_webhooks.receivers.registry import SIGNALS, all_receivers
from cs_webhooks.testing import deliver, fake_stack
from cs_webhooks.testing.factories import DeliveryFactory
from tests.security.keys import KEY, OTHER_KEY, pem
from tests.settings import NOWHERE
from tests.support.manual import EXAMPLES, PAGES, PATHS, example
from tests.support.processes import ROOT
from tests.support.running import fresh, statuses, work
from tests.support.sending import STACK, body_of, post

SOURCE = "\n".join(path.read_text("utf-8") for path in (ROOT / "cs_webhooks").rglob("*.py"))


@pytest.fixture
def mysite(monkeypatch):
    """Stands for the reader's own code."""
    monkeypatch.setitem(sys.modules, "mysite", clients := MagicMock())
    return clients


@pytest.fixture
def admins_mail(settings, mailoutbox):
    # Django 6, which added the setting TASKS, takes plain addresses.
    settings.ADMINS = ["o@example.com"] if hasattr(settings, "TASKS") else [("", "o@example.com")]
    return mailoutbox


@pytest.fixture
def run(db, mysite, settings, monkeypatch):
    """Run an example as the module `mysite.auth`, and apply its settings."""
    monkeypatch.setattr("prometheus_client.REGISTRY", CollectorRegistry())

    def run(code):
        for name in set(re.findall(r"environ\[.(\w+).\]", code)) - set(os.environ):
            monkeypatch.setenv(name, "a-value")
        module = ModuleType("mysite.auth")
        monkeypatch.setitem(sys.modules, module.__name__, module)
        databases = {"default": {"ENGINE": "django.db.backends.sqlite3"}}
        vars(module).update(INSTALLED_APPS=[], urlpatterns=[], DATABASES=databases)
        if "CS_WEBHOOKS[" in code:
            # The example adds to the settings that the reader already has.
            module.CS_WEBHOOKS = {"HMAC_SECRETS": ["a-secret"], "STACK_API_KEYS": [STACK]}
        exec(code, vars(module))
        values = vars(module).get("CS_WEBHOOKS")
        if values:
            settings.CS_WEBHOOKS = values if "ENDPOINTS" in values else {**values, **NOWHERE}
        return module

    yield run
    for receiver in all_receivers():
        receiver.signal.disconnect(receiver.function())


def stands_alone(name):
    """test_tutorial.py and remote/test_own_models.py run the examples that build on each other."""
    code = EXAMPLES[name]
    needs_the_content_app = code.startswith("# content/") or "def test_a_failed_purge" in code
    return not name.startswith("tutorial") and not needs_the_content_app


@pytest.mark.parametrize("name", list(filter(stands_alone, EXAMPLES)))
def test_every_example_runs(run, connect, advance, name):
    code = EXAMPLES[name]
    if name == "reference/schedule-1":
        # The page refers the reader to these settings.
        code = example("# For backfill") + code
    module = run(code)
    assert checks.run_checks() == []
    # A receiver that asks the stack needs one: tests/remote/test_convergence.py runs those.
    for receiver in [] if "get_published" in code else all_receivers():
        filters = receiver.options[0].describe()
        kind = filters.pop("types", [receiver.signal.name])[0]
        if kind in TYPES:
            values = {key: names[0] for key, names in filters.items()}
            row = deliver(kind, **values, settle_bursts=True)
            if row.reason == "delayed":
                advance(receiver.options[0].delay)
                work()
            elif row.reason == "batching":
                testing.advance(60)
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


def test_the_recipes_do_what_they_say(run, mysite, admins_mail, connect):
    names = ("rebuild_site", "fill_in_slug", "report_failure")
    run("\n".join(example(f"def {name}") for name in names))
    deliver("entry_published", uid="a")
    deliver("entry_deleted", uid="a", settle_bursts=True)
    assert mysite.builds.start.call_args_list == [call(reason="2 changes")]
    deliver("entry_updated", title="A b")
    deliver("entry_updated", title="A b", fields={"slug": "a-b"})
    assert mysite.contentstack.update_entry.call_count == 1
    connect("asset_created", errors=[DoNotRetry()])
    failed = deliver("asset_created", raise_errors=False)
    [mail] = admins_mail
    assert mail.body.endswith(f"/admin/cs_webhooks/delivery/{failed.pk}/change/")


def test_the_readme_purges_in_one_batch_after_the_updates(run, mysite):
    run(example("def purge_cdn"))
    mysite.pages.update.side_effect = [None, None, DoNotRetry()]
    for uid in ("a", "b", "not_updated"):
        deliver("entry_published", uid=uid, raise_errors=False)
    testing.advance(60)
    assert mysite.cdn.purge.call_args_list == [call(tags=["a", "b"])]


@pytest.mark.parametrize(("status", "reason"), [(429, "postponed"), (500, "receiver_failed")])
def test_a_purge_that_the_cdn_refuses_is_made_again(run, mysite, status, reason):
    run(example("def purge_when_fresh"))
    request = httpx.Request("POST", "http://127.0.0.1:1")
    mysite.cdn.purge.side_effect = [httpx.Response(each, request=request) for each in (status, 200)]
    with fake_stack() as stack:
        delivery = stack.publish("a", raise_errors=False)
        assert delivery.reason == reason
        testing.advance(60)
    assert (fresh(delivery).status, mysite.cdn.purge.call_count) == ("succeeded", 2)


@pytest.mark.slow
def test_an_outage_gives_two_mails_and_needs_no_retry(run, admins_mail, connect):
    run(EXAMPLES["how-to/handle-an-outage-1"] + example("def report_outage"))
    errors = [ConnectionError("The index is down.")]

    def update_index(**kwargs):
        if errors:
            raise errors[0]

    connect("entry_published", update_index, dispatch_uid="update_index")
    for number in range(8):
        deliver("entry_published", uid=f"entry{number}", raise_errors=False)
    testing.advance(1200)
    assert [mail.subject for mail in admins_mail] == ["[Django] update_index is down"]
    assert "ConnectionError: The index is down." in admins_mail[0].body

    errors.clear()
    testing.advance(60)
    assert statuses() == ["succeeded"] * 8
    assert [mail.subject for mail in admins_mail[1:]] == ["[Django] update_index has recovered"]


def test_the_outage_pages_commands_run_what_failed_and_what_waited(db, connect):
    spy = connect(errors=[DoNotRetry()], dispatch_uid="update_index")
    retry, pause, resume = command_lines("how-to/handle-an-outage")
    deliver("entry_published", uid="failed", raise_errors=False)
    call_command(*retry)
    call_command(*pause)
    assert deliver("entry_published", uid="waited").reason == "paused"
    call_command(*resume)
    assert statuses() == ["succeeded"] * 2
    assert len(spy.calls) == 3


def test_an_editor_who_keeps_saving_gets_a_preview_after_max_wait(run, mysite):
    run(example("def refresh_preview"))
    for version in range(1, 7):
        assert mysite.previews.refresh.call_args_list == []
        deliver("entry_updated", uid="a", version=version)
        testing.advance(20)
    assert mysite.previews.refresh.call_args_list == [call("a", 6)]


def test_the_logging_example_prints_a_receivers_error(run, connect, capsys, monkeypatch):
    logger = logging.getLogger("cs_webhooks")
    monkeypatch.setattr(logger, "handlers", [])
    # dictConfig would otherwise close pytest's own handlers.
    monkeypatch.setattr(logging, "shutdown", lambda handlers: None)
    level = logger.level
    try:
        logging.config.dictConfig(run(example("LOGGING = ")).LOGGING)
        connect(errors=[ConnectionError("The index is down.")])
        deliver("entry_published", raise_errors=False)
    finally:
        logger.setLevel(level)
    assert re.search("ERROR cs_webhooks: .*The index is down", capsys.readouterr().err, re.S)


def test_the_purge_waits_for_contentstacks_cdn(run, mysite):
    run(example("def purge_when_fresh"))
    with fake_stack() as stack:
        stack.lag()
        stack.publish("a")
        assert mysite.cdn.purge.call_args_list == []
        stack.catch_up()
        testing.advance(1)
    assert mysite.cdn.purge.call_args_list == [call(tags=["a"])]


def test_a_copy_of_the_database_runs_nothing_after_the_advised_discard(db, connect, advance):
    spy = connect(errors=[ConnectionError()])
    down = connect("asset_created", errors=[ConnectionError()], outage_after=1)
    burst = connect("burst_settled", types=["asset_deleted"])
    deliver("asset_created", raise_errors=False)
    deliver("asset_deleted")
    deliver("entry_published", uid="retrying", raise_errors=False)
    deliver("entry_published", uid="retrying")
    for status in ("pending", "processing"):
        DeliveryFactory(event_type="entry_published", uid=status, status=status)
    Delivery.objects.filter(uid__in=["pending", "processing"]).update(next_attempt_at=now())
    [discard] = command_lines("how-to/deploy")
    call_command(*discard)
    advance(3600)
    work()
    assert statuses() == ["discarded"] * 6
    assert [len(each.calls) for each in (spy, down, burst)] == [1, 1, 0]


def test_the_upgrade_page_runs_the_calls_that_were_missed(db, connect):
    def update_index(event, **kwargs):
        indexed.append((event.uid, event.type))

    indexed = []
    # Each of these deliveries is processed while update_index has not been imported.
    other = connect(uid="shared")
    deliver("entry_published", uid="shared")
    deliver("entry_published", uid="missed")
    deliver("entry_published", uid="withdrawn")
    deliver("asset_created", uid="unwanted")
    connect("entry_published entry_unpublished", update_index, dispatch_uid="update_index")
    deliver("entry_unpublished", uid="withdrawn")
    indexed.clear()

    [running] = command_lines("how-to/upgrade")
    call_command(*running)
    assert indexed == [("shared", "entry_published"), ("missed", "entry_published")]
    assert len(other.calls) == 1


def command_lines(page):
    """Return the page's examples of this app's commands, each as a name and its arguments."""
    lines = re.findall(r"^python manage\.py (cs_webhooks_.*)", PAGES[page], re.M)
    return [shlex.split(line) for line in lines]


def commands_and_flags():
    common = BaseCommand().create_parser("", "").format_usage()
    for name in (name for name, app in get_commands().items() if app == "cs_webhooks"):
        usage = load_command_class("cs_webhooks", name).create_parser("", name).format_usage()
        yield from [
            f"## {name}",
            *(f"`{flag}`" for flag in re.findall("--[a-z-]+", usage) if flag not in common),
        ]


def list_status_keys():
    shapes = [each for name, each in vars(status_figures).items() if name.endswith("Figures")]
    return [key for shape in shapes for key in shape.__annotations__]


CODES = re.findall(r'(?:Rejection\(\s*\d+,|InvalidPayload\()\s*"(\w+)"', SOURCE)
EVENT = [field.name for field in dataclasses.fields(Event)] + [*vars(Event)]
MUST_NAME = {
    "reference/signals": [*SIGNALS, *FILTERS],
    "reference/receivers": sorted({*EVENT_OPTIONS, *BURST_OPTIONS} - {*FILTERS}),
    "reference/event": [name for name in EVENT if not name.startswith("_")],
    "reference/settings": [*ENDPOINT_SETTINGS, *GLOBAL_SETTINGS],
    "reference/checks": [f"cs_webhooks.{id}" for id in re.findall(r'[".]([EW]0\d\d)"', SOURCE)],
    "reference/reason-codes": [*CODES, *REASONS, *PARKED_STATES],
    "reference/monitoring": [*list_status_keys(), *TaskOutcome.values],
    "reference/models": [*Trigger.values, *Origin.values],
    "explanation/guarantees": [*Status.values, "same_bytes", "same_request", "same_event"],
}


@pytest.mark.parametrize("page", MUST_NAME)
def test_nothing_is_undocumented(page):
    assert len(MUST_NAME[page]) > 5
    assert [name for name in MUST_NAME[page] if f"`{name}`" not in PAGES[page]] == []


def test_every_command_flag_and_gauge_is_documented():
    names = list(commands_and_flags())
    gauges = [f"`{gauge.name}`" for gauge in WebhookCollector().describe()]
    assert len(names + gauges) > 40
    assert [name for name in names if name not in PAGES["reference/commands"]] == []
    assert [name for name in gauges if name not in PAGES["reference/monitoring"]] == []


def test_every_command_line_has_valid_arguments(db):
    lines = re.findall(r"manage\.py (cs_webhooks_[^`|#\n]*)", "\n".join(PAGES.values()))
    assert len(lines) > 20
    for line in lines:
        name, *arguments = shlex.split(line)
        load_command_class("cs_webhooks", name).create_parser("", name).parse_args(arguments)


def test_the_list_of_public_names_is_the_codes():
    rows = dict(
        re.findall(r"^\| `(cs_webhooks[.\w]+)` \| (.*)", PAGES["reference/public-api"], re.M)
    )
    exported = {name: getattr(import_module(name), "__all__", None) for name in rows}
    assert SOURCE.count("\n__all__") == len([names for names in exported.values() if names])
    for module, names in exported.items():
        assert [name for name in names or () if f"`{name}`" not in rows[module]] == []


def test_the_documented_columns_exist():
    table = PAGES["reference/models"].partition("## Delivery")[2].partition("## Attempt")[0]
    cells = " ".join(re.findall(r"^\| (`.*?) \|", table, re.M))
    assert "`body`" in cells
    assert [name for name in re.findall(r"`(\w+)", cells) if not hasattr(Delivery, name)] == []


def anchor_of(heading):
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https)([^)#]*)#?([^)]*)\)", PAGES[page]):
        target = PATHS[page].parent / path if path else PATHS[page]
        assert target.exists()
        if anchor:
            headings = re.findall("^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [anchor_of(heading) for heading in headings]
    assert page in ("README", "index") or f"({page}.md)" in PAGES["index"]
    assert page == "README" or f" {page}.md\n" in (ROOT / "mkdocs.yml").read_text("utf-8")


def test_the_pages_that_the_source_names_exist():
    paths = set(re.findall(r"docs/[\w/-]+\.md", SOURCE))
    assert paths
    assert [path for path in paths if not (ROOT / path).exists()] == []
