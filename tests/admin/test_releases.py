"""What the log says to "did the release go through?"."""

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from cs_webhooks.models import Delivery
from cs_webhooks.operations.erase import erase
from cs_webhooks.operations.records import Actor
from cs_webhooks.testing import build_payload
from cs_webhooks.testing.factories import DeliveryFactory
from tests.support.running import ago, command

from .pages import LOG, act, details, link, listed, text

pytestmark = pytest.mark.django_db

RELEASE = "blt0release1"
FILTERED = f"{LOG}?release_uid={RELEASE}"


def item(uid, **values):
    defaults = {"title": f"Page {uid}", "content_type_uid": "page", "locale": "en-us"}
    return {"uid": uid, "version": 1, "action": "publish", **defaults, **values}


def deploy(items, event_type="release_deployed", received_at=None, **options):
    fields = {} if items is None else {"items": items}
    payload = build_payload(event_type, uid=RELEASE, fields=fields, **options)
    return DeliveryFactory(payload=payload, received_at=received_at or ago())


def deliver_item(uid, **values):
    return DeliveryFactory(uid=uid, release_uid=RELEASE, **values)


def event(uid, hours_ago=0, event_type="entry_published", release_uid=RELEASE, **options):
    payload = build_payload(event_type, uid=uid, release_uid=release_uid, **options)
    return DeliveryFactory(payload=payload, received_at=ago(hours=hours_ago))


def both_pages(client, deployment):
    return details(client, deployment), client.get(FILTERED)


def test_a_release_shows_its_name_and_a_tally_whose_counts_link_to_their_rows(admin):
    deliver_item("a"), deliver_item("b"), DeliveryFactory(status="failed")
    failed = deliver_item("c", status="failed")
    for page in both_pages(admin, deploy([item(uid) for uid in "abc"])):
        assert "Release “Spring launch” Deliveries of its items: 2 Succeeded 1 Failed" in text(page)
        assert "The release names 3 items, and each has a delivery." in text(page)
    tally_link = link(details(admin, Delivery.objects.latest("pk")), "1 Failed")
    assert listed(admin, tally_link.removeprefix(LOG)) == [failed]


def test_the_items_without_a_delivery_are_listed_with_what_to_do(admin):
    deliver_item("a"), deliver_item("b", event_type="entry_publish_started")
    for page in both_pages(admin, deploy([item("a"), item("b"), item("c", title="<b>Soup</b>")])):
        words = text(page)
        assert "The release names 3 items. 2 have no delivery. 1 has a delivery." in words
        assert "Page b b page en-us publish version 1 No delivery <b>Soup</b> c page" in words
        assert "Page a a page" not in words
        assert "cs_webhooks_backfill" in words
        assert "wait that long first" in words
        assert b"<b>Soup" not in page.content


def test_an_item_that_failed_in_contentstack_is_counted_apart(admin):
    deliver_item("a", event_type="entry_publish_failed", status="unhandled")
    page = text(details(admin, deploy([item("a")])))
    assert "Contentstack reported as failed: 1 entry publish failed" in page


def test_an_entry_that_is_named_in_two_locales_needs_a_delivery_in_each(admin):
    deliver_item("a", locale="fr")
    page = text(details(admin, deploy([item("a"), item("a", locale="fr")])))
    assert "2 items. 1 has no delivery." in page
    assert "Page a a page en-us" in page


def test_an_item_that_is_named_twice_counts_once(admin):
    deliver_item("a")
    for page in both_pages(admin, deploy([item(uid) for uid in "aabbb"])):
        assert "2 items. 1 has no delivery." in text(page)
        assert text(page).count("Page b b page") == 1


def test_each_environment_is_checked_on_its_own(admin):
    deliver_item("a", environment="staging"), deliver_item("b", environment="staging")
    staging = deploy([item("a"), item("b")], environment="staging")
    deliver_item("a")
    production = deploy([item("a"), item("b")])
    assert "each has a delivery" in text(details(admin, staging))
    expected = "its items: 1 Succeeded The release names 2 items. 1 has no delivery."
    assert expected in text(details(admin, production))


def test_the_deliveries_of_an_earlier_deployment_do_not_count_for_a_later_one(admin):
    deliver_item("a", received_at=ago(hours=3)), deliver_item("b", received_at=ago(hours=3))
    deploy([item("a"), item("b")], received_at=ago(hours=2))
    deliver_item("a")
    page = details(admin, deploy([item("a"), item("b", version=2)]))
    assert "in this deployment: 1 Succeeded The release names 2 items. 1 has no" in text(page)
    assert len(listed(admin, link(page, "1 Succeeded").removeprefix(LOG))) == 1


def test_a_missing_item_that_has_been_published_since_needs_nothing(admin):
    deployment = deploy([item("a")], received_at=ago(hours=1))
    DeliveryFactory(uid="a", environment="staging")
    assert "cs_webhooks_backfill" in text(details(admin, deployment))
    later = DeliveryFactory(uid="a")
    page = text(details(admin, deployment))
    assert "1 has had another delivery that makes up for its own." in page
    assert "nothing needs doing" in page
    assert f"Done since Version 1 was published to production. #{later.pk}" in page


def test_a_concise_payload_says_that_it_names_no_items(admin):
    deliver_item("a")
    for page in both_pages(admin, deploy(None, concise=True)):
        assert "The release's payload names no items" in text(page)
        assert "turn off Concise Payload" in text(page)


def test_without_the_releases_own_delivery_the_name_comes_from_an_item(admin):
    deliver_item("a")
    for url in (FILTERED, f"{LOG}?q={RELEASE}"):
        page = text(admin.get(url))
        assert "Release “Spring launch”" in page
        assert "The log has no delivery of the release itself" in page


def test_a_failed_deployment_says_so(admin):
    for page in both_pages(admin, deploy([item("a")], "release_deploy_failed")):
        assert "Contentstack failed to deploy the release “Spring launch”" in text(page)


@pytest.mark.parametrize(
    "items",
    [
        "none",
        [None, 7, {}],
        [item(None, title=None, locale=None, version="x", action=[])],
        [item("\0\ud800", title="\u202e" * 9000, version=10**30)],
        [item("a\N{POT OF FOOD}" * 900)],
    ],
)
def test_odd_items_break_no_page(admin, items):
    for page in both_pages(admin, deploy(items)):
        assert "Release “Spring launch”" in text(page)


def test_a_huge_release_takes_no_more_queries_and_lists_only_some(admin):
    def look(count):
        Delivery.objects.all().delete()
        delivered = [DeliveryFactory.build(uid=f"e{n}", release_uid=RELEASE) for n in range(count)]
        Delivery.objects.bulk_create(delivered, batch_size=200)
        deployment = deploy([item(f"e{number}") for number in range(5 * count)])
        with CaptureQueriesContext(connection) as captured:
            page = details(admin, deployment)
        return len(captured), text(page)

    few_queries, _ = look(1)
    many_queries, page = look(1000)
    assert few_queries == many_queries
    assert "5000 items. 4000 have no delivery." in page
    assert "Only the first 500 are listed." in page


def test_the_release_is_named_as_a_filter_and_before_a_bulk_action(admin):
    deliver_item("a", status="failed")
    words = f"Filtered by: release is “Spring launch” ({RELEASE})"
    assert words in text(admin.get(FILTERED))
    assert words in text(act(admin, "retry", query=f"?release_uid={RELEASE}"))


def test_a_redeployment_whose_item_never_came_lacks_it(admin):
    event("a", 3)
    first = deploy([item("a")], received_at=ago(hours=2))
    second = deploy([item("a", version=2)])
    for page in both_pages(admin, second):
        assert "1 has no delivery." in text(page)
        assert "publish version 2 No delivery" in text(page)
    page = text(details(admin, first))
    assert "and it has a delivery." in page
    assert f"was deployed to production. #{second.pk}" in page


def test_a_late_item_of_one_deployment_does_not_count_after_it_was_undone(admin):
    deploy([item("a")], received_at=ago(hours=5))
    event("a", 4)
    event("a", 3, "entry_unpublished", release_uid=None)
    page = text(details(admin, deploy([item("a")])))
    assert "1 is not as the release asks" in page


def test_each_variant_needs_a_delivery_of_its_own(admin):
    items = [item("a"), item("a", variant_id="red"), item("a", variant_id="blue")]
    event("a")
    deployment = deploy(items)
    assert "3 items. 2 have no delivery." in text(details(admin, deployment))
    event("a", 0, "entry_variant_published", fields={"_variant": {"_uid": "red"}})
    page = text(details(admin, deployment))
    assert "3 items. 1 has no delivery." in page
    assert ("variant blue" in page, "variant red" in page) == (True, False)


@pytest.mark.parametrize(
    ("asked", "sent"),
    [
        ({"action": "unpublish"}, {}),
        ({}, {"event_type": "entry_unpublished"}),
        ({}, {"locale": "fr-fr"}),
        ({"version": 3}, {"version": 2}),
    ],
)
def test_a_delivery_of_something_else_does_not_count(admin, asked, sent):
    event("a", **sent)
    assert "1 has no delivery." in text(details(admin, deploy([item("a", **asked)])))


def test_an_item_may_be_published_to_another_locale_than_it_is_written_in(admin):
    event("a", locale="fr-fr", fields={"locale": "en-us"})
    assert "and it has a delivery." in text(details(admin, deploy([item("a")])))


def test_a_failure_counts_once_and_only_until_the_item_succeeds(admin):
    event("a", 3, "entry_publish_failed")
    again = event("a", 2, "entry_publish_failed")
    deployment = deploy([item("a")], received_at=ago(hours=1))
    for page in both_pages(admin, deployment):
        assert "reported as failed: 1 entry publish failed" in text(page)
        assert "1 failed in Contentstack." in text(page)
        assert listed(admin, link(page, "1 entry publish failed").removeprefix(LOG)) == [again]
    event("a", release_uid=None)
    for page in both_pages(admin, deployment):
        assert "reported as failed" not in text(page)
        assert "nothing needs doing" in text(page)


def test_a_failure_ends_with_a_success_though_the_release_sent_no_webhook(admin):
    event("a", 1, "entry_publish_failed")
    assert "reported as failed" in text(admin.get(FILTERED))
    event("a")
    assert "reported as failed" not in text(admin.get(FILTERED))


@pytest.mark.parametrize("is_pruned", [False, True])
def test_an_item_that_was_live_already_is_not_missing(admin, configure, is_pruned):
    configure(DELIVERY_TOKENS={"production": "a-token"}, STACK_API_KEYS=["blt1"])
    live = event("a", 24 * 200, release_uid=None)
    if is_pruned:
        command("prune")
    page = text(details(admin, deploy([item("a")])))
    assert "1 was already as the release asks. Contentstack skips such an item." in page
    evidence = "pruned or erased" if is_pruned else f"#{live.pk}"
    assert f"Already done Version 1 was published to production. {evidence}" in page
    assert "publish again" not in page


def test_an_item_that_is_live_in_another_branch_only_is_missing(admin):
    event("a", 5, release_uid=None, branch="redesign")
    assert "1 has no delivery." in text(details(admin, deploy([item("a")])))


@pytest.mark.parametrize(
    ("action", "later"),
    [
        ("publish", ["entry_unpublished"]),
        ("publish", ["entry_deleted"]),
        ("publish", ["entry_published", "entry_unpublished"]),
        ("unpublish", ["entry_published"]),
    ],
)
def test_the_opposite_action_does_not_make_up_for_an_item(admin, action, later):
    deployment = deploy([item("a", action=action)], received_at=ago(hours=1))
    for event_type in later:
        event("a", 0, event_type, release_uid=None)
    page = text(details(admin, deployment))
    assert "1 is not as the release asks, because of a later change." in page
    assert "nothing needs doing" not in page


def test_an_erased_item_is_not_said_to_need_publishing(admin):
    event("a")
    deployment = deploy([item("a")])
    erase(["a"], Actor())
    page = text(details(admin, deployment))
    assert "1 was erased from the log, which cannot tell what became of it." in page
    assert ("publish again" in page, "nothing needs doing" in page) == (False, False)


def test_a_release_is_found_by_the_name_that_its_items_carry(admin):
    row = event("a")
    event("b", release_uid=None)
    assert listed(admin, "?q=SPRING+laun") == [row]
    page = text(admin.get(f"{LOG}?q=spring"))
    assert "Release “Spring launch”" in page
    assert "Latest in each environment" not in page
    deployment = deploy([item("a")])
    assert listed(admin, "?q=spring") == [deployment, row]
    assert "and it has a delivery." in text(admin.get(f"{LOG}?q=spring"))


def test_an_item_that_was_live_already_and_is_unpublished_since_is_reversed(admin):
    event("a", 5, release_uid=None)
    deployment = deploy([item("a")], received_at=ago(hours=1))
    event("a", 0, "entry_unpublished", release_uid=None)
    page = text(details(admin, deployment))
    assert ("Reversed" in page, "nothing needs doing" in page) == (True, False)
