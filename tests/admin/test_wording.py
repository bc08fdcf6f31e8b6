"""The pages say what they are, and put filters and selections in words."""

import pytest

from cs_webhooks.models import AuditRecord
from cs_webhooks.testing.factories import DeliveryFactory

from .pages import AUDIT, LOG, RECEIVERS, act, confirm, details, link, listed, text

pytestmark = pytest.mark.django_db


def test_the_log_has_one_name_in_the_menu_the_tabs_the_title_and_the_breadcrumbs(admin):
    row = DeliveryFactory()
    for page in (admin.get("/admin/"), admin.get(RECEIVERS), admin.get(LOG), details(admin, row)):
        assert link(page, "Webhook log") == LOG
        assert b">Deliveries<" not in page.content
        assert b">Log<" not in page.content
    assert text(admin.get(LOG)).startswith("Webhook log |")


def test_call_details_tells_its_own_name_from_a_receivers_call(admin, connect):
    connect()
    assert "Contentstack's word for its request" in text(details(admin, DeliveryFactory()))


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ("status__exact=failed", "status is Failed"),
        ("q=Hello", "search for “Hello”"),
        ("uid=a&locale=en-us", "uid is a locale is en-us"),
        ("since=2020-03-01", "received from 2020-03-01"),
        ("received_at__gte=2020-03-01T00:00Z", "received from 2020-03-01 05:30:00 IST"),
        ("id__gt=0", "ID is over 0"),
        ("release_uid=", "release is empty"),
    ],
)
def test_a_filter_is_named_on_the_page_and_before_each_bulk_action(admin, query, words):
    row = DeliveryFactory(uid="a", status="failed")
    pages = [admin.get(f"{LOG}?{query}"), act(admin, "retry", [row], f"?{query}")]
    pages += [act(admin, name, query=f"?{query}") for name in ("replay", "discard", "erase")]
    for page in pages:
        assert f"Filtered by: {words}" in text(page)


def test_paging_and_empty_boxes_are_no_filters(admin):
    DeliveryFactory()
    assert "Filtered by" not in text(admin.get(f"{LOG}?p=1&q=&since=&until=&refresh=1"))


def test_the_audit_trail_describes_a_selection_in_words(admin):
    DeliveryFactory(status="failed", title="Crème & co")
    query = "?status__exact=failed&q=Cr%C3%A8me+%26+co"
    confirm(admin, act(admin, "discard", query=query))
    words = "All deliveries where: status is Failed; search for “Crème & co”"
    assert words in text(admin.get(AUDIT))
    assert words in text(admin.get(f"{AUDIT}{AuditRecord.objects.get().pk}/change/"))


@pytest.mark.parametrize(
    ("stored", "words"),
    [
        ("all", "All deliveries"),
        ("csv: #4 #5", "#4 #5, as CSV"),
        ("only shop.index: all", "All deliveries. Only the receiver shop.index"),
        ("all that match ?since=2026-03-01T08%3A30%3A00%2B00%3A00", "from 2026-03-01 14:00:00 IST"),
        ("all that match ?since=2026-99-01T08%3A3&q=caf%C3%A", "received from 2026-99-01T08:3"),
        ("shop.index", "shop.index"),
    ],
)
def test_scopes_that_are_stored_already_are_put_in_words_too(admin, stored, words):
    AuditRecord.objects.create(action="retry", count=1, scope=stored)
    assert words in text(admin.get(AUDIT))


def test_rows_are_counted_by_their_own_name_and_not_the_pages(admin):
    for _ in range(6):
        AuditRecord.objects.create(action="export", count=1), DeliveryFactory()
    assert "6 audit records" in text(admin.get(AUDIT))
    assert "6 deliveries" in text(admin.get(LOG))


def test_a_date_alone_takes_in_the_whole_day_in_the_admins_time_zone(admin):
    times = ("02-28T23:59:59", "03-01T00:00:00", "03-01T23:59:59", "03-02T00:00:00")
    rows = [DeliveryFactory(received_at=f"2026-{time}+05:30") for time in times]
    query = "?since=2026-03-01&until=2026-03-01"
    assert listed(admin, query) == [rows[2], rows[1]]
    assert b'name="until" value="2026-03-01"' in admin.get(LOG + query).content


@pytest.mark.parametrize("value", ["9999-12-31", "2026-02-30", "teatime"])
def test_a_date_that_cannot_be_read_says_what_is_expected(admin, value):
    DeliveryFactory()
    page = admin.get(f"{LOG}?until={value}", follow=True)
    assert "From and To take a date such as 2026-03-01" in text(page)
