"""Reconcile and a refill give an entry the shape that it has in a webhook, at a steady pace."""

from io import StringIO

import pytest

from cs_webhooks.remote import http
from cs_webhooks.testing import fake_stack
from tests.support.running import command

from .syncing import arrived, item, made, page

pytestmark = pytest.mark.django_db

PHOTO = {"uid": "photo", "filename": "tart.png", "url": "https://images.example.com/tart.png"}
NO_LANGUAGE = (422, {"error_code": 141, "error_message": "Language was not found."}, {})
each_command = pytest.mark.parametrize("flags", ["--since=1d --grace=0", "--refill=index"])


@pytest.fixture
def urls(monkeypatch):
    """The URL of each request that is made."""
    urls = []

    def fetch(url, *arguments, real=http.fetch, **options):
        urls.append(url)
        return real(url, *arguments, **options)

    monkeypatch.setattr(http, "fetch", fetch)
    return urls


def with_image(listed):
    listed["data"]["image"] = "photo"
    return listed


def entries(*listed, **changes):
    return 200, {"entries": [{**each["data"], "image": PHOTO, **changes} for each in listed]}, {}


@each_command
def test_a_file_field_is_an_object_and_entries_are_fetched_by_the_hundred(
    stack, connect, urls, flags
):
    for number in range(230):
        place = {"content_type": "recipe"} if number % 2 else {"locale": "fr-fr"}
        stack.publish(f"e{number:03}", fields={"image": PHOTO}, webhook=False, **place)
    stack.publish("photo", asset=True, webhook=False)
    spy = connect(dispatch_uid="index")
    command("reconcile", "--dry-run", *flags.split())
    assert all("/sync?" in url for url in urls)
    command("reconcile", *flags.split())
    assert [subject["image"] for subject in spy.seen("subject")] == [PHOTO] * 230
    assert len([url for url in urls if "/sync?" not in url]) == 4


def test_long_uids_do_not_make_a_url_too_long(stack, connect):
    for number in range(40):
        stack.publish(f"{number}{'é' * 60}", fields={"image": PHOTO}, webhook=False)
    spy = connect(dispatch_uid="index")
    command("reconcile", "--refill=index")
    assert [subject["image"] for subject in spy.seen("subject")] == [PHOTO] * 40


def test_a_refill_does_not_fetch_what_its_receiver_filters_out(stack, connect, urls):
    stack.publish("tart", content_type="recipe")
    stack.publish("news")
    connect(dispatch_uid="index", content_type="recipe")
    command("reconcile", "--refill=index")
    assert ["/recipe/" in url for url in urls if "/sync?" not in url] == [True]


@each_command
@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (entries(item(60), _version=2), "another version"),
        (entries(item(60), locale="fr-fr"), "another version"),
        (entries(), "does not have"),
        ((200, {"entries": [7]}, {}), "does not have"),
        ((422, {"error_code": 118}, {}), "HTTP 422"),
        (NO_LANGUAGE, "no locale 'en-us'"),
    ],
)
def test_the_listed_item_is_stored_if_the_api_does_not_have_that_version(
    use_api, reconcile, connect, flags, answer, cause
):
    spy, notes = connect(dispatch_uid="index"), StringIO()
    output = reconcile(*flags.split(), page(with_image(item(60))), answer, stderr=notes)
    assert [(each["image"], each["_version"]) for each in spy.seen("subject")] == [("photo", 1)]
    assert "1 with file fields as uids" in output
    assert cause in notes.getvalue()


def test_an_api_that_keeps_failing_is_not_asked_for_every_content_type(
    use_api, reconcile, contentstack
):
    listed = [{**item(60, uid=f"e{n}"), "content_type_uid": f"type{n}"} for n in range(8)]
    assert "8 with file fields as uids" in reconcile(page(*listed))
    assert (len(made()), len(contentstack.requests)) == (8, 1 + 3)


def test_a_fetched_entry_is_not_taken_for_another_branchs():
    with fake_stack(alias="live") as stack:
        stack.publish("a", fields={"image": PHOTO}, webhook=False)
        assert "1 stored" in command("reconcile", "--all", "--grace=0")
        assert "0 stored" in command("reconcile", "--all", "--grace=0")


def test_a_publish_in_a_removed_language_does_not_wait_for_ever(use_api, reconcile):
    arrived(30, locale="it-it")
    reconcile(page(item(60, "entry_unpublished", locale="it-it")), NO_LANGUAGE)
    assert made() == ["unpublish a it-it"]


@each_command
def test_it_makes_at_most_ten_requests_in_any_second(stack, connect, urls, monkeypatch, flags):
    # The clock moves only while the command sleeps, so each pause shows when a request left.
    pauses = {}
    monkeypatch.setattr(http, "sleep", lambda seconds: pauses.update({len(urls): seconds}))
    monkeypatch.setattr(http, "monotonic", lambda: sum(pauses.values()), raising=False)
    for number in range(24):
        stack.publish(f"e{number}", content_type=f"type{number}", webhook=False)
    connect(dispatch_uid="index")
    command("reconcile", *flags.split())
    assert (len(urls), pauses) == (25, {10: 1, 20: 1})


def test_a_refill_leaves_out_what_is_erased_while_it_fetches(stack, connect, monkeypatch):
    def erase_and_fetch(url, *arguments, real=http.fetch, **options):
        if "/entries?" in url:
            command("erase", "secret", "--no-input")
        return real(url, *arguments, **options)

    stack.publish("secret")
    connect(dispatch_uid="index")
    monkeypatch.setattr(http, "fetch", erase_and_fetch)
    assert "0 stored to run, 1 left out because erased" in command("reconcile", "--refill=index")
    assert made() == []
