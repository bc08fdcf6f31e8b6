"""What an operator sees and can do after a receiver was renamed, with or without the option."""

import pytest
from django.core import checks

from cs_webhooks import signals, testing
from cs_webhooks.exceptions import DoNotRetry
from cs_webhooks.models import Call
from cs_webhooks.status import get_status
from tests.admin.pages import LOG, RECEIVERS, buttons, confirm, details, listed, press, text
from tests.support.running import command, statuses, work
from tests.support.sending import send

from .rows import process

pytestmark = pytest.mark.django_db

OLD, NEW = "shop.old", "shop.new"


@pytest.fixture
def admin(client, member):
    client.force_login(member())
    return client


def remove_old(signal="entry_published"):
    getattr(signals, signal).disconnect(dispatch_uid=OLD)


@pytest.fixture
def history(connect):
    """The old name has a call that succeeded, one that failed, and one that is paused."""
    connect(errors=[None, DoNotRetry("bad")], dispatch_uid=OLD)
    rows = [send(uid="a"), send(uid="b")]
    command("pause", OLD)
    rows.append(send(uid="c"))
    remove_old()
    return rows


@pytest.fixture
def renamed(history, connect):
    return connect(dispatch_uid=NEW, previous_names=[OLD])


def database_warnings():
    found = checks.run_checks(tags=["database"], databases=["default"])
    return [message.msg for message in found if message.id == "cs_webhooks.W026"]


def test_calls_without_a_receiver_are_a_problem_after_two_minutes(history, admin):
    testing.advance(100)
    assert get_status()["ok"]
    testing.advance(25)
    [problem] = get_status()["problems"]
    assert "No live process has the receiver shop.old, which has 1 unfinished call." in problem
    assert "previous_names=['shop.old']" in problem
    assert "Discard" in problem
    assert problem in text(admin.get(LOG))
    assert database_warnings() == [problem]
    process(names=[OLD])
    assert (get_status()["problems"], database_warnings()) == ([], [])


def test_calls_that_keep_failing_as_missing_stay_a_problem(connect, admin):
    connect(dispatch_uid=OLD, delay=10)
    send()
    remove_old()
    testing.advance(200)
    assert Call.objects.get().outcome == "missing"
    assert "No live process has the receiver shop.old" in get_status()["problems"][0]
    assert "No live process has" in text(admin.get(LOG))


def test_a_delayed_call_without_a_receiver_has_a_banner(connect, admin):
    connect(dispatch_uid=OLD, delay=3600)
    send()
    remove_old()
    testing.advance(125)
    assert "No live process has" in text(admin.get(LOG))


def test_the_card_discards_the_calls_without_a_receiver(history, admin):
    testing.advance(125)
    question = press(admin, admin.get(RECEIVERS), "Discard these calls")
    assert "its call is unfinished" in text(question)
    confirm(admin, question)
    assert statuses() == ["succeeded", "failed", "discarded"]
    assert get_status()["ok"]


def test_the_command_in_the_message_ends_the_problem(history):
    testing.advance(125)
    arguments = get_status()["problems"][0].partition("cs_webhooks_discard ")[2].split()[:2]
    command("discard", *arguments, "--no-input")
    assert get_status()["ok"]


def test_discard_needs_its_permission(history, client, member):
    testing.advance(125)
    client.force_login(member("view_delivery"))
    assert "Discard these calls" not in buttons(client.get(RECEIVERS))


def test_a_renamed_receiver_has_one_card_with_its_pause_and_all_its_calls(renamed, admin, advance):
    advance(125)
    process(names=[OLD])
    status = get_status()
    assert (list(status["by_receiver"]), status["ok"]) == ([NEW], True)
    page = admin.get(RECEIVERS)
    assert page.content.count(b'<section class="cs-receiver') == 1
    for words in ("1 Succeeded 1 Failed 1 Paused", "Paused 2", "previous_names=shop.old"):
        assert words in text(page)
    press(admin, page, "Resume")
    work()
    assert renamed.seen("uid") == ["c"]


@pytest.mark.parametrize("name", [OLD, NEW])
def test_the_log_filters_by_either_name(renamed, admin, name):
    assert [row.uid for row in listed(admin, f"?receiver={name}")] == ["c", "b", "a"]
    assert [row.uid for row in listed(admin, f"?receiver={name}&state=failed")] == ["b"]


@pytest.mark.parametrize("name", [OLD, NEW])
def test_a_catch_up_leaves_out_what_the_old_name_has_handled(renamed, name):
    command("resume", name)
    command("retry", "--receiver", name, "--no-input")
    work()
    assert sorted(renamed.seen("uid")) == ["b", "c"]
    assert statuses() == ["succeeded"] * 3


def test_a_replay_runs_the_old_names_call_again(renamed, history):
    command("resume", NEW)
    command("retry", history[0].pk, "--replay", "--receiver", NEW, "--no-input")
    assert "a" in renamed.seen("uid")
    assert history[0].calls.count() == 1


def test_discard_covers_the_old_names_calls(renamed):
    command("discard", "--receiver", NEW, "--no-input")
    assert statuses() == ["succeeded", "discarded", "discarded"]


def test_what_the_old_name_has_handled_counts_as_handled(renamed, history, admin):
    [outcome] = history[0].get_outcomes()
    assert (outcome["receiver"], outcome["state"]) == (NEW, "succeeded")
    page = text(details(admin, history[0]))
    assert "Every matching receiver has handled it." in page
    assert "Not called" not in page
    assert "new is paused, and gets it" in text(details(admin, history[2]))


@pytest.mark.parametrize(("act", "status"), [("retry", "succeeded"), ("discard", "discarded")])
def test_a_failed_burst_of_the_old_name_can_be_retried_or_discarded(connect, act, status):
    connect("burst_settled", errors=[DoNotRetry()], dispatch_uid=OLD)
    send()
    testing.advance(31)
    remove_old("burst_settled")
    connect("burst_settled", dispatch_uid=NEW, previous_names=[OLD])
    command(act, "--receiver", NEW, "--no-input")
    assert statuses() == [status]
    assert not Call.objects.filter(state="failed").exists()


def test_an_outage_under_the_old_name_shows_and_can_be_probed(connect, admin):
    connect(errors=[OSError("refused")], dispatch_uid=OLD, outage_after=1)
    send()
    remove_old()
    connect(dispatch_uid=NEW, previous_names=[OLD], outage_after=1)
    assert "shop.new is down: OSError: refused" in get_status()["problems"][0]
    press(admin, admin.get(RECEIVERS), "Try now")
    work()
    assert statuses() == ["succeeded"]
