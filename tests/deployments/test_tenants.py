"""With django-tenants, a delivery is run and kept alive in the schema that holds it."""

import pytest
from django.db import connection

from cs_webhooks.models import Delivery
from tests.app.models import Effect
from tests.support.databases import connected_to, scratch_database
from tests.support.processes import Processes
from tests.support.running import outcomes, wait_for
from tests.support.sending import body_of, post_to, send, signed

from .servers import all_succeed, history, serve, visit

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
