"""What happens to the site whose log is the fixture. Release 1.0.0 runs this: see write_log.py.

Every row comes from its view, admin, commands and public methods.
"""

import json
import os
import sys
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from unittest import mock

from django.apps import apps
from django.conf import settings
from django.contrib.auth import get_user_model
from django.core.management import call_command
from django.db import connection
from django.test import Client, override_settings
from django.utils import timezone

from cs_webhooks import signals
from cs_webhooks.models import Delivery
from cs_webhooks.testing import build_payload
from tests.support.contentstack import TOKEN, Contentstack
from tests.support.running import ago, command, work
from tests.support.sending import STACK, body_of, post, send

from . import receivers
from .release import RELEASE_1_0, ROOT

START = datetime(2025, 3, 3, 9, tzinfo=UTC)


class Clock(datetime):
    offset = START - datetime.now(UTC)

    @classmethod
    def now(cls, tz=None):
        return datetime.now(tz) + cls.offset


def publish(uid, version=1, kind="entry_published", release_uid=None, **fields):
    return send(kind, uid=uid, version=version, release_uid=release_uid, fields=fields)


def run_to_the_end():
    for _ in range(3):
        Clock.offset += timedelta(seconds=700)
        work()


def write_finished_work(ada):
    done = send(uid="done", title="Grüße aus 東京")
    send(bytes(done.body))
    done.replay(ada)
    send("asset_created", uid="unhandled")
    post(body_of(uid="forged"), headers={})
    publish("failed", index="fail")
    publish("requested", index="fail")
    publish("built", release_uid="r1")
    run_to_the_end()
    command("export", "--status=failed")


def missed_publish(execution_uid, uid):
    """What the Management API lists for a webhook that the site did not accept."""
    payload = build_payload("entry_published", uid=uid, concise=True)
    time = ago(minutes=5).isoformat()
    execution = {"uid": execution_uid, "created_at": time, "updated_at": time, "status": 503}
    return {**execution, "event_data": payload}


def write_skipped(api):
    """A publish that never arrived, and that an unpublish has outdated."""
    publish("withdrawn", kind="entry_unpublished")
    api.executions.append(missed_publish("x1", "withdrawn"))
    command("backfill")


def write_unfinished_work(ada):
    publish("line", 1, index="fail")
    publish("line", 2)
    publish("line", 3, "entry_unpublished")
    publish("gathered-1", release_uid="r2")
    publish("gathered-2", release_uid="r2")
    connection.close()
    if not os.fork():
        publish("crashed", 1, index="kill")
    os.wait()
    with override_settings(CS_WEBHOOKS={**settings.CS_WEBHOOKS, "RUNNER": "worker"}):
        publish("crashed", 2)
        publish("new")
        admin, requested = Client(), Delivery.objects.get(uid="requested")
        admin.force_login(ada)
        admin.post(f"/admin/cs_webhooks/delivery/{requested.pk}/retry/")


def dump(release):
    def plain(value):
        return value.decode() if isinstance(value, bytes) else str(value)

    ours = apps.get_app_config("cs_webhooks").get_models(include_auto_created=True)
    tables = ",\n".join(
        f'"{model._meta.label}": [\n'
        + ",\n".join(
            json.dumps(row, default=plain) for row in model.objects.order_by("pk").values()
        )
        + "\n]"
        for model in (get_user_model(), *ours)
    )
    # Tracebacks name the files of whoever runs this.
    tables = tables.replace(str(ROOT), "/srv/site").replace(os.getcwd(), "/srv/packages")
    tables = tables.replace(sys.prefix, "/srv/venv")
    release.log_file.write_text(
        f'{{"written_at": "{timezone.now()}", "tables": {{\n{tables}\n}}}}\n'
    )


@contextmanager
def site_of(release, connections):
    """Set the site up, yield its operator and its Management API, and then write its log."""
    call_command("migrate", verbosity=0)
    for names, function, options in connections:
        for name in names.split():
            getattr(signals, name).connect(function, **options)
    receivers.broken = True
    api = Contentstack()
    webhooks = release.known_settings(settings.CS_WEBHOOKS)
    webhooks.update(RETRY_DELAYS=[60, 60], STACK_API_KEYS=[STACK], WEBHOOK_UID="hook1")
    webhooks.update(MANAGEMENT_TOKEN=TOKEN, MANAGEMENT_API_URL=api.url)
    ada = get_user_model().objects.create(email="ada@example.com", is_superuser=True)
    with (
        mock.patch("django.utils.timezone.datetime", Clock),
        override_settings(CS_WEBHOOKS=webhooks, ALLOWED_HOSTS=["*"]),
    ):
        yield ada, api
        dump(release)


def write():
    with site_of(RELEASE_1_0, receivers.CONNECTIONS) as (ada, api):
        write_finished_work(ada)
        write_skipped(api)
        write_unfinished_work(ada)
