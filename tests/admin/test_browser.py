"""The admin in Chromium. Screenshots are left in the test's temporary folder."""

import os
import shutil

import pytest
from axe_playwright_python.sync_playwright import Axe
from django.db import connections
from playwright.sync_api import expect, sync_playwright

from cs_webhooks.exceptions import DoNotRetry
from cs_webhooks.models import Delivery, Status
from cs_webhooks.testing.factories import DeliveryFactory
from tests.support.running import ago, fresh, statuses, wait_for
from tests.support.sending import body_of, post, send

from .pages import LOG

pytestmark = [pytest.mark.needs(service="chromium"), pytest.mark.django_db(transaction=True)]

OURS = ".cs-own, #result_list td:not(.action-checkbox)"


# The database comes first. Until it is a file, the server's threads would share one connection.
@pytest.fixture
def browse(django_db_setup, live_server, client, member, monkeypatch):
    """Open the log as a user with these permissions, or as a superuser."""
    # Playwright keeps an event loop in this thread, in which Django would refuse queries.
    monkeypatch.setenv("DJANGO_ALLOW_ASYNC_UNSAFE", "1")
    errors = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which(os.environ.get("TEST_CHROMIUM", "chromium")),
            args=["--disable-background-networking", "--disable-component-update"],
        )

        def browse(*permissions, width=1280, theme="light"):
            client.force_login(member(*permissions))
            context = browser.new_context(
                base_url=live_server.url,
                viewport={"width": width, "height": 900},
                color_scheme=theme,
                permissions=["clipboard-read", "clipboard-write"],
            )
            session = client.cookies["sessionid"].value
            context.add_cookies([{"name": "sessionid", "value": session, "url": live_server.url}])
            page = context.new_page()
            page.on("pageerror", lambda error: errors.append(error))
            page.on("request", lambda r: r.url.startswith(live_server.url) or errors.append(r.url))
            page.goto(LOG)
            return page

        yield browse
        browser.close()
        connections.close_all()
    assert errors == []


def rows(page):
    return page.locator("#result_list tbody tr")


def test_filter_search_and_details(browse):
    body = body_of(uid="a", title="Lemon tart", locale="fr")
    send(body), send(uid="b", title="Pea soup", locale="fr"), send(uid="c", title="Lemon curd")
    page = browse()
    page.locator("#changelist-filter").get_by_role("link", name="fr", exact=True).click()
    expect(rows(page)).to_have_count(2)
    page.fill("#searchbar", "lemon")
    page.keyboard.press("Enter")
    expect(rows(page)).to_have_count(1)
    page.get_by_role("link", name="Call details").click()
    page.get_by_role("button", name="Copy").click()
    expect(page.get_by_role("button", name="Copied")).to_be_visible()
    assert '"title": "Lemon tart"' in page.evaluate("navigator.clipboard.readText()")
    with page.expect_download() as download:
        page.get_by_role("link", name="Download the exact bytes").click()
    assert download.value.path().read_bytes() == body


def test_retry_by_a_double_click_and_then_in_bulk(browse, connect):
    spy = connect(errors=[DoNotRetry()] * 61)
    newest = [send(uid=f"e{number}") for number in range(60)][-1]
    page = browse()
    page.get_by_role("button", name="Retry").first.dblclick()
    expect(page.locator(".messagelist")).to_be_visible()
    wait_for(lambda: fresh(newest).status == "failed")
    assert len(spy.calls) == 61
    page.check("#action-toggle")
    page.get_by_text("Select all 60").click()
    page.select_option("[name=action]", "retry")
    page.locator("button[name=index]").click()
    page.get_by_role("button", name="Run all 60").click()
    expect(page.locator(".messagelist")).to_contain_text("60 deliveries are queued")
    wait_for(lambda: statuses() == ["succeeded"] * 60)


def test_a_view_only_user_gets_no_way_to_run_anything(browse):
    DeliveryFactory(status="failed")
    page = browse("view_delivery")
    assert page.locator("[name=action] option").evaluate_all("all => all.map(o => o.value)") == [
        *("", "export_csv", "export_jsonl")
    ]
    expect(page.get_by_role("button", name="Retry")).to_have_count(0)
    page.get_by_role("link", name="Call details").click()
    expect(page.locator(".cs-headline button")).to_have_count(0)


@pytest.mark.heavy
def test_a_10_mb_body_leaves_the_page_usable(browse):
    row = send(fields={"items": [{"a": [1, 2]}] * 650_000})
    page = browse()
    page.goto(f"{LOG}{row.pk}/change/")
    page.get_by_role("button", name="Copy").click()
    expect(page.get_by_role("button", name="Copied")).to_be_visible()
    assert page.evaluate("document.querySelectorAll('*').length") < 35_000


@pytest.mark.parametrize(
    ("theme", "width"),
    [
        ("light", 1280),
        ("dark", 390),
        pytest.param("light", 390, marks=pytest.mark.heavy),
        pytest.param("dark", 1280, marks=pytest.mark.heavy),
    ],
)
def test_every_page_fits_and_passes_axe(browse, connect, tmp_path, width, theme):
    def check(name):
        page.screenshot(path=tmp_path / f"{name}.png", full_page=True)
        overflowing = "all => all.filter(e => e.scrollWidth > e.clientWidth + 1).length"
        assert page.locator("html, .results, .cs-own").evaluate_all(overflowing) == 0, name
        findings = Axe().run(page, context=OURS).response["violations"]
        serious = [f for f in findings if f["impact"] in ("serious", "critical")]
        assert [(f["id"], f["nodes"][0]["html"]) for f in serious] == [], name

    page = browse(width=width, theme=theme)
    check("empty")
    for hours, status in enumerate(Status.values):
        DeliveryFactory(status=status, received_at=ago(hours=2 * hours + 1, minutes=5))
    DeliveryFactory(
        event_type="entry_variant_unpublish_started",
        received_at=ago(days=400),
        status="failed",
        **dict.fromkeys(("title", "content_type", "environment", "locale"), "W" * 300),
    )
    Delivery.objects.filter(status="retrying").update(next_attempt_at=ago(hours=1))
    connect(errors=[ValueError("x" * 300)]), connect("burst_settled")
    failed = send(release_uid="r1", fields={"text": "long " * 200})
    send("entry_unpublished")
    DeliveryFactory(status="retrying", next_attempt_at=ago(hours=1), received_at=ago(hours=1))
    for _ in range(3):
        post(b"{}", {})
    page.reload()
    expect(page.locator(".cs-warning")).to_have_count(2)
    check("log")
    page.goto(f"{LOG}{failed.pk}/change/")
    check("details")
    page.get_by_role("button", name="Replay").click()
    expect(page.locator(".cs-warning")).to_contain_text("withdrawn content")
    check("confirm")
