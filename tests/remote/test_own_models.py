"""The manual's table, purge and index, run together, end equal to the stack.

Set TEST_RECIPE_SEEDS to try more histories than the usual few.
"""

import os
import random

import pytest
from django.utils import timezone

from cs_webhooks.models import Call, Delivery
from cs_webhooks.testing import advance, fake_stack
from tests.support.content_site import BAD_TITLE, read_settings, run_site
from tests.support.manual import example
from tests.support.running import command, fresh, statuses

SEEDS = range(int(os.environ.get("TEST_RECIPE_SEEDS", "2")))
STEPS = 18
LOCALES = ("en-us", "fr-fr", "fr-ca")
URLS = ("/a", "/b", "/c")
PATHS = [f"/{locale}{url}" for locale in LOCALES for url in URLS]
POSTS = ("tart", "soup")
AUTHOR = "ada"
ASSET = "photo"


@pytest.fixture
def site(transactional_db, configure, tmp_path):
    """Without a test's transaction, a call that hangs is abandoned as it is in production."""
    configure(**read_settings())
    with run_site(tmp_path) as site:
        yield site


@pytest.fixture
def stack(site):
    with fake_stack() as stack:
        yield stack


def expect_page(published, path):
    """Return what `Cdn.visit` should give, from the stack alone."""
    _, locale, slug = path.split("/")
    for uid in sorted(POSTS):
        post = published.get((uid, locale))
        if post and post["url"] == f"/{slug}":
            author = published.get((AUTHOR, locale))
            image = published.get((ASSET, locale))
            authors = [author["title"]] if author and post.get("author") else []
            images = [image["url"]] if image and post.get("image") else []
            return [post["title"], *authors, *images]
    return None


def assert_equal_to_stack(site, stack):
    published = stack.published(include_fallback=True)
    assert {(item.uid, item.locale): item.data for item in site.items.all()} == published
    entries = {key: data for key, data in published.items() if key[0] != ASSET}
    assert site.index.list_entries() == entries
    cached = {path: site.cdn.visit(path) for path in PATHS}
    assert cached == {path: expect_page(published, path) for path in PATHS}


class World:
    """Editors, the way of their webhooks to the site, visitors, faults and the clock."""

    def __init__(self, seed, site, stack):
        self.random = random.Random(seed)
        self.site = site
        self.stack = stack
        self.edit_count = 0
        self.under_way = []
        for service in (site.cdn, site.index):
            service.faults = [429, 503, "hang", None]
            self.random.shuffle(service.faults)

    def step(self):
        weights = {self.edit: 12, self.deliver_late: 2, self.lag: 1, self.wait: 5}
        [action] = self.random.choices(list(weights), list(weights.values()))
        # pytest shows this history if the test fails.
        print(action.__name__, action() or "")
        self.visit_every_page()

    def visit_every_page(self):
        """Whatever a purge has just removed is cached again, whether it is old or new."""
        for path in PATHS:
            self.site.cdn.visit(path)

    def edit(self):
        uid = self.random.choice([*POSTS, *POSTS, AUTHOR, ASSET])
        locale = self.random.choice(["en-us", *LOCALES])
        [verb] = self.random.choices(["publish", "unpublish", "delete"], [6, 2, 1])
        if verb == "publish":
            self.publish(uid, locale)
        else:
            getattr(self.stack, verb)(uid, locale=locale, webhook=False)
        body = self.stack.dropped.pop()
        [fate] = self.random.choices(["sent", "held back", "dropped"], [6, 1, 1])
        if fate == "sent":
            self.stack.send(body, raise_errors=False)
        elif fate == "held back":
            self.under_way.append(body)
        return verb, uid, locale, fate

    def publish(self, uid, locale):
        self.edit_count += 1
        options = {"title": f"{uid} {self.edit_count}", "locale": locale, "webhook": False}
        if uid == ASSET:
            url = f"https://images.example.com/{self.edit_count}.png"
            self.stack.publish(uid, asset=True, fields={"url": url}, **options)
        elif uid == AUTHOR:
            self.stack.publish(uid, content_type="author", fields={"url": ""}, **options)
        else:
            reference = {"uid": AUTHOR, "_content_type_uid": "author"}
            fields = {
                "url": self.random.choice(URLS),
                "author": self.random.choice([[reference], [AUTHOR], []]),
                "image": self.random.choice([{"uid": ASSET, "url": "stale"}, ASSET, None]),
            }
            self.stack.publish(uid, fields=fields, **options)

    def deliver_late(self):
        if self.under_way:
            body = self.under_way.pop(self.random.randrange(len(self.under_way)))
            self.stack.send(body, raise_errors=False)

    def lag(self):
        """Updates are postponed meanwhile, so a purge that did not wait for them would be early."""
        self.stack.lag()
        edits = [self.edit() for _ in range(3)]
        advance(20)
        self.visit_every_page()
        self.stack.catch_up(raise_errors=False)
        return edits

    def wait(self):
        seconds = self.random.choice([0.3, 3, 3, 70])
        advance(seconds)
        return seconds

    def calm_down(self):
        while self.under_way:
            self.deliver_late()
        advance(1000)
        self.visit_every_page()
        command("reconcile", "--grace=0")
        advance(4000)


@pytest.mark.heavy
@pytest.mark.parametrize("seed", SEEDS)
def test_the_table_the_cdn_and_the_index_end_equal_to_the_stack(site, seed):
    with fake_stack(concise=seed % 2 == 0) as stack:
        world = World(seed, site, stack)
        command("reconcile")
        for uid in (*POSTS, AUTHOR, ASSET):
            world.publish(uid, "en-us")
            stack.send(stack.dropped.pop(), raise_errors=False)
        for _ in range(STEPS):
            world.step()
        world.calm_down()
        assert_equal_to_stack(site, stack)
    assert set(statuses()) <= {"succeeded", "duplicate"}
    for service in (site.cdn, site.index):
        assert not any(service.faults)
        assert service.early_requests == 0


def test_the_first_load_fills_the_table_and_then_the_index(site, stack):
    stack.publish("tart", fields={"url": "/a", "image": ASSET}, webhook=False)
    stack.publish("tart", locale="fr-fr", fields={"url": "/b"}, webhook=False)
    stack.publish("soup", locale="fr-ca", fields={"url": "/c"}, webhook=False)
    stack.publish(ASSET, asset=True, webhook=False)
    for name in ("update_items", "index_items"):
        command("reconcile", f"--refill={name}")
        advance(10)
    assert_equal_to_stack(site, stack)


def test_a_page_that_moves_twice_while_its_update_waits_leaves_its_first_path(site, stack):
    stack.publish("tart", fields={"url": "/a"})
    advance(10)
    assert_equal_to_stack(site, stack)

    stack.lag()
    skipped = stack.publish("tart", fields={"url": "/b"})
    stack.publish("tart", fields={"url": "/c"})
    advance(20)
    assert len(site.cdn.accepted) == 1
    stack.catch_up()
    advance(10)
    assert fresh(skipped).get_result("content.receivers.update_items") is None
    assert_equal_to_stack(site, stack)


def test_a_page_follows_the_author_and_the_asset_that_it_refers_to(site, stack):
    def visit():
        advance(10)
        return site.cdn.visit("/fr-ca/a")

    fields = {"url": "/a", "author": [AUTHOR], "image": {"uid": ASSET, "url": "/1.png"}}
    stack.publish(ASSET, asset=True, fields={"url": "/1.png"})
    stack.publish("tart", title="Tart", fields=fields)
    assert visit() == ["Tart", "/1.png"]
    stack.publish(AUTHOR, title="Ada", content_type="author")
    assert visit() == ["Tart", "Ada", "/1.png"]
    stack.publish(ASSET, fields={"url": "/2.png"})
    assert visit() == ["Tart", "Ada", "/2.png"]
    stack.delete(ASSET)
    assert visit() == ["Tart", "Ada"]


def test_a_release_is_purged_once_and_only_its_bad_document_fails(site, stack, monkeypatch):
    # On a slow machine, a running clock would start batches while the release is being sent.
    now = timezone.now()
    monkeypatch.setattr(timezone, "now", lambda: now)
    site.cdn.faults = [429, 429, 429]
    uids = [f"entry{number:02}" for number in range(12)]
    for uid in uids:
        stack.publish(uid, title=BAD_TITLE if uid == "entry07" else uid, raise_errors=False)
    advance(60)

    purged = [tag for request in site.cdn.accepted for tag in request["tags"]]
    assert sorted(purged) == uids
    assert len(site.cdn.accepted) <= 2
    assert set(uids) - set(site.index.documents) == {"entry07"}
    assert [each.uid for each in Delivery.objects.exclude(status="succeeded")] == ["entry07"]
    assert "The title cannot be parsed." in Call.objects.get(state="failed").error_message


def test_the_manuals_test_of_the_purge_passes(site):
    exec(example("def test_a_failed_purge_is_retried"), names := {})
    names["test_a_failed_purge_is_retried"]()
