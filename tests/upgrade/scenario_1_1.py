"""What happens to the site under release 1.1.0, which runs this: see write_log.py.

All that happened under 1.0.0 happens again, and so does all that 1.1.0 added.
"""

import os
import signal

from django.conf import settings
from django.db import connection
from django.test import Client, override_settings

from cs_webhooks import signals
from cs_webhooks.models import Delivery, Process
from cs_webhooks.testing import fake_stack
from tests.support.running import command, wait_for
from tests.support.sending import send

from . import receivers
from .release import RELEASE_1_1
from .scenario_1_0 import (
    missed_publish,
    publish,
    run_to_the_end,
    site_of,
    write_finished_work,
    write_skipped,
    write_unfinished_work,
)


def only_storing():
    return override_settings(CS_WEBHOOKS={**settings.CS_WEBHOOKS, "RUNNER": "worker"})


def write_operators_acts():
    publish("unbuilt", release_uid="r0", rebuild="fail")
    run_to_the_end()
    run_to_the_end()
    command("discard", publish("discarded", index="fail").pk, "--no-input")
    with only_storing():
        command("discard", publish("never-run").pk, "--no-input")
    command("pause", "receivers.mail")
    for version in (1, 2):
        publish("latest", version, "entry_created")
    run_to_the_end()
    command("pause", "receivers.mail", "--resume")


def write_what_outlives_rows(api):
    """Reconcile's cursor, and what is kept of a synced and of a backfilled row after erasing."""
    with fake_stack() as stack:
        stack.publish("synced", webhook=False)
        stack.publish("erased")
        command("reconcile", "--all", "--grace=0")
        api.executions.append(missed_publish("x2", "erased-backfill"))
        command("backfill")
        command("erase", "erased", "erased-backfill", "--no-input")


def write_call_for_another_process():
    """A worker has a receiver that this process lacks, and dies before the webhook comes."""
    connection.close()
    worker = os.fork()
    if not worker:
        name, function, options = receivers.WORKERS_CONNECTION
        getattr(signals, name).connect(function, **options)
        command("worker")
    wait_for(Process.objects.filter(kind="worker").exists)
    os.kill(worker, signal.SIGKILL)
    os.waitpid(worker, 0)
    send("asset_published", uid="elsewhere", version=1)


def write_waiting_calls():
    publish("delayed", 1, "entry_created")
    publish("postponed", 1, "entry_updated", preview="postpone")
    command("pause", "receivers.mail")
    publish("paused", 1, "entry_deleted")
    connection.close()
    if not os.fork():
        # The second receiver's call is left queued.
        publish("crashed-first", 1, cache="kill")
    os.wait()


def write_requests(ada):
    """A replay, and a retry for one receiver, that were asked for and have not begun."""
    admin = Client()
    admin.force_login(ada)
    log = "/admin/cs_webhooks/delivery"
    replayed = Delivery.objects.get(uid="replay-requested")
    retried = Delivery.objects.get(uid="one-requested")
    with only_storing():
        admin.post(f"{log}/{replayed.pk}/replay/")
        admin.post(f"{log}/{retried.pk}/retry/", {"receiver": "tests.upgrade.receivers.index"})


def write():
    with site_of(RELEASE_1_1, receivers.CONNECTIONS_1_1) as (ada, api):
        write_what_outlives_rows(api)
        write_finished_work(ada)
        publish("replay-requested")
        publish("one-requested", cache="fail", index="fail")
        write_operators_acts()
        write_skipped(api)
        write_call_for_another_process()
        write_waiting_calls()
        write_unfinished_work(ada)
        write_requests(ada)
