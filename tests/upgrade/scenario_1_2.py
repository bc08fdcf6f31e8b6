"""What happens to the site under release 1.2.0, which runs this: see write_log.py.

It stops with calls at each kind of gate, and with calls whose gate has only just opened.
"""

import os
from datetime import timedelta

from django.db import connection

from cs_webhooks.models import Delivery
from tests.support.running import command, work
from tests.support.sending import send

from . import receivers
from .release import RELEASE_1_2
from .scenario_1_0 import Clock, publish, site_of, write_finished_work, write_unfinished_work
from .scenario_1_1 import only_storing


def publish_for(receiver, uid, version=1, **fields):
    return send(content_type=receiver, uid=uid, version=version, fields=fields)


def write_queue(receiver, **fields):
    """Three entries, of which the first has a second event."""
    for letter, version in [("a", 1), ("b", 1), ("c", 1), ("a", 2)]:
        publish_for(receiver, f"{receiver}-{letter}", version, **fields)


def write_closed_gates():
    command("pause", "receivers.mail")
    write_queue("mail")
    write_queue("search", search="fail")
    # The first probe fails.
    Clock.offset += timedelta(seconds=6)
    work()
    write_queue("preview")
    connection.close()
    if not os.fork():
        publish_for("transcode", "transcode-killed", transcode="kill")
    os.wait()
    write_queue("transcode")
    publish("postponed", index="postpone")


def write_gates_about_to_open():
    command("pause", "receivers.translate")
    write_queue("translate")
    write_queue("feed", feed="fail")


def open_gates():
    """No worker runs afterwards, so the released calls keep the states in which they waited."""
    receivers.broken = False
    with only_storing():
        command("resume", "receivers.translate")
        Delivery.objects.get(uid="feed-b").retry()


def write():
    with site_of(RELEASE_1_2, receivers.CONNECTIONS_1_2) as (ada, _):
        write_finished_work(ada)
        write_closed_gates()
        write_gates_about_to_open()
        write_unfinished_work(ada)
        open_gates()
