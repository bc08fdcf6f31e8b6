"""With django-tenants, a delivery is run and kept alive in the schema that holds it."""

from contextlib import ExitStack
from functools import partial

import pytest
from django.db import connection

from cs_webhooks.models import Call, Delivery, Gate, Process, ScheduledTask
from tests.app.models import Effect
from tests.support.databases import connected_to, scratch_database
from tests.support.processes import Processes
from tests.support.running import ago, outcomes, wait_for
from tests.support.sending import body_of, post_to, send, signed

from .servers import all_succeed, history, serve, visit
from .sites import CELERY, Service, Site, celery_commands, list_alerts

pytestmark = [pytest.mark.processes, pytest.mark.needs(service="postgresql")]

TENANTS = {"env": {"DJANGO_SETTINGS_MODULE": "tests.deployments.tenants.settings"}}
SET_UP = """
from django.core.management import call_command
from tests.deployments.tenants.models import Customer, Domain
call_command("migrate_schemas", "--shared", verbosity=0)
for name in ("public", "north", "south"):
    customer = Customer(schema_name=name)
    customer.save(verbosity=0)
    Domain.objects.create(tenant=customer, domain=f"{name}.localhost")
"""


@pytest.fixture(scope="module")
def database(django_db_blocker, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tenants")
    with django_db_blocker.unblock(), scratch_database(folder) as name, connected_to(name):
        Processes(folder).run("django", "shell", "-c", SET_UP, **TENANTS)
        yield


@pytest.fixture
def processes(database, tmp_path):
    processes = Processes(tmp_path)
    yield processes
    processes.stop_all()
    print(processes.output()[-3000:])
    for tenant in ("north", "south"):
        enter(tenant)
        Delivery.objects.all().delete()
        Effect.objects.all().delete()
        Process.objects.all().delete()
        Gate.objects.all().delete()


def enter(tenant):
    with connection.cursor() as cursor:
        cursor.execute(f"SET search_path = {tenant}")


def publish(server, tenant, uid, release_uid=None, **fields):
    body = body_of(uid=uid, version=1, release_uid=release_uid, fields=fields)
    assert post_to(server.port, body, {**signed(body), "Host": f"{tenant}.localhost"})[0] == 200


def effects(tenant):
    enter(tenant)
    all_succeed()
    return sorted(Effect.objects.values_list("uid", flat=True))


def test_leftovers_retries_and_bursts_stay_in_their_tenants_schema(processes):
    processes.webhooks.update(RETRY_DELAYS=[0.5])
    enter("south")
    send(uid="left")
    server = serve(processes, **TENANTS)
    # The public schema has none of this app's tables.
    visit(server, "public.localhost")
    assert effects("south") == ["left"]
    publish(server, "north", "n1", "r1", fail_once=True)
    publish(server, "south", "s1", "r1", fail_once=True)
    assert (effects("north"), effects("south")) == (["n1"], ["left", "s1"])
    assert sorted(note["uids"] for note in processes.trace("burst")) == [["n1"], ["s1"]]
    assert "does not exist" not in processes.output()


@pytest.mark.parametrize("threads", [4, 0])
def test_a_slow_receiver_keeps_its_lease(processes, gate, threads):
    processes.webhooks.update(LEASE_SECONDS=4, THREADS=threads)
    server = serve(processes, "gunicorn-gthread", **TENANTS)
    for tenant in ("north", "south"):
        publish(server, tenant, tenant, gate=str(gate))
        wait_for(lambda tenant=tenant: history(processes, tenant))
    for tenant in ("north", "south"):
        enter(tenant)
        lease = Delivery.objects.get().next_attempt_at
        wait_for(lambda old=lease: Delivery.objects.get().next_attempt_at > old, 20)
    gate.touch()
    for tenant in ("north", "south"):
        assert effects(tenant) == [tenant]
        assert outcomes(Delivery.objects.get()) == [["succeeded", "succeeded"]]


def test_one_worker_serves_every_tenant(processes):
    for tenant in ("north", "south"):
        enter(tenant)
        send(uid=tenant)
    processes.run("django", "cs_webhooks_worker", "--once", **TENANTS)
    assert (effects("north"), effects("south")) == (["north"], ["south"])


@pytest.fixture
def celery(processes):
    """Start a Celery command on a queue of this test's own."""
    processes.webhooks.update(RETRY_DELAYS=[0.5])
    with celery_commands(processes) as start:
        yield partial(start, **TENANTS)


@pytest.mark.needs(service="redis")
def test_celery_runs_tasks_retries_and_the_sweep_in_each_tenants_schema(processes, celery):
    worker = celery("worker --without-gossip --without-mingle --without-heartbeat --concurrency=1")
    server = serve(processes, **TENANTS)
    publish(server, "north", "n1", fail_once=True)
    assert effects("north") == ["n1"]

    enter("south")
    # An earlier release queued its tasks without a schema.
    celery(f"call cs_webhooks.process --args=[{send(uid='old').pk}]")
    assert effects("south") == ["old"]

    for tenant in ("north", "south"):
        enter(tenant)
        send(uid="swept")
    celery("call cs_webhooks.sweep")
    assert (effects("north"), effects("south")) == (["n1", "swept"], ["old", "swept"])
    assert Process.objects.filter(kind="celery").exists()
    worker.terminate()
    worker.wait(90)
    assert not Process.objects.exists()
    assert "does not exist" not in processes.output()


def test_the_tasks_worker_runs_tasks_and_retries_in_each_tenants_schema(processes):
    processes.webhooks.update(RUNNER="tasks", RETRY_DELAYS=[0.5])
    processes.settings["TASKS"] = {"default": {"BACKEND": "django_tasks_db.DatabaseBackend"}}
    enter("south")
    # An earlier release queued its tasks without a schema.
    enqueue = (
        "from cs_webhooks.processing.runners.tasks import process\n"
        f"process.enqueue({send(uid='old').pk})"
    )
    processes.run("django", "shell", "-c", enqueue, **TENANTS)
    processes.start("django", "db_worker", "--interval=0.1", "--no-reload", **TENANTS)
    assert effects("south") == ["old"]
    server = serve(processes, **TENANTS)
    publish(server, "north", "n1", fail_once=True)
    publish(server, "south", "s1")
    assert (effects("north"), effects("south")) == (["n1"], ["old", "s1"])
    assert "does not exist" not in processes.output()


@pytest.mark.parametrize("runner", ["web", CELERY])
def test_an_outage_in_one_tenant_leaves_the_other_running(processes, runner, tmp_path):
    processes.webhooks.update(RETRY_DELAYS=[600])
    north = Service(tmp_path / "north", "busy")
    south = Service(tmp_path / "south", "up")
    with ExitStack() as exit_stack:
        site = Site(processes, runner, exit_stack, "public.localhost", **TENANTS)
        for uid in "abcd":
            site.post("entry_updated", uid, 1, north, host="north.localhost")
        enter("north")
        wait_for(lambda: Call.objects.filter(state="receiver_down").count() == 4)
        site.post("entry_updated", "s", 1, south, host="south.localhost")
        enter("south")
        all_succeed()
        assert list_alerts(processes) == ["receiver_down"]
        north.become("up")
        enter("north")
        all_succeed()
        wait_for(lambda: list_alerts(processes) == ["receiver_down", "receiver_recovered"])
    assert "does not exist" not in processes.output()


def test_each_tenant_has_its_own_scheduled_runs(processes):
    processes.webhooks.update(SCHEDULE={"prune": 86400})
    for tenant in ("north", "south"):
        enter(tenant)
        send(uid=tenant)
        Delivery.objects.update(received_at=ago(days=100))
    processes.run("django", "cs_webhooks_worker", "--once", **TENANTS)
    for tenant in ("north", "south"):
        enter(tenant)
        assert (ScheduledTask.objects.get().found, Delivery.objects.count()) == ("1 deleted", 0)
