"""What the status command says of processes, pauses, loops and hung receivers."""

import json

import pytest
from django.core.management import CommandError

from cs_webhooks.common.hashing import hash_name
from cs_webhooks.exceptions import RateLimited
from cs_webhooks.models import Burst, Delivery, Receiver
from cs_webhooks.processing.host import peers
from cs_webhooks.signals import entry_deleted
from cs_webhooks.testing.factories import DeliveryFactory
from tests.conftest import Spy
from tests.support.running import ago, command, wait_for
from tests.support.sending import send

from .rows import TIMEOUT, call, process

pytestmark = pytest.mark.django_db


def warnings():
    """None of them fails the command."""
    report = json.loads(command("status", "--json"))
    assert report["ok"]
    return "\n".join(report["warnings"])


@pytest.mark.parametrize(
    ("runner", "kind", "words"),
    [
        ("after_response", "web", "first request"),
        ("worker", "worker", "cs_webhooks_worker"),
        ("celery", "celery", "Celery"),
        ("celery", "worker", "Celery"),
        ("tasks", "tasks", "Tasks"),
    ],
)
def test_a_runner_without_a_live_process_is_warned_about(configure, settings, runner, kind, words):
    settings.TASKS = {"default": {"BACKEND": "django_tasks_db.DatabaseBackend"}}
    configure(RUNNER=runner)
    process(kind, seen_at=ago(minutes=5)), process("web" if runner != "after_response" else "tasks")
    assert words in warnings()
    process(kind, pid=41)
    assert warnings() == ""
    assert f"{kind} 41 on box" in command("status")


@pytest.mark.parametrize("values", [{"RUNNER": "before_response"}, {"THREADS": 0}])
def test_a_runner_within_the_request_needs_no_process(configure, values):
    configure(**values)
    assert warnings() == ""


def test_on_lambda_no_process_is_expected(monkeypatch):
    monkeypatch.setenv("AWS_LAMBDA_FUNCTION_NAME", "site")
    assert warnings() == ""


def test_a_queue_that_runs_inline_needs_only_the_web_process(configure):
    configure(RUNNER="tasks")
    process("web")
    assert warnings() == ""


def test_a_process_that_lacks_a_receiver_is_named(connect):
    connect("delivery_rejected", dispatch_uid="notice")
    process(names=["purge"], pid=1)
    assert warnings() == ""
    process(pid=2)
    assert "Not connected in worker 2 on box: purge (entry_published)." in warnings()
    connect(dispatch_uid="index")
    assert "Not connected in worker 1 on box: index (entry_published)." in warnings()


def test_over_fifty_deliveries_of_one_resource_in_ten_minutes_are_a_loop(advance):
    process()
    rows = DeliveryFactory.build_batch(50, uid="blt1") + DeliveryFactory.build_batch(51)
    rows += DeliveryFactory.build_batch(51, payload={"module": "new", "event": "thing"})
    Delivery.objects.bulk_create(rows)
    assert warnings() == ""
    DeliveryFactory(uid="blt1")
    assert "blt1 has had 51 deliveries in 10 minutes" in warnings()
    assert "write-back loops" in command("status")
    advance(601)
    assert "blt1" not in warnings()


@pytest.mark.parametrize("kind", ["delivery", "burst"])
def test_a_hung_receiver_fails_the_command(kind):
    make = DeliveryFactory if kind == "delivery" else Burst.objects.create
    job = make(status="processing", next_attempt_at=ago(minutes=-5))
    call(state="running", changed_at=ago(minutes=16), **{kind: job})
    with pytest.raises(CommandError, match=rf"shop.index has been running for 96\d s .*#{job.pk}"):
        command("status")
    assert "Longest running call: 96" in command("status", "--max-running=20m")
    # Its process has died, and a takeover is due.
    type(job).objects.update(next_attempt_at=ago(seconds=5))
    assert "Longest running call: none" in command("status")


def test_status_has_the_figures_of_each_receiver():
    call(duration=0.25), call(state="failed", **{**TIMEOUT, "error_message": "no\x1b[2Janswer"})
    Receiver.objects.create(name="shop.index", key="k")
    figures = json.loads(command("status", "--json"))["by_receiver"]["shop.index"]
    assert (figures["counts"]["failed"], figures["typical_seconds"]) == (1, 0.25)
    assert (figures["errors"][0]["type"], figures["paused"]) == ("TimeoutError", True)
    plain = command("status")
    for words in ("1 succeeded, 1 failed", "1 x TimeoutError at search.py:12", "no [2Janswer"):
        assert words in plain
    assert "shop.index is paused" in warnings()


def test_this_process_does_not_differ_from_its_own_row(connect):
    connect(dispatch_uid="purge", locale="fr", delay=5)
    entry_deleted.connect(never := Spy([]), sender="blog_post", dispatch_uid="never")
    peers.announce("web", 4)
    try:
        assert warnings() == ""
        assert command("status").count("purge") == 1
    finally:
        peers.withdraw()
        entry_deleted.disconnect(never, sender="blog_post", dispatch_uid="never")


@pytest.mark.processes
@pytest.mark.django_db(transaction=True)
def test_a_real_worker_is_listed_and_its_hung_receiver_is_found(configure, processes):
    configure(RUNNER="worker")
    worker = processes.worker()
    send(fields={"gate": str(processes.folder / "never")})
    wait_for(lambda: processes.trace("start"))
    assert f"worker {worker.pid} on" in command("status")
    with pytest.raises(CommandError, match=r"tests\.app\.receivers\.act has been running"):
        command("status", "--max-running=0")


@pytest.mark.django_db(transaction=True)
def test_the_call_of_a_killed_process_is_not_left_to_look_like_a_hang(connect, advance):
    connect(errors=[KeyboardInterrupt()], dispatch_uid="index")
    with pytest.raises(KeyboardInterrupt):
        send()
    assert "heard from" not in warnings()
    advance(100)
    assert "index on #" in warnings()
    assert "has not been heard from for 10" in warnings()


def test_a_hold_after_a_429_is_warned_about_while_it_lasts(connect, advance):
    connect(errors=[RateLimited(60)], dispatch_uid="purge")
    send(uid="a"), send(uid="b")
    assert "purge was told to slow down" in warnings()
    advance(61)
    assert "slow down" not in warnings()


def test_a_pause_is_reported_under_the_receivers_present_name(connect):
    Receiver.objects.create(name="old", key=hash_name("old"))
    connect(dispatch_uid="new", previous_names=["old"])
    assert "The receiver new is paused" in warnings()
