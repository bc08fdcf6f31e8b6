"""A process leaves a call to the others while a live one has its receiver."""

from contextlib import contextmanager

import pytest

from cs_webhooks import signals
from cs_webhooks.models import Process
from cs_webhooks.processing.host import peers
from cs_webhooks.receivers.description import ReceiverDescription
from tests.support.running import fresh, outcomes, statuses, wait_for, work
from tests.support.sending import send

pytestmark = pytest.mark.django_db


@pytest.fixture
def only_elsewhere(connect, monkeypatch):
    """Another process has this receiver. Inside the context manager, this process is that one."""

    def only_elsewhere(name="entry_published", **options):
        spy = connect(name, dispatch_uid="theirs", **options)
        monkeypatch.setattr(peers, "_renewed", {})
        peers.announce("worker", 1)
        getattr(signals, name).disconnect(dispatch_uid="theirs")

        @contextmanager
        def there():
            connect(name, spy, dispatch_uid="theirs", **options)
            yield spy

        return there

    return only_elsewhere


def test_each_process_makes_the_calls_that_it_has(connect, only_elsewhere):
    there, ours = only_elsewhere(locale="en-us"), connect()
    first, _, _ = send(version=1), send(version=2), send(version=3, locale="fr")
    work()
    assert (fresh(first).reason, statuses()) == ("elsewhere", ["pending", "pending", "succeeded"])
    with there() as theirs:
        work()
    assert (ours.seen("version"), theirs.seen("version")) == ([1, 2, 3], [1, 2])
    assert statuses() == ["succeeded"] * 3


def test_a_call_that_is_left_to_others_does_not_hold_up_this_process(
    connect, only_elsewhere, advance
):
    only_elsewhere()
    ours, row = connect(errors=[ValueError()]), send()
    advance(61)
    work()
    revision = fresh(row).revision
    work()
    assert (len(ours.calls), fresh(row).revision) == (2, revision)


def test_the_process_that_has_the_receiver_asks_its_when(only_elsewhere):
    there = only_elsewhere(when=lambda event: False)
    send()
    with there() as theirs:
        work()
    assert (statuses(), theirs.calls) == (["unhandled"], [])


def test_once_no_live_process_has_it_the_log_says_that_it_is_missing(only_elsewhere, advance):
    only_elsewhere()
    row = send()
    advance(91)
    work()
    assert (fresh(row).reason, outcomes(row)) == ("receiver_missing", [["missing"]])
    assert send(uid="later").status == "unhandled"


@pytest.mark.processes
def test_a_worker_that_imported_no_receivers_marks_nothing_unhandled(processes, configure):
    configure(RUNNER="worker")
    good = processes.worker("--interval=0.5")
    wait_for(Process.objects.exists)
    trace = processes.settings.pop("TRACE_FILE")
    empty = processes.worker("--interval=0.01")
    processes.settings["TRACE_FILE"] = trace
    wait_for(lambda: Process.objects.count() == 2)
    rows = [send(uid=f"e{number}") for number in range(10)]
    wait_for(lambda: statuses() == ["succeeded"] * len(rows))
    assert {note["pid"] for note in processes.trace()} == {good.pid}
    for process in (good, empty):
        process.terminate()
        assert process.wait(90) == 0
    assert not Process.objects.exists()


def test_latest_only_holds_when_a_process_without_the_receiver_plans(only_elsewhere, advance):
    there = only_elsewhere("entry_updated", delay=5, latest_only=True)
    for version in range(3):
        send("entry_updated", version=version)
    advance(6)
    with there() as theirs:
        work()
    assert theirs.seen("version") == [2]


def test_an_option_of_a_later_release_does_not_drop_a_remote_receivers_filters():
    plain = {"content_type": ["page"], "priority": 3}
    [options] = ReceiverDescription("entry_published", "later", "later", [plain]).options
    assert options.filters == {"content_type": {"page"}}


@pytest.mark.django_db(transaction=True)
def test_a_process_without_the_receiver_counts_a_crash_by_its_retry_delays(
    only_elsewhere, configure, advance
):
    configure(LEASE_SECONDS=10)
    there = only_elsewhere(errors=[KeyboardInterrupt()], retry_delays=[])
    row = send()
    with there() as theirs, pytest.raises(KeyboardInterrupt):
        work()
    signals.entry_published.disconnect(dispatch_uid="theirs")
    advance(11)
    work()
    assert (statuses(), fresh(row).reason, len(theirs.calls)) == (["failed"], "receiver_crashed", 1)
