"""A server of an earlier release goes on running while the site is upgraded around it."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from django.core.management import call_command

from cs_webhooks.models import Call, Delivery
from tests.app.models import Effect
from tests.deployments.servers import history, publish
from tests.deployments.sites import URLCONF, Service, list_alerts
from tests.support.processes import Processes, kill
from tests.support.running import ago, command, outcomes, statuses, wait_for
from tests.support.sending import body_of, post_to

from .release import RELEASE_1_1, RELEASES

pytestmark = pytest.mark.processes
each_release = pytest.mark.parametrize("release", RELEASES.values(), ids=RELEASES)


@pytest.fixture
def old_code(release, tmp_path):
    try:
        return release.unpack(tmp_path / "release")
    except LookupError as error:
        pytest.skip(str(error))


@pytest.fixture
def processes(release, old_code, old_database, tmp_path):
    processes = Processes(tmp_path)
    processes.webhooks = release.known_settings(processes.webhooks)
    yield processes
    processes.stop_all()
    print(processes.output()[-3000:])


def state(uid):
    return list(Delivery.objects.filter(uid=uid).order_by("pk").values_list("status", "reason"))


def test_it_stores_after_migrate_and_all_that_it_leaves_is_run(processes, old_code, tmp_path):
    gate = tmp_path / "gate"
    # It has no worker, and only a webhook makes it look for due work. None will be due by then.
    processes.webhooks.update(RETRY_DELAYS=[600], LEASE_SECONDS=600)
    old = processes.server(cwd=old_code)
    publish(old, "across", 1, fail_once=True)
    publish(old, "mended", 1, fail_once=True)
    publish(old, "b1", release_uid="r1")
    wait_for(lambda: state("b1") == [("pending", "in_burst")])

    call_command("migrate", verbosity=0)

    # It finishes a row that the migration saw unfinished, and adds to another's line.
    Delivery.objects.filter(uid="mended").update(next_attempt_at=ago(seconds=1))
    publish(old, "across", 2)
    wait_for(lambda: state("mended") == [("succeeded", "")])
    publish(old, "line", 1, fail_once=True)
    publish(old, "line", 2)
    publish(old, "b2", release_uid="r1")
    publish(old, "crashed", 1, gate=str(gate))
    wait_for(lambda: history(processes, "crashed"))
    kill(old)
    gate.touch()
    processes.webhooks.update(RUNNER="worker")
    old = processes.server(cwd=old_code)
    for uid, version in [("crashed", 2), ("new", 1), ("mended", 2)]:
        publish(old, uid, version)
    assert (
        state("line")
        == state("across")
        == [("retrying", "receiver_failed"), ("pending", "waiting")]
    )
    assert state("crashed") == [("processing", ""), ("pending", "")]

    # Only the new release makes calls, so it really was the old one.
    assert not Call.objects.filter(delivery__uid="line").exists()

    processes.settings["CLOCK_AHEAD_SECONDS"] = 601
    processes.worker("--threads=3")
    wait_for(lambda: set(statuses()) == {"succeeded"})
    retried = "start1 error1 start1 end1 start2 end2"
    expected = dict.fromkeys(["across", "mended", "line"], retried)
    expected.update(crashed="start1 start1 end1 start2 end2", new="start1 end1")
    assert {uid: history(processes, uid) for uid in expected} == expected
    assert [note["uids"] for note in processes.trace("burst")] == [["b1", "b2"]]
    effects = sorted(Effect.objects.values_list("uid", "version"))
    assert effects == sorted((row.uid, row.event.version) for row in Delivery.objects.all())
    assert outcomes(Delivery.objects.filter(uid="crashed").earliest("pk"))[0] == ["crashed"]


@each_release
def test_old_and_new_processes_share_the_work_and_keep_its_order(processes, old_code):
    processes.webhooks.update(RETRY_DELAYS=[0.3])
    old = processes.server(cwd=old_code)
    call_command("migrate", verbosity=0)
    new = processes.server()
    for version in range(12):
        for number, uid in enumerate("abc"):
            server = (old, new)[(version // (number + 1)) % 2]
            publish(server, uid, version, sleep=0.02, fail_once=version % 5 == number)
    old.terminate()
    old.wait(60)
    processes.worker()
    wait_for(lambda: set(statuses()) == {"succeeded"})
    assert len({note["pid"] for note in processes.trace()}) > 1
    for number, uid in enumerate("abc"):
        assert history(processes, uid) == " ".join(
            f"start{v} error{v} " * (v % 5 == number) + f"start{v} end{v}" for v in range(12)
        )
    assert Effect.objects.count() == 36


@each_release
def test_the_old_server_acknowledges_and_runs_webhooks_all_through_the_migration(
    processes, old_code
):
    processes.webhooks.update(RETRY_DELAYS=[0.3] * 5)
    old = processes.server(cwd=old_code)
    migrated = threading.Event()
    sent = []

    def publish_until_migrated():
        while not migrated.wait(0.02):
            publish(old, "entry", len(sent))
            sent.append(len(sent))

    with ThreadPoolExecutor(1) as executor:
        sender = executor.submit(publish_until_migrated)
        try:
            wait_for(lambda: sent or sender.done())
            call_command("migrate", "cs_webhooks", verbosity=0)
            count_when_migrated = len(sent)
            wait_for(lambda: len(sent) > count_when_migrated + 2 or sender.done())
        finally:
            migrated.set()
    sender.result()

    processes.worker()
    wait_for(lambda: statuses() == ["succeeded"] * len(sent))
    assert history(processes, "entry") == " ".join(f"start{v} end{v}" for v in sent)
    assert list(Effect.objects.order_by("pk").values_list("version", flat=True)) == sent


@pytest.mark.parametrize("release", [RELEASE_1_1], ids=["1.1.0"])
def test_new_code_finishes_what_an_old_worker_leaves_after_migrate(processes, old_code, tmp_path):
    gate = tmp_path / "gate"
    processes.webhooks.update(RUNNER="worker", RETRY_DELAYS=[600], LEASE_SECONDS=600)
    server = processes.server(cwd=old_code)
    worker = processes.start("django", "cs_webhooks_worker", "--interval=0.1", cwd=old_code)
    publish(server, "across", 1, fail_once=True)
    wait_for(lambda: history(processes, "across") == "start1 error1")

    call_command("migrate", verbosity=0)

    publish(server, "across", 2)
    publish(server, "line", 1, fail_once=True)
    publish(server, "line", 2)
    blocked = [("retrying", "receiver_failed"), ("pending", "waiting")]
    wait_for(lambda: state("line") == state("across") == blocked)

    # The old worker obeys a pause that the new code has written.
    command("pause", "tests.app.receivers.take_effect")
    publish(server, "paused", 1)
    wait_for(lambda: state("paused") == [("pending", "paused")])
    publish(server, "crashed", 1, gate=str(gate))
    wait_for(lambda: history(processes, "crashed"))
    kill(worker)
    gate.touch()
    publish(server, "crashed", 2)

    processes.settings["CLOCK_AHEAD_SECONDS"] = 601
    processes.run("django", "cs_webhooks_pause", "take_effect", "--resume")
    processes.worker("--threads=3")
    wait_for(lambda: set(statuses()) == {"succeeded"})
    expected = dict.fromkeys(["across", "line"], "start1 error1 start1 end1 start2 end2")
    expected.update(crashed="start1 start1 end1 start2 end2", paused="start1 end1")
    assert {uid: history(processes, uid) for uid in expected} == expected
    effects = sorted(Effect.objects.values_list("uid", "version"))
    assert effects == sorted((row.uid, row.event.version) for row in Delivery.objects.all())


def post(server, event, uid, version, service, **fields):
    fields["service"] = str(service.path)
    assert post_to(server.port, body_of(event, uid=uid, version=version, fields=fields))[0] == 200


def count_calls(state):
    return Call.objects.filter(state=state).count()


@each_release
def test_calls_that_are_parked_at_a_gate_outlast_an_old_process(
    processes, release, old_code, tmp_path
):
    processes.settings["ROOT_URLCONF"] = URLCONF
    processes.webhooks.update(RETRY_DELAYS=[1] * 100, LEASE_SECONDS=4)
    old = processes.server(cwd=old_code)
    call_command("migrate", verbosity=0)
    new = processes.server()
    index = Service(tmp_path / "index", "busy")
    renderer = Service(tmp_path / "renderer", "up")
    gate = tmp_path / "gate"
    for uid in "abc":
        post(new, "entry_updated", uid, 1, index)
    wait_for(lambda: count_calls("receiver_down") == 3)
    for uid in "wxyz":
        post(new, "entry_created", uid, 1, renderer, gate=str(gate))
    wait_for(lambda: count_calls("throttled") == 2)

    # The old server gets later events of the same entries, and meets the probes as they fall due.
    for uid in "abcd":
        post(old, "entry_updated", uid, 2, index)
    for uid in "wxyz":
        post(old, "entry_created", uid, 2, renderer)
    if release is RELEASE_1_1:
        # These rewrite or delete rows, and know neither of the two states.
        for line in ("pause index", "pause index --resume", "prune --days=0"):
            processes.run("django", *f"cs_webhooks_{line}".split(), cwd=old_code)
    errors_so_far = len(processes.trace("error"))
    wait_for(lambda: len(processes.trace("error")) > errors_so_far + 2)

    index.become("up")
    gate.touch()
    wait_for(lambda: statuses() == ["succeeded"] * 15 and len(list_alerts(processes)) == 2)
    ends = [(note["uid"], note["version"]) for note in processes.trace("end")]
    expected = [("d", 2), *((uid, version) for uid in "abcwxyz" for version in (1, 2))]
    assert sorted(ends) == sorted(expected)
    assert list_alerts(processes) == ["receiver_down", "receiver_recovered"]
    # 1.0.0 does not see a parked call, and so may run a later event ahead of it.
    if release is RELEASE_1_1:
        assert all(ends.index((uid, 1)) < ends.index((uid, 2)) for uid in "abcwxyz")


@each_release
def test_an_old_process_gives_a_delivery_for_one_receiver_to_all(processes, old_code):
    processes.webhooks.update(RUNNER="worker")
    old = processes.server(cwd=old_code)
    call_command("migrate", verbosity=0)
    pk = publish(old, "entry")
    Delivery.objects.filter(pk=pk).update(only_receiver="tests.app.receivers.take_effect")
    processes.run("django", "cs_webhooks_worker", "--once", cwd=old_code)
    assert (statuses(), Effect.objects.count()) == (["succeeded"], 1)
    assert history(processes, "entry") == "start1 end1"
