from urllib.parse import quote

import pytest
from django.core.management import CommandError
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils.timezone import localtime

from cs_webhooks.admin.log import overview
from cs_webhooks.admin.log import page as log
from cs_webhooks.models import AuditRecord, Delivery
from cs_webhooks.testing import build_payload
from cs_webhooks.testing.factories import DeliveryFactory
from tests.support.running import ago, command
from tests.support.sending import body_of, post, send

from .pages import LOG, act, listed, press, text

pytestmark = pytest.mark.django_db


def test_a_row_shows_what_happened(admin, connect):
    connect(errors=[ValueError()])
    old = DeliveryFactory(received_at=ago(days=3, hours=1))
    new = send(title="Soup", locale="fr")
    page = admin.get(LOG)
    assert list(page.context["cl"].result_list) == [new, old]
    expected = (
        "just now publish entry blog_post Soup version 1 production fr HTTP 200 Retrying"
        " 1 attempt next"
    )
    assert expected in text(page)
    assert "3 days ago" in text(page)
    assert f'title="{localtime(old.received_at):%F %T} IST"' in page.content.decode()
    assert page.content.count(b">Retry</button>") == 1


@pytest.mark.parametrize(
    ("query", "values"),
    [
        ("status__exact=failed", {"status": "failed"}),
        ("event_type=asset_deleted", {"event_type": "asset_deleted"}),
        ("content_type=page", {"content_type": "page"}),
        ("environment=live", {"environment": "live"}),
        ("locale=en", {"locale": "en"}),
        ("branch=next", {"branch": "next"}),
        ("endpoint=shop", {"endpoint": "shop"}),
        ("q=lemon+TART", {"title": "A tart with lemon"}),
        ("q=blt77", {"uid": "blt77"}),
        ("q=blt88", {"release_uid": "blt88"}),
        ("q=abc-1", {"request_id": "abc-1"}),
        ("q=2026", {"title": "Plans for 2026"}),
    ],
)
def test_filters_and_search_find_the_row(admin, query, values):
    DeliveryFactory()
    row = DeliveryFactory(**values)
    assert listed(admin, f"?{query}") == [row]
    if not query.startswith("q="):
        assert f'href="?{query}"' in admin.get(LOG).content.decode()


def test_a_word_finds_both_uids_and_titles(admin):
    rows = {DeliveryFactory(uid="recipe"), DeliveryFactory(title="My recipe")}
    assert set(listed(admin, "?q=recipe")) == rows


def test_any_of_several_environments_finds_the_row(admin):
    payload = build_payload("entry_published", environment="a")
    payload["data"]["environments"] = ["bb", "c"]
    row = send(payload)
    assert [listed(admin, f"?environment={e}") for e in ("a", "bb", "c", "b")] == [[row]] * 3 + [[]]


def test_each_count_links_to_its_rows(admin):
    DeliveryFactory(status="failed", received_at=ago(hours=24, minutes=1))
    for hours in (0, 5, 23.9):
        DeliveryFactory(status="failed", received_at=ago(hours=hours))
    DeliveryFactory()
    figures = admin.get(LOG).context["get_overview"]()
    counts = {item["status"]: len(listed(admin, f"?{item['query']}")) for item in figures["counts"]}
    assert counts == {item["status"]: item["count"] for item in figures["counts"]}
    assert counts == {"succeeded": 1, "failed": 3}
    assert sorted(bar["status"] for bar in figures["bars"]) == ["failed"] * 3 + ["succeeded"]


def test_a_busy_day_is_counted_once_a_minute(admin, monkeypatch, advance):
    monkeypatch.setattr(overview, "_BUSY_DAY_ROWS", 1)
    monkeypatch.setattr(overview._Latest, "busy_day", None)
    DeliveryFactory.create_batch(2)
    assert "2 Succeeded" in text(admin.get(LOG))
    DeliveryFactory()
    assert "2 Succeeded" in text(admin.get(LOG))
    advance(61)
    assert "3 Succeeded" in text(admin.get(LOG))


def test_an_empty_log_shows_the_url_to_paste(admin):
    assert "http://testserver/webhooks/contentstack/" in text(admin.get(LOG))


def test_overdue_retries_bring_a_warning_that_names_the_command(admin, connect, advance):
    connect(errors=[ValueError()])
    send()
    assert "cs_webhooks_worker" not in text(admin.get(LOG))
    advance(125)
    assert "manage.py cs_webhooks_worker" in text(admin.get(LOG))


def test_a_run_of_rejections_brings_a_warning(admin):
    def warned():
        return "were all rejected" in text(admin.get(LOG))

    send()
    post(body_of(), {})
    assert not warned()
    post(body_of(), {}), post(body_of(), {})
    assert warned()
    send()
    assert not warned()


def test_a_local_send_does_not_clear_the_warning_about_rejections(admin):
    for _ in range(3):
        post(body_of(), {})
    command("send", "entry_published")
    assert "were all rejected" in text(admin.get(LOG))
    with pytest.raises(CommandError, match="has accepted no request yet"):
        command("status", "--max-silence=1h")


@pytest.mark.django_db(transaction=True)
def test_nor_does_a_send_to_the_running_server(django_db_setup, live_server, admin):
    for _ in range(3):
        post(body_of(), {})
    assert "HTTP 200" in command("send", "entry_published", f"--url={live_server.url}")
    assert "were all rejected" in text(admin.get(LOG))


def queries_of(client):
    with CaptureQueriesContext(connection) as captured:
        assert client.get(LOG).status_code == 200
    return [query["sql"] for query in captured]


def test_the_list_makes_nine_queries_however_many_rows_it_shows_and_reads_no_body(admin):
    def queries(count):
        for status in ("rejected", "failed", "succeeded"):
            DeliveryFactory.create_batch(count, status=status, received_at=ago(hours=2))
        DeliveryFactory()
        return queries_of(admin)

    few, many = queries(1), queries(40)
    # Two of them are Django's, for the session and the user.
    assert len(few) == len(many) == 9
    assert connection.ops.quote_name("body") not in " ".join(many)


def test_more_endpoints_cost_the_list_no_query_and_a_schedule_costs_one(admin, configure):
    DeliveryFactory()
    assert len(queries_of(admin)) == 8
    configure(ENDPOINTS={"shop-eu": {}, "shop-us": {}})
    assert len(queries_of(admin)) == 8
    configure(SCHEDULE={"prune": 86400})
    admin.get(LOG)
    assert len(queries_of(admin)) == 9


def test_a_busy_log_costs_one_query_more_to_look_for_loops(admin):
    DeliveryFactory.create_batch(51)
    assert len(queries_of(admin)) == 9


def test_counting_stops_early_but_every_page_and_row_can_be_reached(admin, monkeypatch):
    monkeypatch.setattr(log.CappedPaginator, "limit", 60)
    monkeypatch.setattr(log, "COUNT_LIMIT", 60)
    rows = DeliveryFactory.create_batch(120, status="failed")
    assert "Counting stopped at 60" in text(admin.get(LOG))
    assert listed(admin, "?p=3")[-1] == rows[0]
    assert "120 deliveries" in text(act(admin, "retry"))


@pytest.mark.parametrize("value", ["\0", "'", "9" * 30, "\u202e"])
@pytest.mark.parametrize(
    "name", ["q", "p", "locale", "status__exact", "resource", "received_at__gte"]
)
def test_an_odd_query_is_no_error(admin, name, value):
    DeliveryFactory()
    assert admin.get(f"{LOG}?{name}={quote(value)}").status_code in (200, 302, 400)


def test_nobody_can_add_change_or_delete(admin):
    row = DeliveryFactory()
    record = AuditRecord.objects.create(action="export", count=1)
    for base, pk in ((LOG, row.pk), ("/admin/cs_webhooks/auditrecord/", record.pk)):
        for page in ("add/", f"{pk}/change/", f"{pk}/delete/"):
            assert admin.post(base + page, {"post": "yes"}).status_code == 403
        admin.post(base, {"action": "delete_selected", "_selected_action": pk, "post": "yes"})
        assert admin.get(f"{base}{pk}/change/").status_code == 200
    assert (Delivery.objects.count(), AuditRecord.objects.count()) == (1, 1)


def test_staff_without_the_permission_see_nothing(client, member):
    row = DeliveryFactory()
    client.force_login(member("view_group"))
    for page in ("", f"{row.pk}/change/", f"{row.pk}/body/"):
        assert client.get(LOG + page).status_code == 403


def test_ids_are_shown_and_found(admin):
    first, second, _ = DeliveryFactory.create_batch(3)
    DeliveryFactory(title=f"Recipe #{first.pk}")
    assert f"#{first.pk} just now" in text(admin.get(LOG))
    assert listed(admin, f"?q=%23{first.pk}") == [first]
    assert listed(admin, f"?q=%23{first.pk}+%23{second.pk}") == [second, first]


def test_a_period_is_read_in_the_admins_time_zone_and_kept_in_its_form(admin):
    times = ("13:59:59", "14:00:00", "15:59:59", "16:00:00")
    rows = [DeliveryFactory(received_at=f"2026-03-01T{time}+05:30") for time in times]
    query = "?since=2026-03-01T08:30Z&until=2026-03-01T16:00"
    assert listed(admin, query) == [rows[2], rows[1]]
    assert listed(admin, "?since=&until=2026-03-01T14:00") == [rows[0]]
    page = admin.get(LOG + query)
    assert b'name="since" value="2026-03-01T14:00:00"' in page.content
    assert "for 2 deliveries" in text(press(admin, page, "Replay all"))


def test_each_bar_links_to_the_rows_that_it_counts(admin):
    for hours in (24.01, 23.99, 7, 7, 0):
        DeliveryFactory(received_at=ago(hours=hours))
    hours = admin.get(LOG).context["get_overview"]()["hours"]
    counts = [len(listed(admin, f"?{hour['query']}")) for hour in hours]
    assert counts == [hour["stack"][0][1] for hour in hours] == [1, 2, 1]
