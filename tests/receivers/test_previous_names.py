"""A renamed receiver takes over the work of its previous names."""

import pytest

from cs_webhooks import signals
from cs_webhooks.exceptions import DoNotRetry
from cs_webhooks.models import Burst, Call, Gate, Process
from cs_webhooks.processing.host import peers
from cs_webhooks.testing import advance
from tests.support.running import command, fresh, statuses, wait_for, work
from tests.support.sending import send

pytestmark = pytest.mark.django_db

BOTH = "entry_published entry_unpublished"


@pytest.fixture
def deploy(connect, configure):
    """Connect a receiver in place of the one that the last call has connected."""
    configure(RETRY_DELAYS=[100, 100])
    deployed = []

    def deploy(name, names="entry_published", function=None, **options):
        while deployed:
            signal, uid = deployed.pop()
            getattr(signals, signal).disconnect(dispatch_uid=uid)
        deployed.extend((signal, name) for signal in names.split())
        return connect(names, function, dispatch_uid=name, **options)

    return deploy


@pytest.fixture
def leave_running(monkeypatch):
    """Make the receivers that are connected now those of another live process."""

    def leave_running(key):
        monkeypatch.setattr(peers, "_renewed", {})
        peers.announce("worker", 1)
        Process.objects.filter(key=peers._get_process_key()).update(key=key)

    return leave_running


def test_unfinished_calls_go_on_in_order_across_signals(deploy):
    deploy("old", BOTH, errors=[ValueError()])
    send(version=1), send("entry_unpublished", version=2)
    new = deploy("new", BOTH, previous_names=["old"])
    send(version=3)
    assert new.calls == []
    advance(101)
    assert (new.seen("version"), statuses()) == ([1, 2, 3], ["succeeded"] * 3)
    assert Call.objects.count() == 3


@pytest.mark.parametrize("flags", [[], ["--receiver=new"]])
def test_a_retry_makes_the_failed_call_and_not_the_one_that_succeeded(deploy, connect, flags):
    deploy("old", errors=[DoNotRetry()])
    connect(errors=[None, DoNotRetry()])
    rows = send(uid="failed"), send(uid="handled")
    new = deploy("new", previous_names=["old"])
    work()
    command("retry", *(row.pk for row in rows), *flags)
    assert new.seen("uid") == ["failed"]
    assert Call.objects.count() == 4


def test_the_pause_holds_until_the_present_name_is_resumed(deploy):
    deploy("old")
    command("pause", "old")
    send(version=1)
    new = deploy("new", previous_names=["old"])
    send(version=2), send(uid="other", version=3)
    advance(100)
    assert new.calls == []
    command("resume", "new")
    work()
    assert (sorted(new.seen("version")), statuses()) == ([1, 2, 3], ["succeeded"] * 3)


def test_the_outage_goes_on_and_ends_once(deploy, connect):
    alerts = connect("receiver_down receiver_recovered")
    deploy("old", errors=[ValueError()] * 2, outage_after=2)
    for uid in "abc":
        send(uid=uid)
    new = deploy("new", previous_names=["old"], outage_after=2)
    work()
    send(uid="d")
    assert (new.calls, Gate.objects.get(down_since__isnull=False).name) == ([], "new")
    advance(6)
    assert statuses() == ["succeeded"] * 4
    assert [each["name"] for each in alerts.calls] == ["old", "new"]
    assert alerts.calls[0]["since"] == alerts.calls[1]["since"]


def test_latest_only_skips_a_call_of_the_previous_name(deploy):
    deploy("old", BOTH, delay=50, latest_only=True)
    send(version=1)
    new = deploy("new", BOTH, delay=50, latest_only=True, previous_names=["old"])
    send("entry_unpublished", version=2)
    advance(51)
    assert (new.seen("version"), statuses()) == ([2], ["skipped", "succeeded"])


@pytest.mark.parametrize("name", ["old", "new"])
def test_after_and_get_result_take_either_name(deploy, connect, name):
    results = []

    def publish(delivery, **kwargs):
        results.append(delivery.get_result(name))

    deploy("old", errors=[ValueError()])
    connect(function=publish, after="old")
    send(uid="a")
    signals.entry_published.disconnect(publish)
    deploy("new", function=lambda event, **kwargs: event.uid, previous_names=["old"])
    connect(function=publish, after=name)
    send(uid="b")
    advance(101)
    assert results == ["b", "a"]


def test_retrying_a_renamed_prerequisite_lets_its_dependant_run(deploy, connect):
    deploy("old", errors=[DoNotRetry()])
    dependant = connect(after="old")
    row = send()
    deploy("new", previous_names=["old"])
    work()
    command("retry", row.pk, "--receiver=new")
    assert (statuses(), len(dependant.calls)) == (["succeeded"], 1)


def list_bursts(spy):
    return [[event.uid for event in call["events"]] for call in spy.calls]


def test_bursts_go_on_in_order(deploy):
    deploy("old", "burst_settled", quiet=5, errors=[ValueError()])
    send(uid="retrying")
    advance(6)
    send(uid="open")
    new = deploy("new", "burst_settled", quiet=5, previous_names=["old"])
    send(uid="later")
    advance(50)
    assert new.calls == []
    advance(60)
    assert [uid for burst in list_bursts(new) for uid in burst] == ["retrying", "open", "later"]
    assert statuses() == ["succeeded"] * 3


def test_a_failed_burst_can_be_retried_by_the_present_name(deploy):
    deploy("old", "burst_settled", quiet=5, errors=[DoNotRetry()])
    row = send(uid="a")
    advance(6)
    new = deploy("new", "burst_settled", quiet=5, previous_names=["old"])
    work()
    command("retry", row.pk, "--receiver=new")
    assert (list_bursts(new), statuses(), Burst.objects.count()) == ([["a"]], ["succeeded"], 1)


def test_the_option_can_be_added_after_calls_have_failed_as_missing(deploy):
    deploy("old", delay=5)
    send(uid="failed")
    deploy("new")
    advance(300)
    deploy("old", delay=5)
    send(uid="retrying", version=1), send(uid="retrying", version=2)
    deploy("new")
    advance(6)
    assert statuses() == ["failed", "retrying", "pending"]
    new = deploy("new", previous_names=["old"])
    work()
    assert (new.seen("version"), statuses()) == ([1, 2], ["failed", "succeeded", "succeeded"])
    command("retry", "--status=failed")
    assert statuses() == ["succeeded"] * 3


def test_a_delivery_that_both_names_have_a_call_for_is_handled_once(deploy):
    deploy("old", errors=[ValueError()])
    row = send()
    new = deploy("new")
    command("retry", row.pk)
    assert (len(new.calls), fresh(row).status) == (1, "retrying")
    deploy("new", function=new, previous_names=["old"])
    advance(300)
    assert (len(new.calls), statuses()) == (1, ["succeeded"])


def test_a_process_with_the_previous_name_leaves_its_calls_to_the_renamed_one(
    deploy, leave_running
):
    old = deploy("old", errors=[ValueError()])
    send(version=1)
    new = deploy("new", previous_names=["old"])
    leave_running("renamed")
    deploy("old", function=old)
    send(version=2)
    work()
    leave_running("not yet replaced")
    deploy("new", function=new, previous_names=["old"])
    send(version=3)
    advance(101)
    assert (old.seen("version"), new.seen("version")) == ([1], [1, 2, 3])
    assert Call.objects.count() == 3


@pytest.mark.parametrize(("first", "second"), [("a", "b"), ("b", "a")])
def test_a_rename_can_be_rolled_back_while_its_processes_live(deploy, leave_running, first, second):
    deploy(second, errors=[ValueError()], previous_names=[first], retry_delays=[10])
    send(version=1)
    leave_running("renamed")
    back = deploy(first, previous_names=[second])
    send(version=2)
    advance(11)
    assert "unhandled" not in statuses()
    Process.objects.all().delete()
    advance(100)
    assert (back.seen("version"), statuses()) == ([1, 2], ["succeeded"] * 2)


def test_a_second_rename_takes_over_what_the_first_has_yet_to_move(deploy, leave_running):
    deploy("first", errors=[ValueError()], retry_delays=[10])
    send(version=1)
    deploy("second", previous_names=["first"])
    leave_running("second")
    third = deploy("third", previous_names=["second"])
    send(version=2)
    advance(11)
    assert (third.seen("version"), statuses()) == ([1, 2], ["succeeded"] * 2)


@pytest.mark.processes
def test_real_workers_of_both_names_make_each_call_once_and_in_order(
    processes, configure, tmp_path
):
    configure(RUNNER="worker")
    gate = tmp_path / "gate"
    processes.settings.update(ROOT_URLCONF="tests.hangs.site_urls", INDEX_NAME="old")
    processes.worker("--threads=2")
    send("entry_created", uid="a", version=0, fields={"gate": str(gate)})
    send("entry_created", uid="a", version=1)
    wait_for(processes.trace)
    processes.settings.update(INDEX_NAME="new", INDEX_PREVIOUS_NAMES=["old"])
    renamed = processes.worker("--threads=2")
    wait_for(lambda: Process.objects.count() == 2)
    for version in range(2, 6):
        for uid in "ab":
            send("entry_created", uid=uid, version=version)
    gate.touch()
    wait_for(lambda: set(statuses()) == {"succeeded"}, 30)
    for uid, first in (("a", 0), ("b", 2)):
        versions = [note["version"] for note in processes.trace() if note["uid"] == uid]
        assert versions == list(range(first, 6))
    assert renamed.poll() is None
