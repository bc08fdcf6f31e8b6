"""The commands that pause, discard and erase, and retrying one receiver."""

from io import StringIO

import pytest
from django.core.management import CommandError

from cs_webhooks.models import UNFINISHED, AuditRecord, Burst, Delivery
from tests.support.running import command, statuses, work
from tests.support.sending import send

pytestmark = pytest.mark.django_db


@pytest.fixture
def answer(monkeypatch):
    """Give this answer to the next question, or else the function's."""

    def answer(reply):
        monkeypatch.setattr("builtins.input", reply if callable(reply) else lambda _: reply)

    return answer


def audited():
    return list(AuditRecord.objects.order_by("pk").values_list("action", flat=True))


@pytest.mark.parametrize("signal", ["entry_published", "burst_settled"])
def test_paused_work_is_not_overdue(connect, advance, signal):
    spy = connect(signal, dispatch_uid="shop.index")
    assert command("pause", "index") == "Paused shop.index.\n"
    send(), advance(400), work(), advance(400)
    assert "shop.index is paused" in command("status")
    assert spy.calls == []
    command("pause", "index", "--resume"), advance(400), work()
    assert (len(spy.calls), statuses()) == (1, ["succeeded"])


def test_calls_gather_during_a_pause_and_run_in_order_on_resume(connect):
    spy, other = connect(dispatch_uid="shop.index"), connect(dispatch_uid="shop.mail")
    assert "is not paused" in command("pause", "index", "--resume")
    command("pause", "index")
    assert "already paused" in command("pause", "shop.index")
    for version in (1, 2, 3):
        send(version=version)
    assert (spy.calls, other.seen("version")) == ([], [1, 2, 3])
    assert "Resumed shop.index" in command("pause", "index", "--resume")
    assert (spy.seen("version"), len(other.calls)) == ([1, 2, 3], 3)
    assert audited() == ["pause", "resume"]


@pytest.mark.parametrize(
    "arguments", ["pause nope", "retry --receiver=nope", "discard --receiver="]
)
def test_an_unknown_name_lists_the_known(connect, arguments):
    connect(dispatch_uid="shop.index")
    with pytest.raises(CommandError, match=r"known ones are: shop\.index"):
        command(*arguments.split())


def test_discard_asks_first_and_the_line_goes_on(connect, answer):
    spy = connect(errors=[ValueError()])
    blocking, _ = send(version=1), send(version=2)
    assert command("discard", blocking.pk, "--dry-run") == "Would discard: 1\n"
    answer("no")
    assert "Nothing was discarded" in command("discard", blocking.pk)
    assert (statuses(), audited()) == (["retrying", "pending"], [])
    answer("yes")
    assert "Discarded: 1" in command("discard", blocking.pk)
    assert (statuses(), audited()) == (["discarded", "succeeded"], ["discard"])
    assert "Nothing to discard" in command("discard", "--status=succeeded")
    command("retry", "--status=discarded")
    assert spy.seen("version") == [1, 2, 1]


def test_discard_of_one_receiver_leaves_the_others(connect, advance):
    index = connect(errors=[ValueError()], dispatch_uid="shop.index")
    mail = connect(errors=[ValueError()], dispatch_uid="shop.mail")
    send()
    command("discard", "--receiver=index", "--no-input"), advance(100), work()
    assert (len(index.calls), len(mail.calls)) == (1, 2)


def test_discard_spares_what_arrives_during_the_question(connect, answer):
    connect(errors=[ValueError()] * 2)
    send(uid="a")
    answer(lambda _: send(uid="b") and "yes")
    command("discard", "--status=retrying")
    assert statuses() == ["discarded", "retrying"]


def test_discard_needs_a_selection_and_an_answer(connect, monkeypatch):
    connect(errors=[ValueError()])
    with pytest.raises(CommandError, match="Give delivery ids"):
        command("discard", "--no-input")
    monkeypatch.setattr("sys.stdin", StringIO())
    with pytest.raises(CommandError, match="Pass --no-input"):
        command("discard", send().pk)


def test_erase_asks_first_and_says_what_it_cannot_find(answer):
    send(uid="a"), send(uid="a", version=2), send(uid="b")
    output = command("erase", "a", "typo", "--dry-run")
    for words in ("a: 2 in the log", "typo: nothing", "inside other entries", "Would erase: 2"):
        assert words in output
    answer("")
    assert "Nothing was erased" in command("erase", "a")
    with pytest.raises(CommandError, match="empty"):
        command("erase", " ", "--no-input")
    assert (Delivery.objects.count(), audited()) == (3, [])
    assert "Erased: 2" in command("erase", "a", "--no-input")
    assert (Delivery.objects.get().uid, audited()) == ("b", ["erase"])


@pytest.mark.parametrize("others", [[], ["b"]])
@pytest.mark.parametrize("settled", [False, True])
def test_erase_leaves_no_work_stuck(connect, advance, others, settled):
    spy = connect(errors=[ValueError()])
    build = connect("burst_settled", errors=[ValueError()] * settled)
    for version, uid in enumerate(["a", "a", *others]):
        send(uid=uid, version=version)
    if settled:
        advance(31), work()
    command("erase", "a", "--no-input")
    build.calls.clear(), advance(400), work()
    assert [[event.uid for event in call["events"]] for call in build.calls] == [others][
        : len(others)
    ]
    assert not Burst.objects.filter(status__in=UNFINISHED).exists()
    send(uid="a", version=9), advance(400), work()
    assert (spy.seen("version")[-1], set(statuses())) == (9, {"succeeded"})


def test_a_new_receiver_runs_over_the_past_and_no_other_is_called(connect):
    mail = connect(dispatch_uid="shop.mail")
    send(uid="a"), send("entry_deleted", uid="b"), send("asset_created", uid="c")
    index = connect("entry_published entry_deleted", dispatch_uid="shop.index")
    assert "Would retry: 2" in command("retry", "--receiver=index", "--since=1w", "--dry-run")
    assert "Ran 2: 2 succeeded" in command("retry", "--receiver=index", "--since=1w")
    assert "Nothing to retry" in command("retry", "--receiver=index")
    command("retry", "--receiver=index", "--replay", "--type=entry_published")
    assert (index.seen("uid"), mail.seen("uid")) == (["a", "b", "a"], ["a"])
    assert AuditRecord.objects.earliest("pk").scope.startswith("only shop.index: deliveries ")


def test_retrying_a_paused_receiver_says_that_it_waits(connect):
    spy, warning = connect(errors=[ValueError()], dispatch_uid="shop.index"), StringIO()
    send(), command("pause", "index")
    command("retry", "--receiver=index", stderr=warning)
    assert (len(spy.calls), "shop.index is paused" in warning.getvalue()) == (1, True)
