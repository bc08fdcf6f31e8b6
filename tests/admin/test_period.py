"""The log has one period, which From and To show and replace."""

import re
from html import unescape

import pytest
from django.utils.timezone import localdate

from cs_webhooks.models import AuditRecord
from cs_webhooks.testing.factories import DeliveryFactory
from tests.support.running import ago, statuses

from .pages import LOG, buttons, link, press, text

pytestmark = pytest.mark.django_db


def show(admin, page, **typed):
    """Fill in From and To, and press Show."""
    form = re.search(r'(?s)<form class="cs-period".*?</form>', page.content.decode())[0]
    fields = {
        name: unescape(value) for name, value in re.findall(r'name="(\w+)" value="(.*?)"', form)
    }
    return admin.get(LOG, {**fields, **typed})


def export_all(admin, page):
    return b"".join(press(admin, page, "Export all").streaming_content).decode().splitlines()[1:]


@pytest.mark.parametrize("start", ["1 Failed", "Today", "?received_at__gte=2100-01-01T00:00Z"])
def test_from_replaces_any_limit_that_a_link_has_set(admin, start):
    DeliveryFactory(status="failed", received_at=ago(days=3)), DeliveryFactory(status="failed")
    query = start if start.startswith("?") else link(admin.get(LOG), start)
    page = admin.get(LOG + query)
    assert len(page.context["cl"].result_list) < 2
    wider = show(admin, page, since=localdate(ago(days=5)).isoformat())
    assert len(wider.context["cl"].result_list) == len(export_all(admin, wider)) == 2


def test_a_question_shows_the_logs_period_and_can_widen_it(admin):
    DeliveryFactory(status="failed", received_at=ago(days=3)), DeliveryFactory(status="failed")
    question = press(admin, admin.get(f"{LOG}?since={localdate(ago(days=1))}"), "Discard all")
    assert f'name="since" value="{localdate(ago(days=1))}"' in question.content.decode()
    press(admin, press(admin, question, "Count again", since=""), "Discard all 2")
    assert (statuses(), AuditRecord.objects.get().scope) == (["discarded"] * 2, "all")


def test_a_mistyped_date_keeps_the_other_filters_and_selects_nothing(admin):
    row = DeliveryFactory(status="failed", title="Soup")
    DeliveryFactory()
    page = admin.get(f"{LOG}?status__exact=failed&q=soup&since=2026-13-01")
    assert "From and To take a date such as" in text(page)
    assert b'name="since" value="2026-13-01"' in page.content
    assert (list(page.context["cl"].result_list), "Export all" in buttons(page)) == ([], False)
    assert list(show(admin, page, since="2020-12-01").context["cl"].result_list) == [row]


def test_export_all_is_for_a_viewer_too_and_takes_what_matches(client, member):
    DeliveryFactory.create_batch(51, status="failed"), DeliveryFactory()
    client.force_login(member("view_delivery"))
    page = client.get(f"{LOG}?status__exact=failed")
    assert "Retry all" not in buttons(page)
    assert len(export_all(client, page)) == AuditRecord.objects.get().count == 51


def test_an_export_holds_the_rows_that_its_record_counts(admin):
    DeliveryFactory(status="failed")
    response = press(admin, admin.get(f"{LOG}?status__exact=failed"), "Export all")
    DeliveryFactory(status="failed")
    assert len(b"".join(response.streaming_content).splitlines()) == 2
