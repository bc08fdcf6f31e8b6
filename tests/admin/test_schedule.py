"""The Housekeeping table, and the banners about scheduled tasks."""

import pytest
from axe_playwright_python.sync_playwright import Axe

from cs_webhooks.processing.schedule import task_rows
from tests.support.contentstack import TOKEN
from tests.support.running import work
from tests.support.sending import STACK, send

from .pages import LOG, RECEIVERS, text


@pytest.fixture
def one_failed_task(configure, contentstack):
    contentstack.script = [(401, {"error_message": "<b>Not allowed</b>"}, {})]
    configure(
        SCHEDULE={"backfill": 3600, "prune": 86400},
        WEBHOOK_UID="hook1",
        MANAGEMENT_TOKEN=TOKEN,
        MANAGEMENT_API_URL=contentstack.url,
        STACK_API_KEYS=[STACK],
    )
    work()


def test_the_receivers_page_shows_each_tasks_last_and_next_run(admin, one_failed_task):
    response = admin.get(RECEIVERS)
    page = text(response)
    assert "reconcile Not scheduled Never" in page
    assert "backfill Every hour just now By schedule" in page
    assert "Succeeded 0 deleted just now in 23 hours" in page
    assert b"&lt;b&gt;Not allowed" in response.content


def test_a_failed_task_has_a_banner_on_both_pages_even_above_an_empty_log(admin, one_failed_task):
    banner = "The last run of the scheduled task backfill failed"
    assert banner in text(admin.get(LOG))
    send()
    assert banner in text(admin.get(LOG))
    assert banner in text(admin.get(RECEIVERS))


def test_a_task_has_a_banner_once_it_has_missed_two_times(admin, configure, advance):
    configure(SCHEDULE={"prune": 60})
    work()
    assert "scheduled task" not in text(admin.get(LOG))
    advance(121)
    assert "prune has missed two of its times" in text(admin.get(LOG))


@pytest.mark.needs(service="chromium")
@pytest.mark.django_db(transaction=True)
def test_the_table_fits_a_phone_and_is_accessible(
    django_db_setup, live_server, visit, one_failed_task, tmp_path
):
    task_rows.claim_task(task_rows.load_task("prune"), "schedule")
    page = visit(live_server.url)
    page.get_by_role("link", name="See the scheduled tasks").click()
    for width in (1280, 375):
        page.set_viewport_size({"width": width, "height": 900})
        page.screenshot(path=tmp_path / f"housekeeping-{width}.png", full_page=True)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert Axe().run(page, ".cs-own").response["violations"] == []
