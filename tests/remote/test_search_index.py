"""The manual's search index, word for word, ends equal to the stack whatever goes wrong.

Set TEST_INDEX_SEEDS to try more histories than the usual few.
"""

import os
import random
from contextlib import suppress
from types import SimpleNamespace
from unittest.mock import patch

import pytest
from django.utils import timezone

from cs_webhooks.models import Delivery
from cs_webhooks.processing.host.databases import DatabaseTarget
from cs_webhooks.processing.schedule.scheduler import Scheduler
from cs_webhooks.remote import http
from cs_webhooks.remote.http import RemoteError
from cs_webhooks.samples.payloads import fresh_timestamp
from cs_webhooks.signals import entry_deleted, entry_published, entry_unpublished
from cs_webhooks.testing import advance, deliver, fake_stack
from tests.support import manual
from tests.support.content_site import read_settings
from tests.support.running import command

pytestmark = pytest.mark.django_db

SEEDS = range(int(os.environ.get("TEST_INDEX_SEEDS", "6")))
STEPS = 40
LONGEST_LAG_SECONDS = 180
CONTENT_TYPES = {"tart": "recipe", "news": "blog_post"}


class IndexDown(Exception):
    pass


class Index:
    def __init__(self):
        self.entries = {}
        self.is_down = False

    def put(self, uid, locale, entry):
        self.remove(uid, locale)
        self.entries[uid, locale] = entry

    def remove(self, uid, locale):
        if self.is_down:
            raise IndexDown
        self.entries.pop((uid, locale), None)


def run_example(words, index=None, branch="main"):
    module = {"__name__": "mysite.receivers"}
    with patch.dict("sys.modules", mysite=SimpleNamespace(search=index)):
        exec(manual.example(words).replace('branch="main"', f'branch="{branch}"'), module)
    return module


@pytest.fixture
def site_settings(configure):
    chosen = read_settings()
    configure(**chosen)
    return chosen


@pytest.fixture
def branch():
    return "main"


@pytest.fixture
def index(site_settings, branch):
    index = Index()
    update_index = run_example("def update_index", index, branch)["update_index"]
    yield index
    for signal in (entry_published, entry_unpublished, entry_deleted):
        signal.disconnect(update_index)


class World:
    """Editors, the way of their webhooks to the site, the CDN, the index and the clock."""

    def __init__(self, seed, stack, index, locales):
        self.random = random.Random(seed)
        self.stack = stack
        self.index = index
        self.locales = locales
        self.scheduler = Scheduler(after_run=lambda run: None)
        self.version_counts = {}
        self.under_way = []
        self.sent = []
        self.lag_ends_at = None

    def step(self):
        weights = {
            self.edit: 10,
            self.deliver_late: 3,
            self.repeat: 1,
            self.lag: 2,
            self.toggle_outage: 1,
            self.prune: 1,
            self.refill: 0.3,
            self.wait_a_while: 5,
        }
        [action] = self.random.choices(list(weights), list(weights.values()))
        # pytest shows this history if the test fails.
        print(timezone.now().time(), action.__name__, action() or "")

    def edit(self):
        # Mostly one entry, because faults lie in how the changes to one entry interleave.
        uid = self.random.choice(["tart", "tart", "tart", "news"])
        locale = self.random.choice(self.locales)
        verbs = {"publish": 8, "roll back": 2, "unpublish": 4, "delete": 2, "delete type": 1}
        [verb] = self.random.choices(list(verbs), list(verbs.values()))
        # The fake stack learns an entry's content type from its first publish.
        if not any(published == uid for published, _ in self.version_counts):
            verb = "publish"
        self.change_stack(verb, uid, locale)
        body = self.stack.dropped.pop()
        fate = self.random.choice(["sent", "sent", "held back", "dropped"])
        if fate == "sent":
            self.send(body)
        elif fate == "held back":
            self.under_way.append(body)
        return verb, uid, locale, fate

    def change_stack(self, verb, uid, locale):
        place = {"locale": locale, "webhook": False}
        count = self.version_counts.get((uid, locale), 0)
        if verb == "delete type":
            self.stack.delete_content_type(CONTENT_TYPES[uid], webhook=False)
        elif verb == "delete":
            self.stack.delete(uid, **place)
        elif verb == "unpublish":
            self.stack.unpublish(uid, **place)
        elif verb == "roll back" and count:
            self.stack.publish(uid, version=self.random.randint(1, count), **place)
        else:
            self.version_counts[uid, locale] = count + 1
            title = f"{locale} {count + 1}"
            self.stack.publish(uid, title=title, content_type=CONTENT_TYPES[uid], **place)

    def send(self, body):
        self.sent.append(body)
        # A publish of a deleted content type raises RemoteError.
        with suppress(IndexDown, RemoteError):
            self.stack.send(body)

    def deliver_late(self):
        if self.under_way:
            self.send(self.under_way.pop(self.random.randrange(len(self.under_way))))

    def repeat(self):
        """With no header to show that it is a copy."""
        if self.sent:
            copy = {**self.random.choice(self.sent), "triggered_at": fresh_timestamp()}
            deliver(copy, headers={"X-Contentstack-Request-ID": ""}, raise_errors=False)

    def lag(self):
        if self.lag_ends_at is None:
            self.stack.lag()
            self.lag_ends_at = timezone.now().timestamp() + LONGEST_LAG_SECONDS

    def toggle_outage(self):
        self.index.is_down = not self.index.is_down
        return "down" if self.index.is_down else "up"

    def prune(self):
        command("prune", "--days=0")

    def refill(self):
        return command("reconcile", "--refill=update_index")

    def wait_a_while(self):
        seconds = self.random.choice([1, 5, 70, 700, 3000])
        self.wait(seconds)
        return seconds

    def wait(self, seconds):
        if self.lag_ends_at is not None:
            lag_left = max(self.lag_ends_at - timezone.now().timestamp(), 0)
            if lag_left <= seconds:
                advance(lag_left)
                seconds -= lag_left
                self.lag_ends_at = None
                with suppress(IndexDown, RemoteError):
                    self.stack.catch_up()
        advance(seconds)
        self.scheduler.run_due_tasks(DatabaseTarget.current())
        advance(0)

    def calm_down(self):
        self.index.is_down = False
        while self.under_way:
            self.deliver_late()
        for seconds in (1000, 1000, 4000, 4000):
            self.wait(seconds)


def describe_log():
    columns = (
        "received_at",
        "origin",
        "event_type",
        "uid",
        "locale",
        "version",
        "status",
        "reason",
    )
    rows = Delivery.objects.order_by("pk").values_list(*columns)
    return "\n".join(" ".join(map(str, row)) for row in rows)


@pytest.mark.heavy
@pytest.mark.parametrize("seed", SEEDS)
def test_the_index_ends_equal_to_the_stack(index, site_settings, configure, seed):
    if seed % 3 == 0:
        # With two entries, the page's setting never counts the receiver as down.
        configure(**{**site_settings, "OUTAGE_AFTER": 2})
    with fake_stack(concise=seed % 2 == 0) as stack:
        world = World(seed, stack, index, list(site_settings["LOCALES"]))
        world.wait(0)
        for _ in range(STEPS):
            world.step()
        world.calm_down()
        assert index.entries == stack.published(include_fallback=True), describe_log()

        index.entries.clear()
        world.refill()
        world.wait(1000)
        assert index.entries == stack.published(include_fallback=True), describe_log()


@pytest.mark.parametrize("verb", ["publish", "unpublish", "delete"])
def test_a_change_on_another_branch_leaves_the_index_alone(index, stack, verb):
    stack.publish("tart")
    stack.create_branch("redesign")
    getattr(stack, verb)("tart", branch="redesign")
    advance(1)
    assert index.entries == stack.published(include_fallback=True)


@pytest.mark.parametrize("branch", ["live"])
def test_the_index_follows_an_alias_that_is_written_in_both_places(index, branch):
    with fake_stack(alias=branch) as stack:
        stack.publish("tart")
        stack.create_branch("redesign")
        stack.publish("tart", branch="redesign")
        stack.publish("banner", content_type="banner", branch="redesign")
        advance(1)
        assert index.entries == stack.published(include_fallback=True)

        stack.move_alias("redesign")
        command("reconcile", "--all", "--grace=0")
        advance(5)
        assert index.entries == stack.published(include_fallback=True)

        index.entries.clear()
        advance(600)
        command("reconcile", "--refill=update_index")
        advance(5)
        assert index.entries == stack.published(include_fallback=True)


def test_the_manual_has_the_number_of_requests(configure, index, monkeypatch):
    def count_requests(action, *arguments, **options):
        with patch.object(http, "fetch", wraps=http.fetch) as fetch:
            action(*arguments, **options)
            advance(60)
        return fetch.call_count

    monkeypatch.setattr(http, "sleep", lambda seconds: None)
    locales = ["en-us", *(f"l{number}" for number in range(9))]
    with fake_stack(locales=locales) as stack:
        for number in range(10):
            for locale in locales:
                stack.publish(f"e{number}", locale=locale, webhook=False)
        counts = {
            "Refill": count_requests(command, "reconcile", "--refill=update_index"),
            "A publish in the master": count_requests(stack.publish, "e0"),
            "A publish in another": count_requests(stack.publish, "e0", locale="l1"),
            "A delete of the master": count_requests(stack.delete, "e0"),
        }
    lines = manual.PAGES["explanation/published"].splitlines()
    for start, count in counts.items():
        [row] = [line for line in lines if line.startswith(f"| {start}")]
        assert f"| {count} |" in row, counts
