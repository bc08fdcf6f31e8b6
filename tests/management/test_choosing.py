"""What retry, discard and export choose, and what they say about it before they act."""

import json
import os
import sys
from io import StringIO

import pytest
from django.core.management import CommandError, load_command_class

from cs_webhooks.exceptions import DoNotRetry
from cs_webhooks.models import AuditRecord, Delivery
from cs_webhooks.testing.factories import DeliveryFactory
from tests.support.running import command, statuses, wait_for
from tests.support.sending import send

pytestmark = pytest.mark.django_db


@pytest.fixture
def three_failures():
    for uid, release_uid in [("a", "r1"), ("b", "r1"), ("c", "")]:
        DeliveryFactory(uid=uid, release_uid=release_uid, status="failed")


def uids_with(status):
    return "".join(
        Delivery.objects.filter(status=status).order_by("pk").values_list("uid", flat=True)
    )


@pytest.mark.usefixtures("three_failures")
@pytest.mark.parametrize(
    ("arguments", "chosen"),
    [
        (["--uid=a"], "a"),
        (["--uid", " a ", "--uid=c"], "ac"),
        (["--release=r1"], "ab"),
        (["--release=r1", "--uid=b", "--uid=c"], "b"),
    ],
)
def test_uid_and_release_choose_in_each_command(connect, arguments, chosen):
    spy = connect()
    exported = command("export", *arguments).splitlines()
    assert "".join(json.loads(line)["uid"] for line in exported) == chosen
    command("discard", *arguments, "--no-input")
    assert uids_with("discarded") == chosen
    command("retry", *arguments)
    assert (uids_with("succeeded"), "".join(spy.seen("uid"))) == (chosen, chosen)


@pytest.mark.usefixtures("three_failures")
@pytest.mark.parametrize("name", ["retry", "discard", "export"])
@pytest.mark.parametrize("option", ["uid", "release"])
def test_an_empty_value_never_stands_for_all_and_an_unknown_one_is_named(name, option):
    with pytest.raises(CommandError, match=f"--{option} cannot be empty"):
        command(name, "--status=failed", f"--{option}=")
    with pytest.raises(CommandError, match=f"--{option} cannot be empty"):
        command(name, "--status=failed", **{option: ""})
    warning = StringIO()
    command(name, **{option: "typo"}, stderr=warning)
    assert f"No delivery has the {option} typo." in warning.getvalue()
    assert uids_with("failed") == "abc"


@pytest.mark.usefixtures("three_failures")
def test_the_audit_trail_has_the_selection_in_words(connect):
    connect(dispatch_uid="shop.index")
    first, second, _ = Delivery.objects.order_by("pk").values_list("pk", flat=True)
    command("export")
    command("export", "--format=csv", "--status=failed", "--status=retrying", "--release=r1")
    command("discard", first, second, "--no-input")
    command("retry", "--receiver=index", "--uid=a", "--since=2020-06-16", "--skip-superseded")
    assert list(AuditRecord.objects.order_by("pk").values_list("scope", flat=True)) == [
        "jsonl: all deliveries",
        "csv: deliveries with status failed or retrying, from release r1",
        f"#{first}, #{second}",
        "only shop.index: deliveries with uid a, received since 2020-06-16 00:00:00 IST, "
        "except superseded ones",
    ]


def test_retry_gives_the_true_reason_for_each_row_that_it_leaves_out(connect, configure):
    connect(dispatch_uid="shop.index")
    send(uid="done"), send("asset_created", uid="not-for-it")
    configure(RUNNER="worker")
    send(uid="new")
    for status in ("duplicate", "rejected", "processing"):
        DeliveryFactory(status=status)
    DeliveryFactory(status="pending", progress={}, request={"trigger": "retry"})

    assert command("retry", "--since=1d", "--dry-run").splitlines() == [
        "Left out because they have succeeded: 1",
        "Left out because they are duplicates or were rejected: 2",
        "Left out because they are running now: 1",
        "Left out because they are already waiting to run: 2",
        "Would retry: 1",
    ]
    assert command("retry", "--receiver=index", "--dry-run").splitlines() == [
        "Left out because they are duplicates or were rejected: 2",
        "Left out because they are running now: 1",
        "Left out because they are already waiting to run: 1",
        "Left out because the receiver has nothing to do on them: 2",
        "Would retry: 1",
    ]


def test_retry_says_which_deliveries_it_has_not_finished(connect):
    connect(errors=[DoNotRetry()], dispatch_uid="shop.index")
    send(), command("pause", "index")
    assert "Left for the runner to finish: 1 paused" in command("retry", "--status=failed")


class Terminal(StringIO):
    def isatty(self):
        return True


@pytest.fixture
def typed_retry(monkeypatch):
    """Run retry as manage.py does, and return what it wrote, with its question."""
    # Django would close the test's connection when the command ends.
    monkeypatch.setattr("django.db.connections.close_all", lambda: None)

    def typed_retry(*arguments, stdin):
        out = StringIO()
        monkeypatch.setattr("sys.stdin", stdin)
        monkeypatch.setattr("sys.stdout", out)
        retry = load_command_class("cs_webhooks", "cs_webhooks_retry")
        retry.run_from_argv(["manage.py", "cs_webhooks_retry", "--skip-checks", *arguments])
        return out.getvalue()

    return typed_retry


@pytest.fixture
def new_receiver(connect):
    """A receiver that has had neither of two publishes, one of which is superseded."""
    send(uid="withdrawn"), send("entry_unpublished", uid="withdrawn"), send(uid="live")
    return connect(dispatch_uid="shop.index")


def test_on_a_terminal_retry_says_how_many_will_run_and_asks(typed_retry, new_receiver):
    output = typed_retry("--receiver=index", stdin=Terminal("no\n"))
    assert "Deliveries: 2, of which superseded: 1. Retry shop.index on them?" in output
    assert "Nothing was run." in output
    assert (new_receiver.calls, AuditRecord.objects.count()) == ([], 0)
    typed_retry("--receiver=index", stdin=Terminal("yes\n"))
    assert new_receiver.seen("uid") == ["withdrawn", "live"]


def test_retry_asks_neither_a_script_nor_with_no_input(typed_retry, new_receiver):
    arguments = ["--receiver=index", "--replay"]
    assert "?" not in typed_retry(*arguments, "--no-input", stdin=Terminal("no\n"))
    assert "?" not in typed_retry(*arguments, stdin=StringIO("no\n"))
    assert "?" not in typed_retry(*arguments, "--dry-run", stdin=Terminal("no\n"))
    # A program that uses call_command may have been started from a terminal, as this one now was.
    assert sys.stdin.isatty()
    command("retry", *arguments)
    assert new_receiver.seen("uid") == ["withdrawn", "live"] * 3


def test_retry_runs_nothing_that_arrived_or_was_superseded_during_the_question(
    typed_retry, new_receiver, monkeypatch
):
    def answer_late(question):
        DeliveryFactory(uid="live", event_type="entry_deleted")
        DeliveryFactory(uid="unasked", status="failed")
        return "yes"

    monkeypatch.setattr("builtins.input", answer_late)
    typed_retry("--receiver=index", "--skip-superseded", stdin=Terminal())
    assert new_receiver.calls == []


@pytest.mark.processes
@pytest.mark.django_db(transaction=True)
def test_retry_asks_on_a_real_terminal(processes):
    DeliveryFactory(status="failed")
    keyboard, terminal = os.openpty()
    retry = processes.start("django", "cs_webhooks_retry", "--status=failed", stdin=terminal)
    try:
        wait_for(lambda: "Type yes" in processes.output() or retry.poll() is not None)
        assert (retry.poll(), statuses()) == (None, ["failed"])
        os.write(keyboard, b"yes\n")
        assert retry.wait(60) == 0
    finally:
        os.close(keyboard)
        os.close(terminal)
    assert statuses() == ["succeeded"]


def test_discard_says_before_it_asks_that_skipped_calls_stay_skipped(connect, monkeypatch):
    connect(errors=[ValueError()] * 3, latest_only=True)
    _, _, latest = (send(uid="a", version=version) for version in (1, 2, 3))
    output = StringIO()
    said_before_asking = []

    def answer(question):
        said_before_asking.append(output.getvalue())
        return "yes"

    monkeypatch.setattr("builtins.input", answer)
    command("discard", latest.pk, stdout=output)
    assert "latest_only skipped in favour of these: 2" in said_before_asking[0]
    assert statuses() == ["skipped", "skipped", "discarded"]


def test_the_resume_command_resumes_and_says_when_nothing_was_paused(connect):
    spy = connect(dispatch_uid="shop.index")
    assert command("resume", "index") == "shop.index is not paused.\n"
    command("pause", "index"), send()
    assert command("resume", "index") == "Resumed shop.index.\n"
    assert (len(spy.calls), AuditRecord.objects.latest("pk").action) == (1, "resume")
    with pytest.raises(CommandError, match=r"known ones are: shop\.index"):
        command("resume", "nope")


def test_a_receiver_of_delivery_failed_cannot_be_paused(connect):
    connect("delivery_failed", dispatch_uid="shop.alert")
    with pytest.raises(CommandError, match=r"shop\.alert cannot be paused"):
        command("pause", "alert")
