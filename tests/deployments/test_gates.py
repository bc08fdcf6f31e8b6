"""Outages and `concurrency` across processes, in every runner, and through kills."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import accumulate

import pytest

from cs_webhooks.models import Call, Delivery
from tests.support.running import wait_for

from .sites import ALL_RUNNERS, CELERY, QUEUE_RUNNERS, Service, Site, list_alerts

pytestmark = pytest.mark.processes


@pytest.fixture(params=ALL_RUNNERS)
def site(request, processes):
    processes.webhooks.update(RETRY_DELAYS=[600, 600], LEASE_SECONDS=3)
    with ExitStack() as exit_stack:
        yield Site(processes, request.param, exit_stack)


def count_calls(state):
    return Call.objects.filter(state=state).count()


def count_most_calls_at_once(notes):
    steps = {"start": 1, "end": -1, "error": -1, "killed": -1}
    return max(accumulate(steps.get(note["what"], 0) for note in notes))


def test_an_outage_is_announced_once_probed_and_caught_up_with(site, processes, tmp_path):
    service = Service(tmp_path / "service", "down")
    for uid in "ab":
        site.post("entry_updated", uid, 1, service)
    site.wait_for(lambda: count_calls("retrying") == 2)
    service.become("busy")
    site.post("entry_updated", "c", 1, service)
    site.wait_for(lambda: list_alerts(processes))
    service.kill_next_caller()
    notes_before_probes = len(processes.trace())
    for uid, version in [("d", 1), ("a", 2), ("d", 2), ("a", 3)]:
        site.post("entry_updated", uid, version, service)
    site.wait_for(lambda: processes.trace("killed"))

    def count_failed_probes():
        return len(processes.trace("error")) - 3

    # A queue's next task is what finds the work of a dead worker, unless a beat sends the sweep.
    failed_before_kill = count_failed_probes()
    site.wait_for(
        lambda: count_failed_probes() > failed_before_kill and not count_calls("running"),
        with_traffic=site.runner in QUEUE_RUNNERS,
    )
    site.wait_for(lambda: count_failed_probes() > failed_before_kill + 2)
    assert count_most_calls_at_once(processes.trace()[notes_before_probes:]) == 1

    service.become("up")
    site.wait_for(lambda: count_calls("succeeded") == 7 and len(list_alerts(processes)) > 1)
    assert list_alerts(processes) == ["receiver_down", "receiver_recovered"]
    ends = processes.trace("end")
    versions = {uid: [note["version"] for note in ends if note["uid"] == uid] for uid in "abcd"}
    assert versions == {"a": [1, 2, 3], "b": [1], "c": [1], "d": [1, 2]}
    assert processes.output().count("gated_urls.index failed on") == 3


def test_a_limit_is_never_exceeded_and_a_killed_calls_slot_comes_back(site, processes, tmp_path):
    service = Service(tmp_path / "service", "up")

    def post(uid):
        site.post("entry_created", uid, 1, service, sleep=0.4)

    def post_all(uids):
        with ThreadPoolExecutor(4) as executor:
            list(executor.map(post, uids))

    post_all("abcdefgh")
    site.wait_for(lambda: count_calls("succeeded") == 8)

    service.kill_next_caller()
    post_all("ijklmn")
    site.wait_for(lambda: processes.trace("killed"))
    # The kill may have cut off a webhook before it was stored, so their number is not known.
    unfinished = Delivery.objects.filter(event_type="entry_created").exclude(status="succeeded")
    site.wait_for(lambda: not unfinished.exists(), with_traffic=site.runner in QUEUE_RUNNERS)
    assert count_most_calls_at_once(list_notes_with_kills_ended(processes)) == 2


def list_notes_with_kills_ended(processes):
    """A kill ends every call of its process, and the other threads leave no note of that."""
    notes = []
    running = {}
    for note in processes.trace():
        calls = running.setdefault(note["pid"], set())
        if note["what"] == "killed":
            notes += [note] * len(calls)
            continue
        if note["what"] == "start":
            calls.add(note["uid"])
        else:
            calls.discard(note["uid"])
        notes.append(note)
    return notes


@pytest.mark.parametrize("site", [CELERY, "tasks", "inline"], indirect=True)
def test_a_long_queue_runs_when_its_gate_opens(site, processes, gate, tmp_path):
    """These runners do a bounded amount of other work for each task or webhook."""
    service = Service(tmp_path / "service", "up")
    for uid in "ab":
        site.post("entry_created", uid, 1, service, gate=str(gate))
    wait_for(lambda: count_calls("running") == 2)
    for number in range(30):
        site.post("entry_created", f"throttled{number}", 1, service)
    wait_for(lambda: count_calls("throttled") == 30)
    gate.touch()
    wait_for(lambda: count_calls("succeeded") == 32, 20)

    service.become("busy")
    for number in range(30):
        site.post("entry_updated", f"down{number}", 1, service)
    wait_for(lambda: count_calls("receiver_down") == 30)
    service.become("up")
    site.wait_for(lambda: len(list_alerts(processes)) == 2)
    wait_for(lambda: count_calls("succeeded") == 62, 20)
