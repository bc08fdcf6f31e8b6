"""The fake stack's API refuses what Contentstack refuses, and says what it does not support."""

import json
from urllib.parse import urlencode

import pytest
from django.conf import settings

from cs_webhooks.common.fetch import fetch
from cs_webhooks.events.parsing import parse_time
from cs_webhooks.published import get_published
from cs_webhooks.remote.http import RemoteError
from cs_webhooks.remote.states import CHANGE_TYPES
from cs_webhooks.testing import advance, fake_stack

pytestmark = pytest.mark.django_db

ENTRIES = "/content_types/blog_post/entries"
PHOTO = {"uid": "photo", "filename": "tart.png", "url": "https://images.example.com/tart.png"}


def get(path, headers=None, **query):
    """Ask as a project's own client would, and return the status and the content."""
    values = settings.CS_WEBHOOKS
    credentials = {
        "api_key": values["STACK_API_KEYS"][0],
        "access_token": values["DELIVERY_TOKENS"]["production"],
    }
    url = f"{values['DELIVERY_API_URL']}/v3{path}?{urlencode(query, doseq=True)}"
    reply = fetch(url, {**credentials, **(headers or {})}, timeout=10, limit=10**7)
    return reply.status, json.loads(reply.body)


def sync(**query):
    _, content = get("/stacks/sync", **query)
    listed = {(item["type"], item["data"].get("uid")) for item in content["items"]}
    return listed, content["sync_token"]


@pytest.mark.parametrize(
    ("path", "headers", "query", "code", "words"),
    [
        (f"{ENTRIES}/a", {"branch": "mian"}, {}, 118, "mian"),
        ("/stacks/sync", {"branch": "mian"}, {"init": "true"}, 118, "mian"),
        ("/content_types/blog/entries/a", {}, {}, 118, "blog"),
        ("/content_types/blog/entries", {}, {}, 118, "blog"),
        ("/stacks/sync", {}, {"init": "true", "content_type_uid": "blog"}, 118, "blog"),
        (f"{ENTRIES}/a", {}, {"locale": "fr-fr"}, 141, "Language was not found"),
        ("/assets/a", {}, {"locale": "fr-fr"}, 141, "Language was not found"),
        ("/stacks/sync", {}, {"init": "true", "locale": "fr-fr"}, 141, "Language was not found"),
        ("/stacks/sync", {}, {"init": "true", "type": "entry_saved"}, 141, "entry_saved"),
        ("/stacks/sync", {}, {"init": "true", "start_from": "Monday"}, 141, "Monday"),
        ("/stacks/sync", {}, {}, 141, "init"),
    ],
)
def test_it_refuses_what_the_stack_does_not_have(stack, path, headers, query, code, words):
    stack.publish("a")
    status, content = get(path, headers, **query)
    assert (status, content["error_code"], "uid" in content["errors"]) == (422, code, False)
    assert words in content["error_message"]


@pytest.mark.parametrize(
    ("path", "headers", "query", "words"),
    [
        (f"{ENTRIES}/a", {}, {"include_all": "true"}, "include_all"),
        (f"{ENTRIES}/a", {"x-cs-variant-uid": "one,two"}, {}, "several variants"),
        (ENTRIES, {}, {"query": '{"title": "Tart"}'}, "title"),
        (ENTRIES, {}, {"query": "{"}, "query"),
        (ENTRIES, {}, {"asc": "title"}, "asc"),
        ("/stacks/sync", {}, {"init": "true", "limit": "5"}, "limit"),
        ("/taxonomies", {}, {}, "/v3/taxonomies"),
    ],
)
def test_it_names_what_it_does_not_support(stack, path, headers, query, words):
    stack.publish("a")
    status, content = get(path, headers, **query)
    assert status == 400
    assert "The fake stack does not support" in content["error_message"]
    assert words in content["error_message"]


def test_a_receiver_sees_the_refusal(stack):
    delivery = stack.publish("a")
    with pytest.raises(RemoteError, match="does not support the parameter include_fallbak"):
        get_published(delivery, include_fallbak=True)


def test_it_lists_entries_by_uid_and_at_most_a_hundred(stack):
    for number in range(102):
        stack.publish(f"e{number:03}", webhook=False)
    stack.publish("soup", content_type="recipe", webhook=False)
    _, chosen = get(ENTRIES, query=json.dumps({"uid": {"$in": ["e001", "soup", "absent"]}}))
    assert [entry["uid"] for entry in chosen["entries"]] == ["e001"]
    assert len(get(ENTRIES, limit=500)[1]["entries"]) == 100
    _, rest = get(ENTRIES, skip=100, include_count="true")
    assert (len(rest["entries"]), rest["count"]) == (2, 102)
    assert get(ENTRIES, query=json.dumps({"uid": "x" * 9000}))[0] == 414


def test_include_puts_the_published_entries_in_place_of_references():
    def refer(uid):
        return {"uid": uid, "_content_type_uid": "person"}

    with fake_stack(locales=["en-us", "fr-fr"]) as stack:
        stack.publish("bea", title="Bea", content_type="person")
        stack.publish("ada", title="Ada", content_type="person", fields={"boss": ["bea"]})
        fields = {"credits": {"authors": [refer("ada"), refer("draft")]}, "editor": [refer("bea")]}
        delivery = stack.publish("post", fields=fields, locale="fr-fr")
        include = ["credits.authors.boss"]
        post = get_published(delivery, include=include, include_fallback=True)
        ada, draft = post["credits"]["authors"]
        assert (ada["title"], ada["boss"][0]["title"]) == ("Ada", "Bea")
        assert (draft, post["editor"]) == (refer("draft"), [refer("bea")])
        assert get_published(delivery, include=include)["credits"] == fields["credits"]
        query = {"include": ["editor"], "only[editor][]": "title", "include_fallback": True}
        assert get_published(delivery, **query)["editor"] == [{"uid": "bea", "title": "Bea"}]


def test_sync_lists_a_file_field_as_a_uid(stack):
    author = [{"uid": "ada", "_content_type_uid": "person"}]
    fields = {"image": PHOTO, "steps": [{"photos": [PHOTO]}], "author": author}
    delivery = stack.publish("a", fields=fields)
    stack.publish("photo", asset=True)
    asset, entry = (item["data"] for item in get("/stacks/sync", init="true")[1]["items"])
    listed = (entry["image"], entry["steps"], entry["author"])
    assert listed == ("photo", [{"photos": ["photo"]}], author)
    assert asset["url"].startswith("https://")
    assert get_published(delivery)["image"] == delivery.event.subject["image"] == PHOTO


def test_syncs_filters_are_honoured_and_stay_with_the_token(stack):
    for uid in ("online", "withdrawn", "deleted"):
        stack.publish(uid)
    stack.publish("soup", content_type="recipe", locale="fr-fr")
    stack.unpublish("withdrawn")
    stack.delete("deleted")
    soup = ("entry_published", "soup")
    assert sync(init="true")[0] == {("entry_published", "online"), soup}
    assert sync(init="true", type="entry_unpublished")[0] == {("entry_unpublished", "withdrawn")}
    assert sync(init="true", locale="fr-fr")[0] == {soup}
    listed, token = sync(init="true", content_type_uid="recipe")
    assert listed == {soup}
    stack.publish("tart", content_type="recipe")
    stack.publish("news")
    stack.unpublish("soup", locale="fr-fr")
    assert sync(sync_token=token)[0] == {("entry_published", "tart")}


def test_each_publish_has_its_time_which_a_comparison_with_the_stack_ignores(stack):
    first = get_published(stack.publish("a"))
    advance(600)
    again = get_published(stack.publish("a", version=1))
    times = [parse_time(entry["publish_details"]["time"]) for entry in (first, again)]
    assert (times[1] - times[0]).total_seconds() >= 599
    assert {("a", "en-us"): first} == stack.published() == {("a", "en-us"): again}
    first["publish_details"]["locale"] = "fr-fr"
    assert {("a", "en-us"): first} != stack.published()


def test_its_methods_take_raise_errors(stack, connect):
    connect("event_received", errors=[KeyError()] * 9, retry_delays=[])
    stack.publish("late", webhook=False)
    deliveries = [
        stack.publish("a", raise_errors=False),
        stack.unpublish("a", raise_errors=False),
        stack.delete("a", raise_errors=False),
        stack.delete_content_type("blog_post", raise_errors=False),
        stack.send(stack.dropped[0], raise_errors=False),
    ]
    assert [delivery.status for delivery in deliveries] == ["failed"] * 5


def test_catching_up_takes_raise_errors(stack, connect):
    spy = connect(delay=60, errors=[KeyError()])
    stack.publish("a")
    stack.catch_up(raise_errors=False)
    assert len(spy.calls) == 1


def test_a_removed_locale_is_refused_and_its_entries_are_offline():
    with fake_stack(locales=["en-us", "de-de"]) as stack:
        stack.publish("a", locale="de-de")
        stack.publish("a")
        stack.remove_locale("de-de")
        assert get(f"{ENTRIES}/a", locale="de-de")[0] == 422
        assert set(stack.published(include_fallback=True)) == {("a", "en-us")}
        _, listing = get("/stacks/sync", init="true", type=",".join(CHANGE_TYPES))
        assert [item["data"]["locale"] for item in listing["items"]] == ["en-us"]
        with pytest.raises(ValueError, match="master"):
            stack.remove_locale("en-us")
        with pytest.raises(ValueError, match="no locale 'de-de'"):
            stack.remove_locale("de-de")


def test_the_master_can_be_deleted_without_its_translations(stack):
    stack.publish("a")
    stack.publish("a", locale="fr-fr")
    stack.delete("a", keep_translations=True)
    assert set(stack.published()) == {("a", "fr-fr")}
