"""Deleted content types, a moving alias, and the Sync API's known faults."""

from datetime import timedelta

import pytest
from django.conf import settings
from django.core.management import CommandError
from django.utils import timezone

from cs_webhooks.models import Delivery
from cs_webhooks.published import get_published
from cs_webhooks.remote.http import RemoteError
from cs_webhooks.testing import advance, build_payload, fake_stack
from tests.support.running import ago, command, fresh, work

from .syncing import arrived, item, made, page

pytestmark = pytest.mark.django_db

ABSENT = (422, {"error_code": 141, "errors": {"uid": ["is not valid."]}}, {})
NO_CONTENT_TYPE = (422, {"error_code": 118, "errors": {"content_type_uid": ["not found"]}}, {})
REFUSED_PAGE = (422, {"error_code": 141, "errors": {"pagination_token": ["is not valid."]}}, {})


@pytest.mark.parametrize("arguments", [[], ["--all", "--force"]])
@pytest.mark.parametrize("webhook", [True, False])
@pytest.mark.parametrize("pruned", [True, False])
def test_a_deleted_content_types_entries_are_withdrawn(stack, index, arguments, webhook, pruned):
    command("reconcile", "--since=1h")
    stack.publish("a", content_type="recipe")
    stack.publish("a", locale="fr-fr")
    stack.publish("b")
    if pruned:
        command("prune", "--days=0")
    stack.delete_content_type("recipe", webhook=webhook)
    assert "2 entry_unpublished" in command("reconcile", *arguments)
    assert set(index) == {("b", "en-us")}
    assert "entry_unpublished" not in command("reconcile", *arguments)


def test_a_content_type_that_is_created_again_keeps_its_new_entries(stack, index):
    stack.publish("old", content_type="recipe")
    stack.publish("kept", content_type="recipe")
    stack.delete_content_type("recipe")
    stack.publish("kept")
    command("reconcile", "--grace=0")
    assert set(index) == {("kept", "en-us")}


def test_an_unknown_content_type_is_an_error_for_a_publish(stack):
    delivery = stack.publish("a", content_type="recipe")
    stack.delete_content_type("recipe")
    with pytest.raises(RemoteError, match="HTTP 422"):
        get_published(delivery)


def test_an_unpublish_that_runs_after_its_content_type_was_deleted_gets_none(stack):
    stack.publish("a", content_type="recipe")
    delivery = stack.unpublish("a")
    stack.delete_content_type("recipe")
    assert get_published(delivery) is None


def test_a_withdrawal_gets_none_once_reconcile_has_found_the_content_types_delete(stack):
    stack.publish("a", content_type="recipe")
    delivery = stack.unpublish("a")
    stack.delete_content_type("recipe", webhook=False)
    with pytest.raises(RemoteError, match="HTTP 422"):
        get_published(delivery)
    command("reconcile", "--grace=0")
    assert get_published(delivery) is None


@pytest.mark.parametrize(
    ("answer", "expected"),
    [(NO_CONTENT_TYPE, ["unpublish a en-us"]), ((200, {"entry": {"_version": 1}}, {}), [])],
)
def test_the_api_decides_on_a_publish_that_arrived_after_the_content_type_went(
    use_api, reconcile, answer, expected
):
    arrived(600, "content_type_deleted", uid="blog_post")
    arrived(30)
    reconcile(page({**item(600, "content_type_deleted"), "data": {}}), answer)
    assert made() == expected


def test_a_publish_that_has_only_just_arrived_does_not_delay_the_withdrawal(use_api, reconcile):
    arrived(0)
    reconcile(page({**item(600, "content_type_deleted"), "data": {}}), NO_CONTENT_TYPE)
    assert "unpublish a en-us" in made()


def test_every_sync_request_names_the_environment_and_gets_past_the_cache(
    use_api, reconcile, contentstack
):
    reconcile(page(pagination_token="p"), page())
    queries = [query for _, query, _ in contentstack.requests]
    reconcile(page())
    queries += [query for _, query, _ in contentstack.requests]
    assert [query["environment"] for query in queries] == ["production"] * 3
    assert len({query["cb"] for query in queries}) == 3


def test_another_environments_token_is_refused(configure):
    with fake_stack(environments=["production", "staging"]) as stack:
        stack.publish("draft", environment="staging", webhook=False)
        staging = settings.CS_WEBHOOKS["DELIVERY_TOKENS"]["staging"]
        settings.CS_WEBHOOKS["DELIVERY_TOKENS"] = {"production": staging}
        with pytest.raises(CommandError, match="the token is for the environment 'production'"):
            command("reconcile", "--all", "--grace=0")
    assert made() == []


@pytest.mark.parametrize("refusals", [1, 3])
def test_a_refused_pagination_token_is_asked_again_first(
    use_api, reconcile, contentstack, pauses, refusals
):
    first = page(item(60), pagination_token="p")
    reconcile(first, *[REFUSED_PAGE] * refusals, page(item(60), item(50, uid="b")))
    syncs = [query for path, query, _ in contentstack.requests if path.endswith("/sync")]
    asked = [query.get("pagination_token") for query in syncs]
    assert asked == ([None, "p", "p"] if refusals == 1 else [None, "p", "p", "p", None])
    assert made() == ["publish a en-us", "publish b en-us"]


def without_details(listed):
    del listed["data"]["publish_details"]
    return listed


@pytest.mark.parametrize(
    ("logged", "answer", "expected"),
    [
        (False, ABSENT, []),
        (False, NO_CONTENT_TYPE, []),
        (True, ABSENT, ["unpublish a en-us"]),
        (False, (200, {"entry": {"uid": "a", "_version": 3}}, {}), ["publish a en-us"]),
    ],
)
def test_the_api_decides_on_a_publish_without_details(use_api, reconcile, logged, answer, expected):
    if logged:
        arrived(600)
    reconcile(page(without_details(item(60, version=5))), answer)
    assert made() == expected
    assert {row.event.version for row in Delivery.objects.filter(origin="sync")} <= {None, 3}


def test_a_publish_without_details_waits_while_the_api_gives_no_answer(use_api, reconcile):
    listed = page(without_details(item(60)))
    assert "0 stored to run, 0 already held, 0 superseded, 1 waiting" in reconcile(listed)


def test_a_publish_without_details_does_not_hide_the_unpublish_before_it(use_api, reconcile):
    reconcile(page(item(70, "entry_unpublished"), without_details(item(60))), ABSENT)
    assert made() == ["unpublish a en-us"]


def test_a_lost_first_translation_is_not_taken_for_the_untranslated_publish(use_api, reconcile):
    untranslated = {"uid": "a", "locale": "fr-fr", "fields": {"locale": "en-us"}}
    arrived(60.5, build_payload("entry_published", **untranslated))
    translation = item(60, locale="fr-fr")
    translation["data"]["locale"] = "fr-fr"
    reconcile(page(translation))
    assert made() == ["publish a fr-fr"]


def diverge(stack, branch, webhook):
    """Both branches get to version 2 of `same`, with other content and the same title."""
    place = {"branch": branch, "webhook": webhook}
    stack.publish("same", fields={"body": branch}, **place)
    stack.publish(f"only-{branch}", **place)
    if branch == "redesign":
        stack.unpublish("dropped", **place)
        stack.delete("deleted", **place)
        stack.publish("ahead", title="Version 2", **place)
        stack.publish("new-type", content_type="banner", **place)


@pytest.mark.parametrize("concise", [False, True])
@pytest.mark.parametrize("pruned", [False, True])
@pytest.mark.parametrize("webhooks", ["none", "before the move", "after the move"])
@pytest.mark.slow
def test_all_follows_an_alias_there_and_back(connect_index, concise, pruned, webhooks):
    def compare_all():
        if pruned:
            command("prune", "--days=0")
        command("reconcile", "--all", "--force", "--grace=0")
        assert index == stack.published()
        assert "0 stored" in command("reconcile", "--all", "--grace=0")

    index = connect_index(branch="live")
    with fake_stack(alias="live", concise=concise) as stack:
        for uid in ("same", "dropped", "deleted", "ahead", "untouched"):
            stack.publish(uid, webhook=webhooks != "none")
        stack.create_branch("redesign")
        diverge(stack, "main", webhooks != "none")
        if webhooks == "none":
            compare_all()
        if webhooks != "after the move":
            diverge(stack, "redesign", webhooks != "none")
        stack.move_alias("redesign")
        if webhooks == "after the move":
            diverge(stack, "redesign", True)
        else:
            compare_all()
        for branch in ("main", "redesign", "main"):
            stack.move_alias(branch)
            compare_all()


@pytest.mark.parametrize("concise", [False, True])
def test_all_stores_nothing_under_an_alias_that_has_not_moved(concise):
    with fake_stack(alias="live", concise=concise) as stack:
        stack.publish("a", title="Tart")
        assert "0 stored to run, 1 already held" in command("reconcile", "--all", "--grace=0")


def test_a_moved_alias_does_not_bring_back_what_was_erased():
    with fake_stack(alias="live", concise=True) as stack:
        stack.publish("secret")
        stack.create_branch("redesign")
        command("erase", "secret", "--no-input")
        stack.move_alias("redesign")
        command("reconcile", "--all", "--grace=0")
    assert made() == []


def test_a_change_is_stored_although_its_webhook_came_before_the_alias_moved(connect_index):
    index = connect_index(branch="live")
    with fake_stack(alias="live") as stack:
        stack.create_branch("redesign")
        unaliased = stack.publish("a", branch="redesign")
        stack.move_alias("redesign")
        stack.publish("b")
        command("reconcile", "--since=1h", "--grace=0")
        work()
        assert (fresh(unaliased).status, index) == ("unhandled", stack.published())


def test_a_late_publish_does_not_keep_a_deleted_content_types_entry_online(stack, connect_index):
    # Reconcile learns from this webhook how the stack names its branch.
    stack.publish("photo", asset=True)
    index = connect_index(latest_only=True)
    stack.publish("a", content_type="recipe", webhook=False)
    command("reconcile", "--since=1h", "--grace=0")
    advance(3600)
    stack.delete_content_type("recipe", webhook=False)
    advance(3600)
    # While the withdrawal is parked, the late webhook supersedes it, and then gets error 118.
    command("pause", "update_index")
    command("reconcile")
    stack.send(stack.dropped[0])
    command("resume", "update_index")
    advance(3600)
    assert set(index) == {("a", "en-us")}
    command("reconcile")
    advance(60)
    assert index == {}
    assert "0 stored" in command("reconcile")


@pytest.mark.parametrize("arguments", [[], ["--all", "--force"]])
def test_a_delivery_that_is_dated_tomorrow_hides_no_lost_change(stack, index, arguments):
    command("reconcile", "--since=1h")
    stack.publish("a"), stack.publish("b")
    Delivery.objects.update(received_at=ago(days=-1))
    advance(3600)
    stack.unpublish("a", webhook=False)
    advance(3600)
    command("reconcile", *arguments)
    assert set(index) == {("b", "en-us")}
    assert "entry_" not in command("reconcile", *arguments)
    stack.publish("a", webhook=False)
    advance(3600)
    command("reconcile", *arguments)
    assert set(index) == {("a", "en-us"), ("b", "en-us")}


def test_a_clock_that_is_behind_changes_no_delivery(stack, monkeypatch):
    row = stack.publish("a")
    monkeypatch.setattr(timezone, "now", lambda: row.received_at - timedelta(days=1))
    command("reconcile")
    assert fresh(row).received_at == row.received_at
