import pytest
from django.db import connection
from django.test import Client
from django.test.utils import CaptureQueriesContext

from cs_webhooks.exceptions import DoNotRetry
from cs_webhooks.models import Attempt, AuditRecord, Delivery
from cs_webhooks.testing.factories import DeliveryFactory
from tests.support.running import fresh, statuses, work
from tests.support.sending import send

from .pages import LOG, act, confirm, details, text

pytestmark = pytest.mark.django_db


def test_retry_runs_one_row_and_returns_to_the_filtered_log(admin, connect):
    spy = connect(errors=[DoNotRetry()])
    row = send()
    url = f"{LOG}{row.pk}/retry/?_changelist_filters=status__exact%3Dfailed"
    assert f'formaction="{url}"' in admin.get(f"{LOG}?status__exact=failed").content.decode()
    response = admin.post(url, {"from_log": 1}, follow=True)
    assert response.redirect_chain == [(f"{LOG}?status__exact=failed", 302)]
    assert "Its status is now: Succeeded" in text(response)
    assert (len(spy.calls), row.attempts.last().user) == (2, admin.user)


@pytest.mark.django_db(transaction=True)
def test_a_receiver_does_not_run_in_the_admins_transaction(admin, connect, monkeypatch):
    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", True)
    row, nested = DeliveryFactory(), []
    connect(function=lambda **kwargs: nested.append(connection.in_atomic_block))
    admin.post(f"{LOG}{row.pk}/replay/")
    confirm(admin, act(admin, "replay"))
    assert nested == [False, False]


@pytest.mark.parametrize("action", ["retry", "replay"])
def test_it_takes_a_post_a_csrf_token_and_its_own_permission(client, member, connect, action):
    spy, row = connect(), DeliveryFactory(status="failed")
    url, other = f"{LOG}{row.pk}/{action}/", {"retry": "replay", "replay": "retry"}[action]
    client.force_login(member("view_delivery", f"{other}_delivery"))
    assert client.post(url).status_code == 403
    assert url not in client.get(LOG).content.decode() + details(client, row).content.decode()
    client.post(LOG, {"action": action, "_selected_action": row.pk, "confirm": "all"})
    allowed = member("view_delivery", f"{action}_delivery", email="bo@example.com")
    strict = Client(enforce_csrf_checks=True)
    for each in (client, strict):
        each.force_login(allowed)
    assert (client.get(url).status_code, strict.post(url).status_code, spy.calls) == (405, 403, [])
    client.post(url)
    assert len(spy.calls) == 1


@pytest.mark.parametrize("action", ["retry", "replay"])
def test_a_double_click_runs_it_once(admin, connect, action):
    spy = connect(errors=[DoNotRetry()] * 9)
    row = send()
    token = details(admin, row).context["token"]
    page = act(admin, action, [row])
    for _ in range(2):
        admin.post(f"{LOG}{row.pk}/{action}/", {"token": token})
    assert len(spy.calls) == 2
    for _ in range(2):
        confirm(admin, page)
    assert (len(spy.calls), AuditRecord.objects.count()) == (3, 2)


def test_a_superseded_row_runs_only_after_a_warning(admin, connect):
    spy = connect(errors=[DoNotRetry()])
    row = send()
    send("entry_unpublished")
    warning = admin.post(f"{LOG}{row.pk}/retry/")
    assert ("withdrawn content" in text(warning), len(spy.calls)) == (True, 1)
    confirm(admin, warning)
    assert fresh(row).status == "succeeded"


def test_a_bulk_run_shows_its_counts_and_can_leave_out_the_superseded(admin, connect):
    spy = connect()
    old, _ = DeliveryFactory(status="failed", uid="a"), DeliveryFactory(status="failed", uid="b")
    DeliveryFactory(event_type="entry_unpublished", uid="a")
    DeliveryFactory(status="rejected")
    page = act(admin, "retry")
    for words in ("for 2 deliveries", "2 others are left out", "1 delivery has been superseded"):
        assert words in text(page)
    assert spy.calls == []
    late = DeliveryFactory(status="failed")
    confirm(admin, page, "current")
    assert (spy.seen("uid"), fresh(old).status, fresh(late).status) == (["b"], "failed", "failed")


@pytest.mark.heavy
def test_5000_rows_go_to_the_runner_in_a_few_queries(admin, configure, connect):
    configure(RUNNER="worker")
    spy = connect()
    Delivery.objects.bulk_create(DeliveryFactory.build_batch(5000, status="failed"), batch_size=250)
    other = DeliveryFactory(status="failed", locale="fr")
    page = act(admin, "retry", query="?locale=en-us")
    with CaptureQueriesContext(connection) as queries:
        confirm(admin, page)
    assert len(queries) < 100
    assert (statuses().count("pending"), fresh(other).status, spy.calls) == (5000, "failed", [])
    record = AuditRecord.objects.get()
    assert (record.user, record.count) == (admin.user, 5000)
    assert record.scope == "all that match ?locale=en-us"


def test_a_user_who_is_deleted_before_the_run_is_still_named(admin, configure, connect):
    configure(RUNNER="worker")
    connect()
    row = DeliveryFactory()
    admin.post(f"{LOG}{row.pk}/replay/")
    admin.user.delete()
    work()
    for record in (Attempt.objects.get(), AuditRecord.objects.get()):
        assert (record.user, record.username) == (None, "ada@example.com")
