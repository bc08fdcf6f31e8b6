"""The receivers of the servers and workers that tests start. An entry's fields steer them."""

import builtins
import json
import multiprocessing
import os
import signal
import time
from pathlib import Path

from django.conf import settings
from django.dispatch import receiver

from cs_webhooks.signals import burst_settled, entry_published

from .models import Effect


def note(what, **more):
    with open(settings.TRACE_FILE, "a") as trace:
        trace.write(json.dumps({"what": what, "pid": os.getpid(), **more}) + "\n")


def wait_at(gate):
    deadline = time.monotonic() + 60
    while gate and not Path(gate).exists() and time.monotonic() < deadline:
        time.sleep(0.02)


@receiver(entry_published)
def act(event, delivery, **kwargs):
    fields = event.subject
    note("start", uid=event.uid, version=event.version)
    if fields.get("kill"):
        os.kill(os.getpid(), signal.SIGKILL)
    if fields.get("query"):
        Effect.objects.exists()
    if fields.get("fork"):
        child = multiprocessing.get_context("fork").Process(target=os.getpid)
        child.start()
        child.join()
    time.sleep(fields.get("sleep", 0))
    wait_at(fields.get("gate"))
    flag = Path(f"{settings.TRACE_FILE}.{delivery.pk}")
    if fields.get("fail_once") and not flag.exists():
        flag.touch()
        note("error", uid=event.uid, version=event.version)
        raise getattr(builtins, fields.get("error", "RuntimeError"))("on purpose")
    wait_at(fields.get("retry_gate"))
    note("end", uid=event.uid, version=event.version)


@receiver(entry_published, atomic=True)
def take_effect(event, **kwargs):
    Effect.objects.create(uid=event.uid, version=event.version)
    time.sleep(event.subject.get("sleep_in_transaction", 0))


@receiver(burst_settled, from_release=True, quiet=2, max_wait=60)
def rebuild(events, **kwargs):
    note("burst", uids=[event.uid for event in events])
