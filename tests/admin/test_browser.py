"""The admin in Chromium. Screenshots are left in the test's temporary folder."""

import json
from functools import partial
from urllib.parse import parse_qs, urlsplit

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from cs_webhooks.exceptions import DoNotRetry
from cs_webhooks.models import AuditRecord, Delivery, Receiver, Status
from cs_webhooks.testing import fake_stack
from cs_webhooks.testing.factories import DeliveryFactory
from tests.operations.rows import TIMEOUT, call, process
from tests.support.running import ago, fresh, statuses, wait_for
from tests.support.sending import body_of, post, send

from .pages import AUDIT, LOG, RECEIVERS

pytestmark = [pytest.mark.needs(service="chromium"), pytest.mark.django_db(transaction=True)]

OURS = ".cs-own, #result_list td:not(.action-checkbox)"


# The database comes first. Until it is a file, the server's threads would share one connection.
@pytest.fixture
def browse(django_db_setup, live_server, visit):
    return partial(visit, live_server.url)


def rows(page):
    return page.locator("#result_list tbody tr")


def check_layout_and_axe(page, folder, name):
    page.wait_for_load_state()
    page.screenshot(path=folder / f"{name}.png", full_page=True)
    overflowing = "all => all.filter(e => e.scrollWidth > e.clientWidth + 1).length"
    assert page.locator("html, .results, .cs-own").evaluate_all(overflowing) == 0, name
    findings = Axe().run(page, context=OURS).response["violations"]
    serious = [f for f in findings if f["impact"] in ("serious", "critical")]
    assert [(f["id"], f["nodes"][0]["html"]) for f in serious] == [], name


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


def test_after_a_lost_session_the_login_page_sends_the_browser_to_a_page(browse):
    row = DeliveryFactory(status="failed")
    page = browse()
    cookies = page.context.cookies()
    page.context.clear_cookies(name="sessionid")
    with page.expect_navigation():
        page.get_by_role("button", name="Retry").click()
    [after_login] = parse_qs(urlsplit(page.url).query)["next"]
    page.context.add_cookies(cookies)
    page.goto(after_login)
    expect(page.locator(".messagelist")).to_contain_text("Nothing was done")
    assert (urlsplit(page.url).path, statuses()) == (f"{LOG}{row.pk}/change/", ["failed"])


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
        check_layout_and_axe(page, tmp_path, name)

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
    for action in ("Discard", "Erase"):
        page.go_back()
        page.locator(".cs-headline").get_by_role("button", name=action).click()
        check(action.lower())
    call("a." + "long" * 60, "failed", **{**TIMEOUT, "error_message": "y" * 500})
    process(host="h" * 200)
    page.goto(RECEIVERS)
    page.get_by_role("button", name="Pause").first.click()
    check("receivers")
    page.get_by_role("link", name="1 Failed").first.click()
    check("narrowed")
    page.get_by_role("button", name="Retry all").click()
    check("period")
    for text in ("short", "z" * 900):
        edited = send(concise=False, fields={"k" * 200: text})
    page.goto(f"{LOG}{edited.pk}/change/")
    expect(page.locator(".cs-changes")).to_be_visible()
    check("changes")


@pytest.mark.parametrize(("theme", "width"), [("light", 390), ("dark", 1280)])
def test_an_outage_and_a_release_fit_and_pass_axe(
    browse, connect, configure, tmp_path, width, theme
):
    configure(OUTAGE_AFTER=1)
    connect(errors=[ConnectionError("x" * 900)] * 9, concurrency=2, dispatch_uid="a." + "b" * 150)
    parked = send(release_uid="r1")
    items = [{"uid": "u" * 300, "title": "W" * 300, "content_type_uid": "c" * 300}]
    release = send("release_deployed", uid="r1", title="W" * 300, fields={"items": items})
    AuditRecord.objects.create(action="retry", count=1, scope="all that match ?q=" + "w" * 400)
    page = browse(width=width, theme=theme)
    urls_and_words = {
        "receivers": (RECEIVERS, "Next probe"),
        "parked": (f"{LOG}{parked.pk}/change/", "is down"),
        "release": (f"{LOG}{release.pk}/change/", "has no delivery"),
        "release-log": (f"{LOG}?release_uid=r1", "has no delivery"),
        "history": (f"{LOG}?uid={parked.uid}", "What Contentstack said last"),
        "audit": (AUDIT, "All deliveries where"),
    }
    for name, (url, words) in urls_and_words.items():
        page.goto(url)
        expect(page.locator("#content")).to_contain_text(words)
        check_layout_and_axe(page, tmp_path, name)


def test_on_a_phone_the_first_row_is_on_the_first_screen_even_under_a_banner(browse):
    for status in Status.values:
        DeliveryFactory(status=status)
    Receiver.objects.create(name="shop.receivers.update_index", key="paused")
    page = browse(width=390)
    expect(page.locator(".cs-paused")).to_be_visible()
    first_row = rows(page).first.bounding_box()
    # A phone's screen is 844 px high, of which its browser leaves about this much to the page.
    assert first_row["y"] + first_row["height"] / 2 < 660


def test_the_calendar_fills_in_a_date_alone(browse):
    for time in ("2026-03-01T23:00+05:30", "2026-03-02T01:00+05:30"):
        DeliveryFactory(received_at=time)
    page = browse()
    page.get_by_label("Choose a date").last.fill("2026-03-01")
    page.get_by_role("button", name="Show", exact=True).click()
    expect(rows(page)).to_have_count(1)
    expect(page.get_by_label("To", exact=True)).to_have_value("2026-03-01")


def test_on_a_phone_the_filters_unfold_above_the_rows(browse):
    DeliveryFactory.create_batch(20), DeliveryFactory(status="failed")
    page = browse(width=390, script=False)
    page.get_by_label("Show filters").check()
    failed = page.locator("#changelist-filter").get_by_role("link", name="Failed")
    assert failed.bounding_box()["y"] < rows(page).first.bounding_box()["y"]
    failed.click()
    expect(rows(page)).to_have_count(1)


def test_a_bar_leads_to_its_hour_and_the_period_can_be_changed(browse):
    old = DeliveryFactory(received_at=ago(hours=5))
    DeliveryFactory()
    page = browse()
    page.locator(".cs-day svg a").first.click()
    expect(rows(page)).to_contain_text([f"#{old.pk}"])
    expect(rows(page)).to_have_count(1)
    page.get_by_label("To", exact=True).fill("2100-01-01T00:00")
    page.get_by_role("button", name="Show", exact=True).click()
    expect(rows(page)).to_have_count(2)


def test_refreshing_keeps_a_selected_row_that_newer_ones_push_off_the_page(browse):
    chosen = DeliveryFactory(status="failed", title="Chosen")
    page = browse()
    page.locator("input.action-select").check()
    page.select_option("[name=action]", "retry")
    DeliveryFactory.create_batch(50)
    page.get_by_label("Auto-refresh").check()
    expect(rows(page)).to_have_count(51)
    expect(page.locator(".action-counter")).to_have_text("1 of 51 selected")
    expect(page.locator(".cs-counts")).to_contain_text("50 Succeeded")
    expect(page.locator("[name=action]")).to_have_value("retry")
    page.locator("button[name=index]").click()
    expect(page.locator("[name=_selected_action]")).to_have_value(str(chosen.pk))


@pytest.mark.parametrize("query", ["", "?status__exact=failed"])
def test_refreshing_keeps_the_status_of_a_selected_row_up_to_date(browse, query):
    erased, retried = DeliveryFactory.create_batch(2, status="failed")
    DeliveryFactory(status="failed")
    page = browse()
    page.goto(LOG + query)
    for row in (erased, retried):
        page.locator(f"input.action-select[value='{row.pk}']").check()
    Delivery.objects.filter(pk=retried.pk).update(status="succeeded")
    Delivery.objects.filter(pk=erased.pk).delete()
    DeliveryFactory.create_batch(50)
    page.get_by_label("Auto-refresh").check()
    selected = rows(page).filter(has=page.locator("input:checked"))
    expect(selected).to_contain_text(["Succeeded", "No longer in the log"])
    expect(selected.get_by_role("button", name="Retry")).to_have_count(0)


def test_refreshing_says_when_the_network_or_the_session_is_gone(browse, tmp_path):
    def refresh_now():
        page.get_by_label("Auto-refresh").uncheck()
        expect(warning).to_be_hidden()
        page.get_by_label("Auto-refresh").check()

    DeliveryFactory()
    page = browse()
    warning = page.locator("#cs-refresh-stopped")
    page.context.set_offline(True)
    refresh_now()
    expect(page.get_by_text("The server does not answer")).to_be_visible()
    check_layout_and_axe(page, tmp_path, "offline")
    page.context.set_offline(False)
    expect(warning).to_be_hidden(timeout=15_000)
    page.context.clear_cookies()
    refresh_now()
    expect(page.get_by_role("link", name="Sign in again")).to_be_visible()
    expect(page.get_by_text("The server does not answer")).to_be_hidden()
    check_layout_and_axe(page, tmp_path, "signed-out")


@pytest.mark.heavy
def test_without_javascript_the_log_refreshes_and_offers_no_selection_to_lose(browse):
    DeliveryFactory()
    page = browse(script=False)
    page.get_by_role("link", name="Auto-refresh").click()
    expect(page.locator("input.action-select")).to_be_hidden()
    DeliveryFactory()
    expect(rows(page)).to_have_count(2, timeout=30_000)
    page.get_by_role("link", name="Stop refreshing").click()
    expect(page.locator("input.action-select").first).to_be_visible()


@pytest.mark.parametrize("https", [True, False])
def test_copy_keeps_every_value(browse, https):
    payload = json.loads(body_of(fields={"text": "a\xa0b\u2028c\u202ed  e\x85"}))
    row = send(json.dumps(payload, ensure_ascii=False).encode())
    page = browse()
    page.goto(f"{LOG}{row.pk}/change/")
    if not https:
        page.evaluate("navigator.clipboard.writeText = undefined")
    page.get_by_role("button", name="Copy").click()
    expect(page.get_by_role("button", name="Copied")).to_be_visible()
    assert json.loads(page.evaluate("navigator.clipboard.readText()")) == payload


def test_copy_takes_the_whole_of_a_body_that_is_shown_in_part(browse):
    body = body_of(fields={"text": "long " * 20_000})
    row = send(body)
    page = browse()
    page.goto(f"{LOG}{row.pk}/change/")
    page.get_by_role("button", name="Copy").click()
    expect(page.get_by_role("button", name="Copied")).to_be_visible()
    assert page.evaluate("navigator.clipboard.readText()") == body.decode()
    page.context.clear_cookies()
    page.locator("[data-cs-copy]").click()
    expect(page.get_by_role("button", name="Could not copy")).to_be_visible()


@pytest.mark.parametrize(("theme", "width"), [("light", 1280), ("dark", 390)])
def test_the_answers_to_is_it_live_fit_and_pass_axe(browse, connect, tmp_path, width, theme):
    connect(dispatch_uid="shop.update_index")
    locales = {"en-us": None, "fr-fr": "en-us"}
    with fake_stack(environments=["production", "staging"], locales=locales) as stack:
        stack.publish("plans", title="Plans", fields={"url": "/pricing"})
        stack.publish("plans", fields={"url": "/plans"})
        stack.publish("plans", environment="staging", fields={"url": "/offers"})
        stack.publish("plans", environment="staging", version=2)
        stack.publish("prices", title="Prices", fields={"url": "/pricing"})
        stack.publish("plans", fields={"url": "/plans"}, webhook=False)
        connect(dispatch_uid="shop.purge_cdn")
        page = browse(width=width, theme=theme)
        page.goto(f"{LOG}?q=/fr/pricing")
        expect(page.locator("#content")).to_contain_text("has moved from /pricing to /plans")
        check_layout_and_axe(page, tmp_path, "moved")
        page.get_by_role("button", name="Check with Contentstack").last.click()
        expect(page.locator("#content")).to_contain_text("differs from the log in 1 place")
        check_layout_and_axe(page, tmp_path, "live")
