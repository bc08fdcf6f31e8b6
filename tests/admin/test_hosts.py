"""The pages in projects that are set up differently."""

import pytest

from cs_webhooks.exceptions import DoNotRetry
from cs_webhooks.models import AuditRecord, Delivery
from cs_webhooks.operations.pausing import pause
from cs_webhooks.operations.records import Actor
from cs_webhooks.testing.factories import DeliveryFactory
from tests.support.running import statuses
from tests.support.sending import send

from .pages import AUDIT, LOG, RECEIVERS, act, buttons, details, link, listed, press, text

pytestmark = pytest.mark.django_db


@pytest.mark.urls("tests.admin.site")
def test_the_log_works_alone_on_a_site_of_its_own(admin, connect):
    connect(errors=[DoNotRetry()])
    send()
    pause("shop.other", Actor())
    log = admin.get("/ops/cs_webhooks/delivery/")
    assert ("is paused" in text(log), "Resume" in buttons(log)) == (True, False)
    press(admin, admin.get(link(log, "Call details")), "Retry")
    assert statuses() == ["succeeded"]


@pytest.mark.urls("tests.admin.site")
def test_a_site_without_the_log_hides_the_receivers(admin):
    assert "Receivers" not in text(admin.get("/odd/"))
    assert admin.get("/odd/cs_webhooks/receiver/").status_code == 403


@pytest.mark.slow
def test_no_page_reads_from_a_replica(admin, connect, settings):
    connect(errors=[DoNotRetry(), ValueError()], dispatch_uid="shop.index")
    connect("burst_settled")
    rows = [send(concise=False, version=version) for version in (1, 2, 3)]
    settings.DATABASE_ROUTERS = ["tests.admin.site.Replica"]
    pages = [admin.get(url) for url in (LOG, f"{LOG}?receiver=shop.index&state=failed", RECEIVERS)]
    pages += [details(admin, row) for row in rows]
    pages += [admin.get(f"{LOG}{rows[0].pk}/body/"), press(admin, pages[2], "Pause")]
    for action in ("retry", "discard", "erase"):
        question = act(admin, action)
        pages.append(press(admin, question, buttons(question)[-1]))
    assert {page.status_code for page in (*pages, admin.get(AUDIT))} == {200}
    assert (Delivery.objects.count(), AuditRecord.objects.count()) == (0, 5)


def test_ids_are_not_grouped_in_thousands(admin, settings):
    settings.USE_THOUSAND_SEPARATOR = True
    first = DeliveryFactory(uid="a", id=12344, status="failed")
    page = details(admin, DeliveryFactory(uid="a", id=12345, status="failed"))
    assert link(page, "#12344") == f"{LOG}{first.pk}/change/"
    assert "2 deliveries will be removed" in text(press(admin, page, "Erase"))
    assert "12,34" not in text(admin.get(LOG)) + text(page)


def test_the_pages_work_without_time_zones(admin, settings):
    settings.USE_TZ = False
    row = send()
    (hour,) = admin.get(LOG).context["get_overview"]()["hours"]
    assert listed(admin, f"?{hour['query']}") == [row]
    assert listed(admin, "?since=2020-01-01T00:00Z") == [row]
    assert "Summary" in text(details(admin, row))
