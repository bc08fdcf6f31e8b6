"""The Receivers page, and what the log and Call Details say and do by receiver."""

import pytest
from django.db import connection
from django.test import Client
from django.test.utils import CaptureQueriesContext
from django.utils.timezone import localtime

from cs_webhooks.exceptions import DoNotRetry
from cs_webhooks.models import AuditRecord, Delivery, Receiver
from cs_webhooks.testing.factories import AttemptFactory, DeliveryFactory
from tests.operations.rows import TIMEOUT, call, process
from tests.support.running import ago, fresh, statuses, work
from tests.support.sending import send

from .pages import LOG, RECEIVERS, act, buttons, details, link, listed, press, text

pytestmark = pytest.mark.django_db


def behind(admin, page, label):
    return listed(admin, link(page, label).removeprefix(LOG))


def test_a_receiver_shows_its_filters_figures_and_errors(admin, connect):
    connect("entry_published entry_deleted", dispatch_uid="shop.index", locale=["de", "fr"])
    call(duration=0.01), call(duration=0.02), call(duration=3, changed_at=ago(hours=2))
    for time in ("2026-03-01T14:00:30+05:30", "2026-03-01T15:59:30+05:30"):
        row = DeliveryFactory(received_at=time)
        call(state="failed", delivery=row, changed_at=ago(hours=3, minutes=1), **TIMEOUT)
    page = text(admin.get(RECEIVERS))
    for words in (
        "shop. index",
        "entry_published",
        "locale=de, fr",
        "3 Succeeded 2 Failed Typical 20.0 ms Slowest 3.0 s Last success just now",
        "TimeoutError no answer search.py:12 in index 2",
        "From 2026-03-01 14:00 To 2026-03-01 16:00 3 hours ago",
    ):
        assert words in page


def test_every_count_links_to_its_rows(admin):
    good, other_error = call(), call(state="failed", **{**TIMEOUT, "error_type": "KeyError"})
    group = [call(state="retrying", **TIMEOUT), call(state="failed", **TIMEOUT)]
    call("shop.mail", "discarded", **TIMEOUT)
    page = admin.get(RECEIVERS)
    assert behind(admin, page, "1 Succeeded") == [good]
    assert behind(admin, page, "2 Failed") == [group[1], other_error]
    assert behind(admin, page, "2") == group[::-1]
    assert len(behind(admin, admin.get(LOG + "?state=failed&receiver=shop.mail"), "index")) == 4


def test_a_failing_row_names_its_receiver_and_error(admin, connect):
    connect(errors=[DoNotRetry("<b>index</b> is gone")], dispatch_uid="shop.index")
    send()
    assert "Failed 1 attempt index DoNotRetry: <b>index</b> is gone" in text(admin.get(LOG))
    assert b"<b>index" not in admin.get(LOG).content + admin.get(RECEIVERS).content


def test_retry_on_an_error_group_runs_only_that(admin, connect):
    index = connect(errors=[ValueError(), ValueError(), KeyError()], dispatch_uid="shop.index")
    mail = connect(errors=[DoNotRetry()] * 3, dispatch_uid="shop.mail")
    send(uid="a"), send(uid="b"), send(uid="c")
    question = press(admin, admin.get(RECEIVERS), "Retry", receiver="ValueError")
    for words in ("Only shop.index will run", "where it failed with: ValueError"):
        assert words in text(question)
    press(admin, question, "Run all 2")
    assert (index.seen("uid")[3:], len(mail.calls)) == (["a", "b"], 3)


def test_retry_on_a_receiver_can_be_held_to_a_period(admin, connect):
    index = connect(errors=[DoNotRetry()] * 3, dispatch_uid="shop.index")
    for hours in (5, 3, 1):
        Delivery.objects.filter(pk=send(uid=f"h{hours}").pk).update(received_at=ago(hours=hours))
    question = press(admin, admin.get(RECEIVERS), "Retry its failures")
    assert "for 3 deliveries" in text(question)
    assert "cannot be read" in text(press(admin, question, "Count again", since="teatime"))
    since, until = (f"{localtime(ago(hours=hours)):%FT%R}" for hours in (4, 2))
    press(admin, press(admin, question, "Count again", since=since, until=until), "Run it")
    assert index.seen("uid")[3:] == ["h3"]
    assert all(word in AuditRecord.objects.get().scope for word in ("shop.index", "since", "until"))


def test_a_retry_takes_the_period_that_is_typed_on_its_confirmation(admin, connect):
    connect(errors=[DoNotRetry()] * 2)
    Delivery.objects.filter(pk=send(uid="old").pk).update(received_at=ago(hours=5))
    send(uid="new")
    press(admin, act(admin, "retry"), "Run all 2", since=f"{localtime(ago(hours=4)):%FT%R}")
    assert statuses() == ["failed", "succeeded"]


@pytest.mark.parametrize(
    ("action", "answer"),
    [("replay", "Run all 2"), ("discard", "Discard all 2"), ("erase", "Erase for good")],
)
def test_a_period_that_was_typed_and_not_counted_asks_again(admin, connect, action, answer):
    connect(errors=[DoNotRetry()] * 2)
    Delivery.objects.filter(pk=send(uid="old").pk).update(received_at=ago(hours=5))
    send(uid="new")
    again = press(admin, act(admin, action), answer, since=f"{localtime(ago(hours=4)):%FT%R}")
    assert ("counted again" in text(again), AuditRecord.objects.count()) == (True, 0)
    press(admin, again, buttons(again)[-1])
    assert AuditRecord.objects.get().count == 1


def test_a_new_receiver_runs_over_last_week_and_no_other_does(admin, connect):
    mail = connect(dispatch_uid="shop.mail", uid=["old", "a"])
    Delivery.objects.filter(pk=send(uid="old").pk).update(received_at=ago(days=8))
    send(uid="a"), send(uid="unhandled")
    new = connect(dispatch_uid="shop.new")
    question = press(admin, admin.get(RECEIVERS), "Run on past deliveries", receiver="shop.new")
    press(admin, question, "Run all 2")
    assert (new.seen("uid"), len(mail.calls)) == (["a", "unhandled"], 2)
    assert "shop.new" in AuditRecord.objects.get().scope


def test_call_details_run_each_receiver_on_its_own(admin, connect):
    mail = connect(dispatch_uid="shop.mail")
    index = connect(errors=[DoNotRetry()], dispatch_uid="shop.index")
    row = send()
    new = connect(dispatch_uid="shop.new")
    page = details(admin, row)
    for label, name, calls in (
        ("Run", "shop.new", [1, 1, 1]),
        ("Run again", "shop.mail", [2, 1, 1]),
        ("Retry", "shop.index", [2, 2, 1]),
    ):
        press(admin, page, label, receiver=name)
        assert [len(spy.calls) for spy in (mail, index, new)] == calls


def test_a_failed_burst_is_found_and_retried_through_its_members(admin, connect, advance):
    build = connect("burst_settled", errors=[DoNotRetry("no disk")], dispatch_uid="shop.build")
    rows = [send(uid="a"), send(uid="b")]
    advance(31), work()
    page = admin.get(RECEIVERS)
    assert behind(admin, page, "1 Failed") == rows[::-1]
    assert text(admin.get(LOG)).count("build DoNotRetry: no disk") == 2
    assert "Failed shop.build burst_settled" in text(details(admin, rows[0]))
    press(admin, press(admin, page, "Retry"), "Run all 2")
    assert ([len(each["events"]) for each in build.calls], statuses()) == (
        [2, 2],
        ["succeeded"] * 2,
    )


def test_a_delayed_call_shows_its_time_and_can_be_run_now(admin, connect):
    spy = connect(delay=600)
    page = details(admin, send())
    assert all(words in text(page) for words in ("Delayed", "has a delay", "due at"))
    press(admin, page, "Run")
    assert (len(spy.calls), statuses()) == (1, ["succeeded"])


def test_a_delivery_with_attempts_but_no_calls_shows_who_has_had_it(admin, connect):
    connect(dispatch_uid="myapp.receivers.purge_page")
    page = details(admin, AttemptFactory().delivery)
    assert "Receivers Succeeded myapp.receivers.purge_page" in text(page)
    assert ("Run" in buttons(page), "Run again" in buttons(page)) == (False, True)


def test_calls_wait_under_a_banner_while_paused_and_run_on_resume(admin, connect):
    index = connect(dispatch_uid="shop.index")
    assert "Paused just now · ada@example.com" in text(press(admin, admin.get(RECEIVERS), "Pause"))
    send(version=1), send(version=2)
    log = admin.get(LOG)
    assert ("shop.index is paused" in text(log), index.calls) == (True, [])
    after = press(admin, log, "Resume")
    assert (after.redirect_chain, index.seen("version")) == ([(LOG, 302)], [1, 2])
    assert statuses() == ["succeeded"] * 2
    assert [r.action for r in AuditRecord.objects.order_by("pk")] == ["pause", "resume"]


def test_pausing_takes_a_post_a_csrf_token_a_permission_and_a_known_name(client, member, connect):
    connect(dispatch_uid="shop.index")
    url, form = f"{RECEIVERS}pause/", {"name": "shop.index"}
    client.force_login(member("pause_receiver", email="a@example.com"))
    assert (client.get(RECEIVERS).status_code, client.post(url, form).status_code) == (403, 403)
    client.force_login(member("view_delivery", email="b@example.com"))
    assert (buttons(client.get(RECEIVERS)), client.post(url, form).status_code) == ([], 403)
    allowed, strict = member("view_delivery", "pause_receiver"), Client(enforce_csrf_checks=True)
    client.force_login(allowed), strict.force_login(allowed)
    assert (client.get(url).status_code, strict.post(url, form).status_code) == (405, 403)
    assert "known ones are: shop.index" in text(client.post(url, {"name": "x\0"}, follow=True))
    assert not Receiver.objects.exists()
    client.post(url, form)
    assert Receiver.objects.get().name == "shop.index"


def test_processes_are_listed_and_missed(admin, connect, configure):
    configure(RUNNER="worker")
    connect(dispatch_uid="shop.index")
    assert "No worker is running" in text(admin.get(RECEIVERS))
    process(names=["shop.index"])
    page = text(admin.get(RECEIVERS))
    assert ("worker 7 on box" in page, "No worker" in page, "differ" in page) == (
        True,
        False,
        False,
    )
    process(pid=8)
    assert "Not connected in worker 8 on box: shop.index" in text(admin.get(RECEIVERS))


def test_the_log_warns_of_a_receiver_that_has_run_for_15_minutes(admin, advance):
    row = DeliveryFactory(status="processing", next_attempt_at=ago(hours=-1))
    call(state="running", delivery=row, changed_at=ago(minutes=14))
    assert "has been running" not in text(admin.get(LOG))
    advance(120)
    page = admin.get(LOG)
    assert "shop.index has been running for" in text(page)
    assert link(page, "See the delivery") == f"{LOG}{row.pk}/change/"


def test_the_log_warns_of_a_loop(admin):
    DeliveryFactory.create_batch(50, uid="spin"), DeliveryFactory()
    assert "write-back-loops" not in text(admin.get(LOG))
    last = DeliveryFactory(uid="spin")
    page = admin.get(LOG)
    assert "write-back-loops" in text(page)
    assert behind(admin, page, "See its deliveries")[0] == fresh(last)


def test_the_page_makes_no_query_for_a_row(admin):
    def queries(times):
        for state in ("succeeded", "failed"):
            call(state=state, times=times, **(TIMEOUT if state == "failed" else {}))
        with CaptureQueriesContext(connection) as captured:
            page = admin.get(RECEIVERS)
        return len(captured), "1000+ Failed" in text(page)

    assert [queries(1), queries(1000)] == [(24, False), (24, True)]
