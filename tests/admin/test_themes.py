"""An operator's whole round, clicked through on a real server under each theme.

Screenshots are left in the test's temporary folder.
"""

from itertools import combinations

import pytest
from playwright.sync_api import expect

from cs_webhooks.models import AuditRecord, Delivery, Receiver
from cs_webhooks.testing.factories import DeliveryFactory
from tests import settings
from tests.support.running import ago, statuses, wait_for
from tests.support.sending import body_of, post_to

from .pages import LOG, RECEIVERS

pytestmark = [pytest.mark.needs(service="chromium"), pytest.mark.processes]

# Each theme's apps, and its menu, which must stay.
THEMES = {
    "stock": ([], "#header"),
    "grappelli": (["grappelli"], "#grp-navigation"),
    "unfold": (["unfold"], "#nav-sidebar-apps"),
    "jazzmin": (["jazzmin"], "#jazzy-sidebar"),
}


def overlap(a, b):
    across = a["x"] < b["x"] + b["width"] and b["x"] < a["x"] + a["width"]
    return across and a["y"] < b["y"] + b["height"] and b["y"] < a["y"] + a["height"]


def install_theme(processes, theme):
    apps, _menu = THEMES[theme]
    processes.settings.update(DEBUG=True, INSTALLED_APPS=[*apps, *settings.INSTALLED_APPS])
    if theme == "grappelli":
        processes.settings["ROOT_URLCONF"] = "tests.admin.grappelli_urls"


def audited():
    return list(AuditRecord.objects.order_by("pk").values_list("action", flat=True))


@pytest.mark.parametrize(
    ("theme", "options"),
    [
        pytest.param("stock", {"theme": "dark"}, id="strict-csp"),
        pytest.param("stock", {"script": False, "width": 390}, id="no-javascript"),
        *(
            pytest.param(name, {"tolerates": True, "width": 1440}, id=name)
            for name in list(THEMES)[1:]
        ),
    ],
)
def test_every_page_works(processes, visit, tmp_path, theme, options):
    _apps, menu = THEMES[theme]
    install_theme(processes, theme)
    if theme == "stock":
        processes.settings["MIDDLEWARE"] = [*settings.MIDDLEWARE, "tests.admin.site.strict_csp"]
    processes.webhooks["RETRY_DELAYS"] = []
    port = processes.server("runserver").port

    def publish(uid, **fields):
        return post_to(port, body_of(uid=uid, title=uid, concise=False, fields=fields))[1]["id"]

    def check(name):
        page.wait_for_load_state()
        expect(page.locator(menu)).to_be_visible()
        page.screenshot(path=tmp_path / f"{name}.png")
        boxes = filter(None, (each.bounding_box() for each in page.locator(".cs-button").all()))
        assert not any(overlap(a, b) for a, b in combinations(boxes, 2)), name

    def click(label, within=".cs-own"):
        page.locator(within).get_by_role("button", name=label, exact=True).first.click()

    def follow(label):
        page.locator(".cs-own").get_by_role("link", name=label, exact=True).first.click()

    publish("Soup", text="With peas and mint")
    soup = publish("Soup", text="With leeks and mint")
    tart, pie, cake = (publish(name, fail_once=True) for name in ("Tart", "Pie", "Cake"))
    wait_for(lambda: statuses() == ["succeeded"] * 2 + ["failed"] * 3)
    page = visit(f"http://127.0.0.1:{port}", **options)
    expect(page.locator("#result_list")).to_contain_text("RuntimeError: on purpose")

    follow("Receivers")
    click("Pause")
    check("receivers")
    follow("Webhook log")
    check("log")
    click("Resume")
    expect(page.locator(".cs-paused")).to_have_count(0)
    assert not Receiver.objects.exists()

    page.goto(f"{LOG}{tart}/change/")
    check("details")
    click("Retry", ".cs-headline")
    expect(page.locator(".cs-headline")).to_contain_text("Succeeded")

    page.goto(LOG)
    page.locator(f"input.action-select[value='{pie}']").check()
    if options.get("script", True):
        page.get_by_label("Auto-refresh").check()
        publish("Bread")
        expect(page.locator("#result_list")).to_contain_text("Bread", timeout=30_000)
        page.get_by_label("Auto-refresh").uncheck()
    page.select_option("[name=action]", "discard", force=True)
    check("selection")
    page.locator("button[name=index]").click()
    check("discard")
    click("Discard it")
    expect(page.locator("#result_list")).to_contain_text("Discarded")

    follow("Receivers")
    page.locator(".cs-errors").get_by_role("link", name="1", exact=True).click()
    expect(page.locator("input.action-select")).to_have_value(str(cake))
    check("group")
    click("Retry all")
    check("retry")
    page.locator("input[type=text][name=until]").fill("2020-01-01T00:00")
    click("Count again")
    expect(page.locator(".cs-confirm")).to_contain_text("for 0 deliveries")
    page.locator("input[type=text][name=until]").fill("2999-01-01T00:00")
    click("Count again")
    click("Run it")
    wait_for(lambda: Delivery.objects.get(pk=cake).status == "succeeded")

    page.goto(f"{LOG}{soup}/change/")
    expect(page.locator(".cs-changes ins")).to_have_text(["leeks"])
    check("changes")
    click("Erase")
    check("erase")
    click("Erase for good")
    expect(page.locator("#result_list")).not_to_contain_text("Soup")

    follow("Audit trail")
    check("audit")
    expect(page.locator(".cs-tabs [aria-current]")).to_have_text("Audit trail")
    page.locator("#result_list tbody a").first.click()
    expect(page.locator("body")).to_contain_text("Soup")
    assert audited() == ["pause", "resume", "retry", "discard", "retry", "erase"]


@pytest.fixture
def open_log(processes, visit):
    """Open a log of one delivery, below the banners of two paused receivers."""

    def open_log(theme, width):
        install_theme(processes, theme)
        DeliveryFactory(
            event_type="content_type_updated",
            content_type="seasonal_landing_page",
            received_at=ago(minutes=30),
        )
        for name in ("update_search_index", "tell_subscribers"):
            Receiver.objects.create(name=f"example_project.mirror.receivers.{name}", key=name)
        port = processes.server("runserver").port
        return visit(f"http://127.0.0.1:{port}", width=width, tolerates=True)

    return open_log


def test_grappelli_opens_a_page_at_the_right_place_and_fits_a_phone(open_log):
    page = open_log("grappelli", width=390)
    search = page.locator("#grp-changelist-search")
    assert search.bounding_box()["x"] >= 0

    page.set_viewport_size({"width": 390, "height": 300})
    page.reload()
    # jQuery runs this after Grappelli's own handlers.
    page.evaluate("new Promise((resolve) => grp.jQuery(resolve))")
    assert page.evaluate("scrollY") == 0

    page.goto(f"{RECEIVERS}#cs-housekeeping")
    header = page.locator("#grp-header").bounding_box()
    assert page.locator("#cs-housekeeping").bounding_box()["y"] >= header["height"]


def test_jazzmin_folds_its_filters_on_a_phone(open_log):
    page = open_log("jazzmin", width=390)
    first_filter = page.locator("#changelist-filters > *").first
    expect(first_filter).to_be_hidden()
    expect(page.locator("#searchbar")).to_be_visible()
    page.get_by_label("Show filters").check()
    expect(first_filter).to_be_visible()


def test_unfold_shows_the_whole_table_and_the_title_of_call_details(open_log):
    page = open_log("unfold", width=1280)
    table = page.locator("#result_list")
    assert table.evaluate("(table) => table.offsetWidth <= table.parentElement.clientWidth")
    table.get_by_role("link", name="Call details").click()
    expect(page.get_by_role("heading", name="Call details")).to_be_visible()
