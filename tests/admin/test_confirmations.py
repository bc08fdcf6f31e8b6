"""An answer holds for what its question showed, and the message after it says what happened."""

import pytest
from django.db import connection, transaction

from cs_webhooks.exceptions import DoNotRetry
from cs_webhooks.models import AuditRecord, Delivery
from cs_webhooks.testing.factories import DeliveryFactory
from tests.support.running import ago, command, fresh, statuses
from tests.support.sending import send

from .pages import LOG, RECEIVERS, act, buttons, details, link, press, text

pytestmark = pytest.mark.django_db

CHANGED = "changed since they were counted"
FAILED = "?status__exact=failed"


def set_status(row, status):
    Delivery.objects.filter(pk=row.pk).update(status=status)


def test_a_replay_asks_again_when_an_unpublish_has_come_meanwhile(admin, connect):
    spy = connect()
    question = act(admin, "replay", [send()])
    assert "superseded" not in text(question)
    send("entry_unpublished")
    again = press(admin, question, "Run it")
    assert (CHANGED in text(again), "superseded" in text(again), len(spy.calls)) == (True, True, 1)
    press(admin, again, "Run it")
    assert len(spy.calls) == 2


@pytest.mark.parametrize(
    ("action", "answer"),
    [("discard", "Discard it"), ("retry", "Run it"), ("erase", "Erase for good")],
)
def test_an_older_row_that_has_entered_the_filter_makes_it_ask_again(admin, action, answer):
    older = DeliveryFactory(uid="older")
    DeliveryFactory(uid="counted", status="failed")
    question = act(admin, action, query=FAILED)
    set_status(older, "failed")
    assert CHANGED in text(press(admin, question, answer))
    assert (statuses(), AuditRecord.objects.count()) == (["failed", "failed"], 0)


def test_in_a_busy_log_the_second_answer_holds_for_the_rows_that_were_counted(admin):
    first, second, _ = DeliveryFactory(), DeliveryFactory(), DeliveryFactory(status="failed")
    question = act(admin, "discard", query=FAILED)
    set_status(first, "failed")
    again = press(admin, question, "Discard it")
    set_status(second, "failed")
    after = text(press(admin, again, "Discard all 2"))
    assert statuses() == ["discarded", "failed", "discarded"]
    assert "2 deliveries was discarded. 1 more delivery has come to match" in after


def test_a_new_warning_makes_it_ask_however_often_it_has_asked(admin, connect):
    spy = connect()
    question = act(admin, "replay", [send(uid="a"), send(uid="b")])
    for uid in "ab":
        send("entry_unpublished", uid=uid)
        question = press(admin, question, "Run all 2")
        assert (CHANGED in text(question), len(spy.calls)) == (True, 2)


def test_an_erase_asks_again_when_the_entry_has_had_another_delivery(admin):
    question = press(admin, details(admin, send(version=1)), "Erase")
    send(version=2)
    assert "2 deliveries will be removed" in text(press(admin, question, "Erase for good"))


def test_a_count_that_cannot_be_read_makes_it_ask_again(admin):
    question = act(admin, "discard", [DeliveryFactory(status="failed")])
    assert CHANGED in text(press(admin, question, "Discard it", agreed="damaged"))
    assert statuses() == ["failed"]


def test_the_discard_command_takes_only_what_it_counted(monkeypatch):
    older = DeliveryFactory()
    DeliveryFactory(status="failed")
    monkeypatch.setattr("builtins.input", lambda prompt: set_status(older, "failed") or "yes")
    command("discard", "--status=failed")
    assert statuses() == ["failed", "discarded"]


def test_the_retry_command_leaves_out_what_was_superseded_while_it_asked(connect, monkeypatch):
    spy = connect()
    row = send()
    monkeypatch.setattr("builtins.input", lambda prompt: send("entry_unpublished") and "yes")
    monkeypatch.setattr(
        "cs_webhooks.management.base.WebhooksCommand.is_run_at_a_terminal", lambda self: True
    )
    assert "changed while the question was open: 1" in command("retry", row.pk, "--replay")
    assert len(spy.calls) == 1


def test_a_retry_for_a_paused_receiver_does_not_say_that_it_ran(admin, connect):
    connect(errors=[DoNotRetry()], dispatch_uid="shop.index")
    row = send()
    command("pause", "shop.index")
    after = text(press(admin, details(admin, row), "Retry"))
    assert "was run again" not in after
    assert (
        f"No receiver has run for delivery #{row.pk}. Its status is now: Pending (its rec" in after
    )


def test_the_message_names_the_receivers_that_ran(admin, connect):
    connect(dispatch_uid="shop.index"), connect(dispatch_uid="shop.mail")
    row = send()
    command("pause", "shop.index")
    assert "was run again: mail. Its" in text(press(admin, details(admin, row), "Replay"))


@pytest.mark.parametrize("runner", ["after_response", "worker"])
def test_a_second_click_on_a_rows_button_says_what_the_first_did(admin, connect, configure, runner):
    connect(errors=[DoNotRetry()])
    page = details(admin, send())
    configure(RUNNER=runner)
    press(admin, page, "Retry")
    after = text(press(admin, page, "Retry"))
    assert ("Nothing was started" in after, "queued 1 delivery" in after) == (False, True)


@pytest.mark.parametrize(
    ("action", "answer", "words"),
    [
        ("retry", "Run all 2", "queued 2 deliveries"),
        ("replay", "Run all 2", "queued 2 deliveries"),
        ("discard", "Discard all 2", "discarded the work on 2 deliveries"),
        ("erase", "Erase for good", "erased the deliveries"),
    ],
)
def test_a_second_answer_says_what_the_first_did(admin, connect, action, answer, words):
    connect(errors=[DoNotRetry()] * 4)
    question = act(admin, action, [send(uid="a"), send(uid="b")])
    press(admin, question, answer)
    assert words in text(press(admin, question, answer))
    assert AuditRecord.objects.count() == 1


def test_a_button_of_a_delivery_that_is_gone_says_so(admin):
    row = DeliveryFactory(status="failed")
    page = details(admin, row)
    command("erase", row.uid, "--no-input")
    assert f"#{row.pk} is no longer in the log" in text(press(admin, page, "Retry"))


def test_discarding_a_running_call_warns_that_it_carries_on(admin, connect):
    seen = []

    def look_at_the_question(**kwargs):
        seen.append(text(act(admin, "discard")))
        raise DoNotRetry

    connect(function=look_at_the_question)
    send()
    assert "cannot stop" in seen[0]
    assert "cannot stop" not in text(act(admin, "discard"))


def test_a_delivery_behind_a_running_one_links_to_it(admin, configure):
    configure(RUNNER="worker")
    running, behind = send(version=1), send(version=2)
    Delivery.objects.filter(pk=running.pk).update(
        status="processing", held_resource=running.resource, next_attempt_at=ago(minutes=-5)
    )
    for page in (admin.get(LOG), details(admin, behind)):
        assert f"behind a running delivery #{running.pk}" in text(page)
        assert link(page, f"#{running.pk}") == f"{LOG}{running.pk}/change/"


def test_run_on_past_deliveries_says_that_it_includes_discarded_calls(admin, connect):
    connect(errors=[DoNotRetry()] * 2)
    row, _ = send(uid="a"), send(uid="b")
    assert "discarded" not in text(press(admin, admin.get(RECEIVERS), "Run on past deliveries"))
    command("discard", row.pk, "--no-input")
    question = press(admin, admin.get(RECEIVERS), "Run on past deliveries")
    assert "This includes 1 delivery whose work was discarded" in text(question)


@pytest.mark.parametrize(
    "button", ["{row}retry/", "{row}replay/", "{row}discard/", "pause/", "resume/", "probe/"]
)
def test_signing_in_after_a_lost_session_leads_to_a_page(admin, button):
    row = DeliveryFactory(status="failed")
    url = button.format(row=f"{LOG}{row.pk}/") if "{" in button else RECEIVERS + button
    admin.logout()
    assert f"next={url}" in admin.post(url).url
    admin.force_login(admin.user)
    page = admin.get(url, headers={"Accept": "text/html"}, follow=True)
    assert page.wsgi_request.path == (f"{LOG}{row.pk}/change/" if "{" in button else RECEIVERS)
    assert ("Nothing was done" in text(page), fresh(row).status) == (True, "failed")


@pytest.mark.parametrize("label", ["Retry its failures", "Run on past deliveries", "Discard"])
def test_cancel_and_the_answer_return_to_the_receivers(admin, connect, label):
    connect(errors=[DoNotRetry()])
    send()
    question = press(admin, press(admin, admin.get(RECEIVERS), label), "Count again")
    assert link(question, "Cancel") == RECEIVERS
    assert press(admin, question, buttons(question)[-1]).redirect_chain == [(RECEIVERS, 302)]


def test_cancelling_an_erase_returns_to_call_details(admin):
    row = send()
    assert link(press(admin, details(admin, row), "Erase"), "Cancel") == f"{LOG}{row.pk}/change/"


@pytest.mark.parametrize("url", ["https://example.com/", "//example.com/", "javascript:void(0)"])
def test_cancel_never_leaves_the_site(admin, url):
    question = press(admin, details(admin, send()), "Erase", began_at=url)
    assert link(question, "Cancel") == LOG


def wrap_each_post(get_response):
    def middleware(request):
        with transaction.atomic():
            return get_response(request)

    return middleware


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("runner", ["after_response", "before_response"])
def test_no_action_runs_a_receiver_in_a_middlewares_transaction(
    admin, connect, configure, settings, runner
):
    in_transaction = []

    def note(**kwargs):
        in_transaction.append(connection.in_atomic_block)
        raise DoNotRetry

    configure(RUNNER=runner)
    connect(function=note, dispatch_uid="shop.index")
    row = send()
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, f"{__name__}.wrap_each_post"]
    for label in ("Retry", "Replay"):
        assert "1 delivery is queued" in text(press(admin, details(admin, row), label))
    press(admin, act(admin, "retry"), "Run it")
    press(admin, admin.get(RECEIVERS), "Pause")
    press(admin, details(admin, row), "Retry")
    press(admin, admin.get(RECEIVERS), "Resume")
    assert in_transaction == [False] * 5


@pytest.mark.django_db(transaction=True)
def test_nor_does_a_discard_send_its_alert_in_that_transaction(admin, connect, settings):
    in_transaction = []
    connect("delivery_failed", lambda **kwargs: in_transaction.append(connection.in_atomic_block))
    connect(errors=[DoNotRetry()], dispatch_uid="shop.index")
    connect(errors=[ValueError()], dispatch_uid="shop.mail")
    row = send()
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, f"{__name__}.wrap_each_post"]
    press(admin, press(admin, details(admin, row), "Discard", receiver="shop.mail"), "Discard it")
    assert in_transaction == [False]
