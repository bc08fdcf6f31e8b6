"""Every page, command and runner: with a replica, behind PgBouncer, on a database of its own."""

import getpass
import os

import pytest
from django.db import connection

from cs_webhooks.models import AuditRecord, Delivery
from tests.app.models import Member
from tests.settings import INSTALLED_APPS
from tests.support.databases import connected_to, scratch_database
from tests.support.manual import example
from tests.support.ports import free_port
from tests.support.processes import Processes
from tests.support.running import wait_for

from .servers import all_succeed, history, publish, serve

pytestmark = pytest.mark.processes

SITE = "tests.deployments.site"
# The reset after each transaction makes it certain, and not just likely, that a session is lost.
PGBOUNCER = """
[databases]
{NAME} = host={HOST} port={PORT} user={user} {password}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = 3
server_reset_query = DISCARD ALL
server_reset_query_always = 1
log_connections = 0
log_disconnections = 0
"""


def use_everything(processes, gate):
    """Under gunicorn, and then on the tour."""
    processes.webhooks.update(RETRY_DELAYS=[0.2], LEASE_SECONDS=4)
    server = serve(processes)
    slow = Delivery.objects.filter(pk=publish(server, "slow", gate=str(gate)))
    publish(server, "large", 1, "r1", fail_once=True, text="x" * 100_000)
    publish(server, "large", 2, "r1", text="x" * 100_000)
    wait_for(lambda: history(processes, "slow"))
    lease = slow.get().next_attempt_at
    wait_for(lambda: slow.get().next_attempt_at > lease, 20)
    gate.touch()
    all_succeed()
    assert history(processes, "large") == "start1 error1 start1 end1 start2 end2"
    server.terminate()
    server.wait(30)

    # Celery has the tasks only if it is the runner at start-up.
    processes.webhooks.update(RUNNER="celery", RETRY_DELAYS=[600])
    processes.settings.update(
        CELERY_BROKER_URL="memory://",
        CELERY_BROKER_TRANSPORT_OPTIONS={"polling_interval": 0.05},
        TASKS={"default": {"BACKEND": "django_tasks_db.DatabaseBackend"}},
    )
    if connection.vendor == "sqlite":
        # django-tasks-db asks for it.
        processes.database["OPTIONS"] = {"timeout": 20, "transaction_mode": "EXCLUSIVE"}
    processes.run("django", "shell", "-c", f"from {SITE} import tour; tour.take()")


def test_nothing_is_read_from_a_replica(processes, gate, tmp_path):
    processes.settings["DATABASE_ROUTERS"] = [f"{SITE}.routers.ReadFromTheReplica"]
    processes.settings["AUTHENTICATION_BACKENDS"] = [f"{SITE}.routers.UserFromThePrimary"]
    with scratch_database(tmp_path) as name:
        processes.other_databases["replica"] = {**processes.database, "NAME": name}
        use_everything(processes, gate)
        assert processes.trace("replica") == []
        # The watch works: the host's own read is seen.
        read = "from tests.app.models import Effect; Effect.objects.count()"
        assert processes.start("django", "shell", "-c", read).wait(60) == 1
        assert "app_effect" in processes.trace("replica")[0]["sql"]


@pytest.mark.needs(service="postgresql")
@pytest.mark.needs(service="pgbouncer")
def test_everything_works_through_pgbouncer_in_transaction_mode(processes, gate, tmp_path):
    direct, port = processes.database, free_port()
    login = {
        "user": direct["USER"] or getpass.getuser(),
        "password": direct["PASSWORD"] and f"password={direct['PASSWORD']}",
    }
    (tmp_path / "pgbouncer.ini").write_text(PGBOUNCER.format(**direct, **login, port=port))
    # It refuses to run as root.
    user = ["--user=nobody"] if os.getuid() == 0 else []
    processes.listening(processes.spawn("pgbouncer", *user, tmp_path / "pgbouncer.ini"), port)
    processes.database = {**direct, "HOST": "127.0.0.1", "PORT": port, "OPTIONS": {}}
    use_everything(processes, gate)
    # Django's server-side cursors are left on, and they do fail here.
    read = "from tests.app.models import Effect; list(Effect.objects.iterator())"
    assert processes.start("django", "shell", "-c", read).wait(60) == 1
    assert "InvalidCursorName" in processes.output()


DELETE_THE_USER = "from tests.app.models import Member; Member.objects.get().delete()"


def test_the_manuals_router_gives_the_log_a_database_of_its_own(django_db_blocker, gate, tmp_path):
    (tmp_path / "manuals_router.py").write_text(example("class WebhooksRouter"))
    with (
        django_db_blocker.unblock(),
        scratch_database(tmp_path) as main,
        scratch_database(tmp_path) as log,
        connected_to(log),
    ):
        processes = Processes(tmp_path)
        processes.other_databases["webhooks"] = dict(processes.database)
        processes.database["NAME"] = main
        processes.settings["DATABASE_ROUTERS"] = ["manuals_router.WebhooksRouter"]
        processes.path.append(tmp_path)
        try:
            processes.run("django", "migrate", "--verbosity=0")
            # On MariaDB, a migration of django-tasks-db fails where a router leaves out its table.
            processes.settings["INSTALLED_APPS"] = [a for a in INSTALLED_APPS if "tasks" not in a]
            processes.run("django", "migrate", "--verbosity=0", "--database=webhooks")
            del processes.settings["INSTALLED_APPS"]
            use_everything(processes, gate)
            processes.run("django", "shell", "-c", DELETE_THE_USER)
        finally:
            processes.stop_all()
        records = AuditRecord.objects.filter(username="ada@example.com")
        assert {record.user_id for record in records} == {None}
        assert not Member.objects.exists()
        with connected_to(main):
            assert (Delivery.objects.count(), AuditRecord.objects.count()) == (0, 0)
