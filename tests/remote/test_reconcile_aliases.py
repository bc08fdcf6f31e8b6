"""Moves of an alias that leave few signs in the log."""

from dataclasses import replace

import pytest
from django.core.management import CommandError

from cs_webhooks.models import Delivery
from cs_webhooks.remote.content_marks import ContentMark
from cs_webhooks.remote.states import state_of
from cs_webhooks.remote.tombstones import remember_states
from cs_webhooks.testing import advance, fake_stack
from tests.support.running import command

pytestmark = pytest.mark.django_db


@pytest.fixture
def index(connect_index):
    return connect_index(branch="live")


@pytest.fixture
def stack():
    with fake_stack(alias="live", concise=True) as stack:
        stack.create_branch("redesign")
        yield stack


def compare_all(*flags):
    return command("reconcile", "--all", "--grace=0", *flags)


def prune_without_aliases():
    """Prune as 1.1.0 did: each tombstone is on its branch's own resource, and has no mark."""
    states = [
        replace(
            state_of(row), resource=row.resource, mark=ContentMark(), is_of_another_branch=False
        )
        for row in Delivery.objects.all()
    ]
    remember_states(states)
    Delivery.objects.all().delete()


@pytest.mark.parametrize("pruned", [False, True])
def test_another_title_shows_the_move(index, stack, pruned):
    stack.publish("a", title="New", branch="redesign")
    stack.publish("a", title="Old")
    if pruned:
        command("prune", "--days=0")
    stack.move_alias("redesign")
    compare_all()
    assert index == stack.published()
    assert "0 stored" in compare_all()


def test_the_flag_stands_in_for_a_sign_of_the_move(index, stack):
    stack.publish("a", fields={"body": "new"}, branch="redesign")
    stack.publish("a", fields={"body": "old"})
    for branch in ("redesign", "main"):
        stack.move_alias(branch)
        compare_all("--alias-moved")
        assert index == stack.published()
        assert "0 stored" in compare_all("--alias-moved")


def test_what_was_pruned_without_a_record_of_the_alias_follows_the_move(index, stack):
    for uid in ("both", "withdrawn", "only-old"):
        stack.publish(uid, fields={"body": "old"})
    for uid in ("both", "withdrawn"):
        stack.publish(uid, fields={"body": "new"}, branch="redesign")
    stack.unpublish("withdrawn", branch="redesign")
    prune_without_aliases()
    stack.move_alias("redesign")
    stack.publish("later")
    compare_all("--alias-moved")
    assert index == stack.published()
    assert "0 stored" in compare_all("--alias-moved")


def test_another_branchs_pruned_entries_are_not_withdrawn_without_a_move(index, stack):
    stack.publish("draft", branch="redesign")
    prune_without_aliases()
    stack.publish("a")
    assert "0 stored" in compare_all()


@pytest.mark.parametrize("verb", ["unpublish", "delete"])
def test_what_only_a_refill_has_seen_goes_if_the_new_branch_once_had_it(index, stack, verb):
    stack.publish("a", branch="redesign", webhook=False)
    getattr(stack, verb)("a", branch="redesign", webhook=False)
    advance(3600)
    stack.publish("a", webhook=False)
    command("reconcile", "--refill=update_index")
    stack.move_alias("redesign")
    compare_all("--force")
    assert index == {}
    assert "0 stored" in compare_all()


@pytest.mark.parametrize("flags", [[], ["--refill=update_index"]])
def test_the_flag_needs_all(index, stack, flags):
    with pytest.raises(CommandError, match="--alias-moved is for --all"):
        command("reconcile", "--alias-moved", *flags)
