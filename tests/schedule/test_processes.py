"""The schedule in real servers and workers, through stops and kills."""

import time
from itertools import pairwise

import pytest
from django.db import connections

from cs_webhooks.models import Delivery, Process, ScheduledTask
from tests.deployments.servers import history, publish, serve, visit
from tests.deployments.sites import celery_commands
from tests.remote.syncing import arrived, item, page
from tests.support.processes import kill
from tests.support.running import wait_for
from tests.support.sending import send

pytestmark = pytest.mark.processes

CELERY_WORKER = "worker --without-gossip --without-mingle --without-heartbeat --concurrency=1"


@pytest.fixture(autouse=True)
def _reconcile_is_scheduled(processes, configure, api_settings):
    configure(RUNNER="worker")
    processes.webhooks.update(api_settings, SCHEDULE={"reconcile": 600})
    # Reconcile starts at the log's oldest row.
    arrived(120, "asset_published", uid="old")


def wait_for_outcome(outcome):
    return wait_for(ScheduledTask.objects.filter(name="reconcile", outcome=outcome).first)


def wait_for_the_missed_publish():
    # Sooner than an idle dispatcher would poll unasked.
    wait_for(Delivery.objects.filter(origin="sync", status="succeeded").exists, 25)


def test_a_long_run_keeps_its_lease_and_takes_no_receivers_thread(processes, contentstack, slow):
    processes.webhooks.update(THREADS=1, LEASE_SECONDS=4, POLL_SECONDS=3600)
    answer = slow(page(item(60)))
    contentstack.script = [answer]
    server = serve(processes)
    visit(server)
    assert answer.asked.wait(60)
    first_lease = ScheduledTask.objects.get().lease_until
    publish(server, "meanwhile")
    wait_for(lambda: history(processes, "meanwhile") == "start1 end1")
    other = serve(processes)
    visit(other)
    wait_for(lambda: Process.objects.count() == 2)
    wait_for(lambda: (ScheduledTask.objects.get().lease_until - first_lease).total_seconds() > 5)
    answer.released.set()
    wait_for_outcome("succeeded")
    wait_for_the_missed_publish()
    assert [path for path, _, _ in contentstack.requests].count("/v3/stacks/sync") == 1


def test_workers_share_the_runs_and_keep_the_interval(processes, contentstack):
    processes.webhooks.update(SCHEDULE={"backfill": 0.5})
    starts = set()

    def note_the_run():
        starts.add(ScheduledTask.objects.get().running_since)
        # This is one of the stand-in's threads.
        connections.close_all()

    contentstack.script = [note_the_run] * 100
    processes.worker()
    processes.worker()
    wait_for(lambda: Process.objects.count() == 2)
    seen = len(starts)
    wait_for(lambda: len(starts) >= seen + 5)
    gaps = [(later - earlier).total_seconds() for earlier, later in pairwise(sorted(starts.copy()))]
    # Two workers that each kept the interval by themselves would halve some gap.
    assert min(gaps) > 0.4


def test_a_run_that_is_killed_is_taken_over(processes, contentstack, slow):
    processes.webhooks.update(LEASE_SECONDS=3)
    first, second = slow(), slow(page(item(60)))
    contentstack.script = [first, second]
    doomed = processes.worker()
    assert first.asked.wait(60)
    processes.worker()
    kill(doomed)
    assert second.asked.wait(60)
    assert ScheduledTask.objects.get().outcome == "crashed"
    second.released.set()
    wait_for_outcome("succeeded")
    wait_for_the_missed_publish()


@pytest.mark.parametrize("kind", ["gunicorn", "uvicorn", "worker", "worker --once"])
def test_a_stop_does_not_wait_for_a_run_and_leaves_it_due(processes, contentstack, slow, kind):
    answer = slow()
    contentstack.script = [answer, page(item(60))]
    if kind.startswith("worker"):
        process = processes.worker(*kind.split()[1:])
    else:
        process = serve(processes, kind)
        visit(process)
    assert answer.asked.wait(60)
    process.terminate()
    process.wait(25)
    row = ScheduledTask.objects.get()
    assert (row.outcome, row.lease_until) == ("interrupted", None)
    processes.run("django", "cs_webhooks_worker", "--once", "--threads=2")
    assert Delivery.objects.get(origin="sync").status == "succeeded"


def test_a_process_without_a_schedule_has_no_thread_for_it(processes):
    del processes.webhooks["SCHEDULE"]
    threads = visit(serve(processes))["threads"]
    assert ("cs-dispatcher" in threads, "cs-schedule" in threads) == (True, False)


@pytest.fixture
def celery(processes):
    with celery_commands(processes) as start:
        yield start


@pytest.mark.needs(service="redis")
def test_celerys_sweep_starts_a_run_that_outlasts_the_time_limit_and_takes_no_slot(
    processes, contentstack, slow, celery
):
    answer = slow(page(item(60)))
    contentstack.script = [answer]
    celery(f"{CELERY_WORKER} --soft-time-limit=4 --time-limit=5")
    celery("call cs_webhooks.sweep")
    assert answer.asked.wait(60)
    celery(f"call cs_webhooks.process --args=[{send(uid='meanwhile').pk}]")
    time.sleep(6)
    wait_for(lambda: history(processes, "meanwhile"))
    answer.released.set()
    wait_for_outcome("succeeded")
    wait_for_the_missed_publish()


@pytest.mark.needs(service="redis")
def test_a_celery_process_that_is_recycled_finishes_its_run(contentstack, slow, celery):
    answer = slow(page(item(60)))
    contentstack.script = [answer]
    celery(f"{CELERY_WORKER} --max-tasks-per-child=1")
    celery("call cs_webhooks.sweep")
    assert answer.asked.wait(60)
    time.sleep(2)
    answer.released.set()
    wait_for_outcome("succeeded")
    wait_for_the_missed_publish()


@pytest.mark.needs(service="redis")
def test_a_celery_worker_stops_without_waiting_for_a_run(contentstack, slow, celery):
    answer = slow()
    contentstack.script = [answer]
    worker = celery(CELERY_WORKER)
    celery("call cs_webhooks.sweep")
    assert answer.asked.wait(60)
    worker.terminate()
    worker.wait(25)
    assert ScheduledTask.objects.get().outcome == "interrupted"
