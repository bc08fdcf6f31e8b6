"""The processes of the previous release go on running while the site is upgraded around them."""

import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import groupby

import pytest
from django.core.management import call_command

from cs_webhooks.models import Burst, Call, Delivery
from tests.app.models import Effect
from tests.deployments.servers import history, publish
from tests.deployments.sites import Service, list_alerts
from tests.support.processes import Processes, kill
from tests.support.running import command, statuses, wait_for
from tests.support.sending import body_of, post_to

from .release import RELEASE_1_2

pytestmark = pytest.mark.processes


@pytest.fixture
def release():
    return RELEASE_1_2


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


def test_old_and_new_processes_share_the_work_and_keep_its_order(processes, old_code):
    processes.webhooks.update(RETRY_DELAYS=[0.3])
    old = processes.server(cwd=old_code)
    call_command("migrate", "cs_webhooks", verbosity=0)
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


def test_new_code_finishes_what_an_old_worker_leaves_after_migrate(processes, old_code, tmp_path):
    gate = tmp_path / "gate"
    processes.webhooks.update(RUNNER="worker", RETRY_DELAYS=[600], LEASE_SECONDS=600)
    server = processes.server(cwd=old_code)
    worker = processes.start("django", "cs_webhooks_worker", "--interval=0.1", cwd=old_code)
    publish(server, "across", 1, fail_once=True)
    wait_for(lambda: history(processes, "across") == "start1 error1")

    call_command("migrate", "cs_webhooks", verbosity=0)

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


class Editors:
    """Each round sends the next version of every entry. An entry's name says what holds it up."""

    def __init__(self, folder):
        self.service = Service(folder / "service", "busy")
        self.slow_calls_may_end = folder / "gate"
        self.versions = []
        failing = {"service": str(self.service.path)}
        healthy = {"service": str(Service(folder / "healthy", "up").path)}
        slow = {**healthy, "gate": str(self.slow_calls_may_end)}
        self.entries = {
            **{f"down{number}": ("entry_updated", failing) for number in range(4)},
            **{f"throttled{number}": ("entry_created", slow) for number in range(4)},
            **{f"paused{number}": ("entry_published", {}) for number in range(2)},
            "retrying": ("entry_unpublished", failing),
            "delayed": ("entry_deleted", healthy),
        }

    def send_round(self, server):
        version = len(self.versions) + 1
        self.versions.append(version)
        for uid, (event, fields) in self.entries.items():
            body = body_of(event, uid=uid, version=version, release_uid="r1", fields=fields)
            assert post_to(server.port, body, timeout=60)[0] == 200


def wait_for_calls_in(*states):
    """Each state must be seen, though not all at the same moment."""
    unseen = set(states)

    def have_all_been_seen():
        unseen.difference_update(Call.objects.values_list("state", flat=True))
        return not unseen

    wait_for(have_all_been_seen)


@pytest.mark.parametrize("gates_open", ["beside old processes", "after the deploy"])
def test_a_rolling_deploy_with_kills_and_closed_gates_loses_and_misorders_nothing(
    processes, old_code, tmp_path, gates_open
):
    def open_gates(**options):
        processes.run("django", "cs_webhooks_resume", "take_effect", **options)
        editors.service.become("up")
        editors.slow_calls_may_end.touch()

    processes.settings["ROOT_URLCONF"] = "tests.upgrade.rolling_urls"
    processes.webhooks.update(RUNNER="worker", RETRY_DELAYS=[1] * 300, LEASE_SECONDS=6)
    editors = Editors(tmp_path)
    worker = ("django", "cs_webhooks_worker", "--interval=0.1", "--threads=4")
    old_server = processes.server(cwd=old_code)
    processes.run("django", "cs_webhooks_pause", "take_effect", cwd=old_code)
    old_workers = [processes.start(*worker, cwd=old_code) for _ in range(2)]
    editors.send_round(old_server)
    editors.send_round(old_server)
    wait_for_calls_in("paused", "receiver_down", "throttled", "waiting", "retrying", "gathered")

    call_command("migrate", "cs_webhooks", verbosity=0)

    editors.send_round(old_server)
    new_server = processes.server()
    new_worker = processes.start(*worker)
    editors.send_round(new_server)
    kill(old_workers[0])
    editors.send_round(old_server)
    if gates_open == "beside old processes":
        open_gates(cwd=old_code)
        wait_for(lambda: "end1" in history(processes, "down0"))
    kill(old_workers[1])
    kill(old_server)
    editors.send_round(new_server)
    kill(new_worker)
    processes.start(*worker)
    if gates_open == "after the deploy":
        open_gates()

    wait_for(lambda: set(statuses()) == {"succeeded"}, 120)
    assert Delivery.objects.count() == len(editors.entries) * len(editors.versions)
    for uid in editors.entries:
        notes = [note for note in processes.trace() if note.get("uid") == uid]
        # A kill may repeat a call, but no call begins until the one before it has ended.
        runs = [list(run) for _, run in groupby(notes, lambda note: note["version"])]
        assert [run[0]["version"] for run in runs] == editors.versions, history(processes, uid)
        assert {run[-1]["what"] for run in runs} == {"end"}, history(processes, uid)
    for uid in ("paused0", "paused1"):
        effects = Effect.objects.filter(uid=uid).order_by("pk")
        assert [effect.version for effect in effects] == editors.versions
    assert Burst.deliveries.through.objects.count() == Delivery.objects.count()
    rebuilt = [uid for note in processes.trace("burst") for uid in note["uids"]]
    assert all(rebuilt.count(uid) >= len(editors.versions) for uid in editors.entries)
    wait_for(lambda: "receiver_recovered" in list_alerts(processes))
    assert "delivery_failed" not in list_alerts(processes)
