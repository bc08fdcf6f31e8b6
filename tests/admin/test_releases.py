"""What the log says to "did the release go through?"."""

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from cs_webhooks.models import Delivery
from cs_webhooks.testing import build_payload
from cs_webhooks.testing.factories import DeliveryFactory
from tests.support.running import ago

from .pages import LOG, act, details, link, listed, text

pytestmark = pytest.mark.django_db

RELEASE = "blt0release1"
FILTERED = f"{LOG}?release_uid={RELEASE}"


def item(uid, **values):
    defaults = {"title": f"Page {uid}", "content_type_uid": "page", "locale": "en-us"}
    return {"uid": uid, "version": 2, "action": "publish", **defaults, **values}


def deploy(items, event_type="release_deployed", received_at=None, **options):
    fields = {} if items is None else {"items": items}
    payload = build_payload(event_type, uid=RELEASE, fields=fields, **options)
    return DeliveryFactory(payload=payload, received_at=received_at or ago())


def deliver_item(uid, **values):
    return DeliveryFactory(uid=uid, release_uid=RELEASE, **values)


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
        assert "2 of the 3 items that the release names have no delivery." in words
        assert "Page b b page en-us publish version 2 No <b>Soup</b> c page" in words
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
    assert "1 of the 2 items" in page
    assert "Page a a page en-us" in page


def test_an_item_that_is_named_twice_counts_once(admin):
    deliver_item("a")
    for page in both_pages(admin, deploy([item(uid) for uid in "aabbb"])):
        assert "1 of the 2 items" in text(page)
        assert text(page).count("Page b b page") == 1


def test_each_environment_is_checked_on_its_own(admin):
    deliver_item("a", environment="staging"), deliver_item("b", environment="staging")
    staging = deploy([item("a"), item("b")], environment="staging")
    deliver_item("a")
    production = deploy([item("a"), item("b")])
    assert "each has a delivery" in text(details(admin, staging))
    assert "in production: 1 Succeeded 1 of the 2 items" in text(details(admin, production))


def test_the_deliveries_of_an_earlier_deployment_do_not_count_for_a_later_one(admin):
    deliver_item("a", received_at=ago(hours=3)), deliver_item("b", received_at=ago(hours=3))
    deploy([item("a"), item("b")], received_at=ago(hours=2))
    deliver_item("a")
    assert "1 of the 2 items" in text(details(admin, deploy([item("a"), item("b")])))


def test_a_missing_item_that_has_been_published_since_needs_nothing(admin):
    deployment = deploy([item("a")], received_at=ago(hours=1))
    DeliveryFactory(uid="a", environment="staging")
    assert "cs_webhooks_backfill" in text(details(admin, deployment))
    later = DeliveryFactory(uid="a")
    page = text(details(admin, deployment))
    assert "The only item that the release names has no delivery." in page
    assert "nothing needs doing" in page
    assert f"publish version 2 #{later.pk}" in page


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
    assert "4000 of the 5000 items" in page
    assert "Only the first 500 are listed." in page


def test_the_release_is_named_as_a_filter_and_before_a_bulk_action(admin):
    deliver_item("a", status="failed")
    words = f"Filtered by: release is “Spring launch” ({RELEASE})"
    assert words in text(admin.get(FILTERED))
    assert words in text(act(admin, "retry", query=f"?release_uid={RELEASE}"))
