"""For a Celery worker to import: a receiver that keeps postponing, and a note of each message."""

import time

from celery.signals import before_task_publish, task_prerun
from django.dispatch import receiver

from cs_webhooks.exceptions import Postpone
from cs_webhooks.signals import entry_updated
from tests.app.receivers import note


@receiver(entry_updated)
def postpone(event, **kwargs):
    note("postponed", uid=event.uid)
    time.sleep(0.1)
    raise Postpone(0.1)


@before_task_publish.connect
def note_message(sender, **kwargs):
    note("published", task=sender)


@task_prerun.connect
def note_task(task, **kwargs):
    note("consumed", task=task.name)
