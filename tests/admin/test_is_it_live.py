"""The table of an entry's environments says only what the log knows, and can ask Contentstack."""

import socket

import pytest

from cs_webhooks.models import Delivery
from cs_webhooks.operations.answers import live
from cs_webhooks.signals import entry_published
from cs_webhooks.testing import build_payload, fake_stack
from cs_webhooks.testing.factories import DeliveryFactory
from tests.support.running import ago, command
from tests.support.sending import STACK, send

from .pages import LOG, buttons, details, press, text

pytestmark = pytest.mark.django_db

CHECK = "Check with Contentstack"
LOCALES = {"en-us": None, "fr-fr": "en-us", "fr-ca": "fr-fr"}


def publish(uid, url, **options):
    return send(uid=uid, title=uid.title(), concise=False, fields={"url": url}, **options)


def answer(client, term):
    page = text(client.get(LOG, {"q": term}))
    assert "Latest in each environment and locale" in page
    return page.partition("Latest in each environment and locale")[2].partition(" Action: ")[0]


def test_a_page_that_has_moved_says_where_it_is_in_each_environment(admin):
    publish("plans", "/pricing")
    publish("plans", "/plans", version=2)
    publish("plans", "/offers", version=3, environment="staging")
    shown = answer(admin, "/pricing")
    assert "In production, the page has moved from /pricing to /plans." in shown
    assert "In staging, the page is at /offers, not at /pricing." in shown
    shown = answer(admin, "/offers")
    assert "In production, the page is at /plans, not at /offers." in shown
    assert "In staging, the page" not in shown
    assert "Path: /offers" in shown


def test_the_path_of_one_locale_is_not_said_of_the_whole_environment(admin):
    publish("a", "/contact"), publish("a", "/contactez", locale="fr-fr")
    assert "In production (fr-fr), the page is at /contactez, not at" in answer(admin, "/contact")


def test_a_concise_publish_does_not_vouch_for_the_path(admin):
    publish("a", "/soup"), send(uid="a", version=2)
    assert "does not give the page's path" in answer(admin, "/soup")


def test_of_two_entries_at_one_address_the_current_one_comes_first(admin):
    publish("old", "/contact"), publish("new", "/contact")
    send("entry_unpublished", uid="old")
    shown = answer(admin, "/contact")
    assert shown.index("“New”") < shown.index("was published") < shown.index("was unpublished")


def test_each_branch_has_its_answer_and_the_sites_comes_first(admin):
    publish("a", "/contact")
    send("entry_updated", uid="a", branch="redesign", version=2)
    for term in ("/contact", "a"):
        on_main, _, on_redesign = answer(admin, term).partition("in the branch redesign")
        assert "Version 1 was published" in on_main
        assert on_redesign.startswith(" The log has no publish of it.")


def test_the_branches_that_the_sites_alias_has_named_share_one_answer(admin):
    with fake_stack(alias="live") as stack:
        stack.publish("a"), stack.create_branch("next"), stack.move_alias("next")
        stack.unpublish("a")
        shown = answer(admin, "a")
    assert (shown.count("in the branch"), "was unpublished" in shown) == (1, True)
    assert "sent locally, and not by Contentstack" in shown


def test_a_delete_without_master_locale_leaves_the_other_locales_in_doubt(admin, configure):
    send(uid="a"), send(uid="a", locale="fr-fr")
    send("entry_deleted", uid="a")
    shown = answer(admin, "a")
    assert "fr-fr This may have been deleted. The en-us version was deleted later" in shown
    assert "because MASTER_LOCALE is not set" in shown
    configure(MASTER_LOCALE="en-us")
    shown = answer(admin, "a")
    assert (shown.count("The entry was deleted."), "may have been" in shown) == (2, False)


def test_a_translation_may_have_outlived_its_master(admin, configure):
    configure(MASTER_LOCALE="en-us")
    send(uid="a"), send(uid="a", locale="de-de"), send(uid="a", locale="fr-fr")
    send("entry_unpublished", uid="a", locale="de-de"), send("entry_deleted", uid="a")
    others, _, on_french = answer(admin, "a").partition("production fr-fr")
    assert ("may still be online" in others, "may still be online" in on_french) == (False, True)


def test_a_clock_that_was_ahead_does_not_keep_an_event_the_latest(admin):
    send(uid="a")
    Delivery.objects.update(received_at=ago(days=-1))
    send("entry_unpublished", uid="a")
    assert "en-us Version 1 was unpublished" in answer(admin, "a")


def test_a_publish_after_a_delete_is_in_no_doubt(admin):
    send("entry_deleted", uid="a"), send(uid="a", locale="fr-fr")
    assert "may have been deleted" not in answer(admin, "a")


def test_deleting_the_content_type_or_the_branch_deletes_the_entry(admin):
    send(uid="a"), send(uid="b", content_type="other"), send(uid="c", branch="next")
    send("content_type_deleted"), send("branch_deleted", uid="next")
    assert "en-us The content type was deleted." in answer(admin, "a")
    assert "en-us Version 1 was published" in answer(admin, "b")
    assert "en-us The branch was deleted." in answer(admin, "c")
    send(uid="a", version=2)
    assert "en-us Version 2 was published" in answer(admin, "a")


def test_a_lower_version_after_a_higher_one_puts_the_order_in_doubt(admin):
    higher = send(uid="a", version=7)
    send(uid="a", version=5), send(uid="a", version=6)
    shown = answer(admin, "a")
    assert "The order is in doubt: version 6 arrived after version 7." in shown
    assert f"its webhook was late. #{higher.pk}" in shown
    send(uid="a", version=8)
    assert "in doubt" not in answer(admin, "a")


def test_a_first_translation_is_in_no_doubt_and_a_borrowed_text_is_named(admin):
    send(uid="a", locale="fr-fr", version=7, fields={"locale": "en-us"})
    assert "no text of its own, and falls back on that of en-us" in answer(admin, "a")
    send(uid="a", locale="fr-fr", version=1)
    shown = answer(admin, "a")
    assert ("in doubt" in shown, "no text of its own" in shown) == (False, False)


def test_the_locales_that_only_fall_back_are_named(admin, configure):
    send(uid="a")
    assert "LOCALES is not set" in answer(admin, "a")
    configure(LOCALES=LOCALES)
    assert "The log has nothing live in fr-fr, fr-ca." in answer(admin, "a")
    send(uid="a", locale="fr-fr")
    on_english, _, on_french = answer(admin, "a").partition("production fr-fr")
    assert ("nothing live" in on_english, "nothing live in fr-ca." in on_french) == (False, True)


@pytest.mark.parametrize("has_tombstones", [False, True])
def test_pruning_is_named_as_a_gap(admin, configure, has_tombstones):
    if has_tombstones:
        configure(DELIVERY_TOKENS={"production": "a-token"}, STACK_API_KEYS=[STACK])
    old = build_payload("entry_published", uid="a", version=3)
    DeliveryFactory(payload=old, received_at=ago(days=200))
    send(uid="a", environment="staging", version=4)
    assert "pruned" not in answer(admin, "a")
    command("prune")
    shown = answer(admin, "a")
    assert "Old deliveries are pruned, most recently just now" in shown
    remembered = "Version 3 was published to production. pruned or erased from the log"
    assert (remembered in shown, "Not known" in shown) == (has_tombstones, has_tombstones)
    assert "Old deliveries are pruned" in text(admin.get(LOG, {"q": "/gone"}))


def test_a_receiver_that_was_added_later_is_named(admin, connect):
    connect(dispatch_uid="shop.index")
    row = send(uid="a")
    connect(dispatch_uid="shop.purge"), connect(dispatch_uid="shop.other", uid="b")
    page = details(admin, row)
    assert page.context["outcome_text"].endswith("it. purge matches it now, and has not had it.")
    assert "Every matching receiver has" not in text(page)
    assert "No purge Not called" in answer(admin, "a")


def test_a_renamed_receiver_has_handled_what_its_previous_name_has(admin, connect):
    connect(dispatch_uid="shop.index")
    row = send(uid="a")
    entry_published.disconnect(dispatch_uid="shop.index")
    connect(dispatch_uid="search.update", previous_names=["shop.index"])
    assert "Every matching receiver has handled it" in text(details(admin, row))
    assert "Yes Succeeded" in answer(admin, "a")


def test_a_delivery_whose_burst_has_not_run_is_not_yet_handled(admin, connect):
    connect("burst_settled", dispatch_uid="shop.build")
    send(uid="a")
    assert "Not yet build Joined a burst" in answer(admin, "a")


def test_a_check_shows_what_is_live_beside_what_the_log_has(admin):
    with fake_stack(environments=["production", "staging"], locales=LOCALES) as stack:
        row = stack.publish("a", fields={"url": "/soup"})
        assert "Contentstack agrees with the log." in text(press(admin, details(admin, row), CHECK))
        stack.publish("a", webhook=False)
        stack.publish("a", environment="staging", webhook=False)
        page = text(press(admin, admin.get(LOG, {"q": "/soup"}), CHECK))
    assert "Contentstack differs from the log in 2 places." in page
    assert "production en-us Published, at version 2. Differs Path: /soup Version 1 was" in page
    assert "staging en-us Published, at version 3. Differs Path: /soup Nothing." in page
    assert "production fr-fr Not published. If your site asks for fallbacks, it gets en-us" in page


def test_a_check_asks_about_the_entrys_own_branch(admin):
    with fake_stack() as stack:
        stack.publish("a"), stack.create_branch("next")
        row = stack.publish("a", branch="next")
        assert "Published, at version 2." in text(press(admin, details(admin, row), CHECK))


def test_a_check_finds_nothing_live_in_a_deleted_content_type(admin):
    with fake_stack() as stack:
        row = stack.publish("a", content_type="product")
        stack.delete_content_type("product", webhook=False)
        # A wrong branch or token gets the same answer.
        assert "No answer." in text(press(admin, details(admin, row), CHECK))
        stack.send(stack.dropped[0])
        page = text(press(admin, details(admin, row), CHECK))
    assert "Contentstack agrees with the log." in page


def test_a_check_finds_nothing_live_in_a_removed_locale(admin):
    with fake_stack() as stack:
        row = stack.publish("a", locale="de-de")
        stack.remove_locale("de-de")
        page = text(press(admin, details(admin, row), CHECK))
    assert "de-de Not published. Differs The stack has no locale 'de-de'" in page


@pytest.fixture
def silent_api(configure):
    """A Delivery API that takes connections, and never answers."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        configure(
            DELIVERY_API_URL=f"http://127.0.0.1:{server.getsockname()[1]}",
            DELIVERY_TOKENS={"production": "a-token", "staging": "another-token"},
            STACK_API_KEYS=[STACK, "blt2"],
        )
        yield server


def test_opening_a_page_never_asks(admin, silent_api):
    row = send()
    assert CHECK in buttons(details(admin, row))
    assert CHECK in buttons(admin.get(LOG, {"uid": row.uid}))
    after_signing_in = admin.get(f"{LOG}{row.pk}/check/", HTTP_ACCEPT="text/html", follow=True)
    assert "click the button again" in text(after_signing_in)
    with pytest.raises(BlockingIOError):
        silent_api.accept()


def test_a_check_ends_at_its_time_limit_and_says_what_it_did_not_learn(
    admin, silent_api, monkeypatch
):
    monkeypatch.setattr(live, "TIME_LIMIT_SECONDS", 0.2)
    row = send()
    send(environment="test")
    page = text(press(admin, details(admin, row), CHECK))
    assert "There is no answer for 3 places." in page
    assert "production en-us No answer." in page
    assert "staging en-us Not asked, because the time limit" in page
    assert "test en-us Not asked, because DELIVERY_TOKENS has no token" in page
    assert ("agrees" in page, "a-token" in page) == (False, False)


def test_no_check_is_offered_without_a_token_for_the_entrys_stack(admin, silent_api, configure):
    of_another_stack = send(api_key="blt2")
    assert CHECK not in buttons(details(admin, of_another_stack))
    page = admin.post(f"{LOG}{of_another_stack.pk}/check/", follow=True)
    assert "Contentstack was not asked" in text(page)
    configure()
    assert CHECK not in buttons(details(admin, send(uid="b")))


def test_a_check_of_a_delivery_that_is_gone_says_so(admin, silent_api):
    page = details(admin, send())
    Delivery.objects.all().delete()
    assert "is no longer in the log" in text(press(admin, page, CHECK))


def test_a_check_needs_the_permission_to_view(client, member, silent_api):
    client.force_login(member("view_auditrecord"))
    send()
    assert client.post(f"{LOG}{Delivery.objects.get().pk}/check/").status_code == 403
