"""Deleting the master entry may or may not take its translations offline."""

import pytest
from django.core.management import CommandError

from cs_webhooks.testing import advance
from tests.support.running import command

from .syncing import arrived, item, made, page

pytestmark = pytest.mark.django_db

FRENCH = ("a", "fr-fr")


@pytest.fixture
def connect_mirror(connect):
    """Connect a receiver that trusts each event, and keeps the uids and locales that are online."""

    def connect_mirror():
        online = set()

        def mirror(event, **kwargs):
            if event.type == "entry_published":
                online.add((event.uid, event.locale))
            elif event.type == "entry_deleted":
                online.clear()
            else:
                online.discard((event.uid, event.locale))

        connect("entry_published entry_unpublished entry_deleted", mirror, dispatch_uid="mirror")
        return online

    return connect_mirror


def translate(stack):
    for locale in ("en-us", "fr-fr", "de-de"):
        stack.publish("a", locale=locale)
    stack.unpublish("a", locale="de-de")
    advance(3600)


def compare_all():
    return command("reconcile", "--all", "--force", "--grace=0")


@pytest.mark.parametrize("pruned", [False, True])
@pytest.mark.parametrize("webhook", [False, True])
@pytest.mark.parametrize("kept", [False, True])
def test_all_restores_a_translation_that_stayed_online(
    stack, connect_mirror, kept, webhook, pruned
):
    online = connect_mirror()
    translate(stack)
    stack.delete("a", keep_translations=kept, webhook=webhook)
    advance(3600)
    if pruned:
        command("prune", "--days=0")
    compare_all()
    assert online == ({FRENCH} if kept else set())
    assert "0 stored" in compare_all()


@pytest.mark.parametrize("webhook", [False, True])
@pytest.mark.parametrize(
    ("kept", "words"), [(True, "1 stored to run"), (False, "0 stored to run, 1 no longer online")]
)
def test_a_refill_has_a_translation_that_stayed_online(stack, connect_mirror, kept, words, webhook):
    translate(stack)
    stack.delete("a", keep_translations=kept, webhook=webhook)
    advance(3600)
    online = connect_mirror()
    assert words in command("reconcile", "--refill=mirror")
    assert online == ({FRENCH} if kept else set())


def test_an_ordinary_run_does_not_withdraw_the_restored_translation(stack, connect_mirror):
    online = connect_mirror()
    translate(stack)
    command("reconcile", "--grace=0")
    stack.delete("a", keep_translations=True)
    advance(3600)
    compare_all()
    advance(3600)
    command("reconcile", "--grace=0")
    assert online == {FRENCH}


def test_a_lagging_cdn_does_not_bring_a_deleted_translation_back(stack, connect_mirror):
    online = connect_mirror()
    translate(stack)
    stack.lag()
    stack.delete("a", webhook=False)
    assert "1 changed meanwhile" in command("reconcile", "--refill=mirror")
    assert "0 waiting" not in compare_all()
    stack.catch_up()
    compare_all()
    assert online == set()
    assert "publish a fr-fr" not in made()


def test_an_erased_translation_is_not_restored(stack, connect_mirror):
    connect_mirror()
    translate(stack)
    command("erase", "a", "--no-input")
    advance(60)
    stack.delete("a", keep_translations=True)
    advance(3600)
    compare_all()
    assert "1 left out because erased" in command("reconcile", "--refill=mirror")
    assert "publish a fr-fr" not in made()


def test_a_translation_that_the_api_does_not_answer_about_is_reported(use_api, reconcile, connect):
    connect(dispatch_uid="index")
    arrived(60, "entry_deleted")
    listed = page(item(60, "entry_deleted"), item(120, locale="fr-fr"))
    assert "0 waiting" not in reconcile("--all", listed)
    with pytest.raises(CommandError, match="Could not ask about a"):
        reconcile("--refill=index", listed)
