"""Use every page, command and runner once, under the settings that a test has given this process.

Run it with `django shell`. It raises at the first thing that goes wrong.
"""

import html
import re
from urllib.parse import parse_qsl, urljoin, urlsplit

from celery.contrib.testing.worker import start_worker
from django.conf import settings
from django.core.management import call_command, get_commands
from django.test import Client, override_settings

from cs_webhooks.metrics import WebhookCollector
from cs_webhooks.models import AuditRecord, Delivery
from cs_webhooks.published import get_published
from cs_webhooks.testing import build_payload, fake_stack
from tests.admin.pages import LOG, act, confirm, details, text
from tests.app.celery import app
from tests.app.models import Member
from tests.support.contentstack import TOKEN, Contentstack
from tests.support.running import ago, command, fresh, wait_for
from tests.support.sending import STACK, body_of, post, send

APP, RECEIVER = "/admin/cs_webhooks/", "tests.app.receivers.act"
# Above the size up to which a body is read together with its row.
LARGE = {"text": "x" * 100_000}


def configured(**values):
    return override_settings(CS_WEBHOOKS={**settings.CS_WEBHOOKS, **values})


def failing(uid, **options):
    row = send(uid=uid, fields={"fail_once": True, **LARGE}, **options)
    assert row.status in ("retrying", "pending")
    return row


def runners():
    def run(runner, drive):
        with configured(RUNNER=runner):
            row = send(uid=runner, fields=LARGE)
            drive()
            wait_for(lambda: fresh(row).status == "succeeded")

    run("after_response", lambda: None)
    run("before_response", lambda: None)
    run("worker", lambda: command("worker", "--once", "--threads=2"))
    run("tasks", lambda: call_command("db_worker", "--batch", "--no-reload", "--no-startup-delay"))
    with start_worker(app, perform_ping_check=False, shutdown_timeout=60):
        run("celery", app.tasks["cs_webhooks.sweep"].delay)


def follow_links(client):
    """One link of each shape: its path without ids, and the names in its query."""
    seen, queue = set(), [LOG]
    while queue:
        url = queue.pop()
        response = client.get(url, follow=True)
        assert response.status_code == 200, url
        for link in re.findall(r'href="([^"#]+)', response.content.decode()):
            parts = urlsplit(link := urljoin(url, html.unescape(link)))
            shape = (re.sub(r"\d+", "", parts.path), *sorted(dict(parse_qsl(parts.query)))[:2])
            if link.startswith(APP) and shape not in seen:
                seen.add(shape)
                queue.append(link)
    paths = {shape[0].removeprefix(APP) for shape in seen}
    assert paths >= {"delivery/", "delivery//change/", "receiver/", "auditrecord/"}, paths


def pages(user):
    client = Client()
    client.force_login(user)
    stuck, _ = failing("stuck", version=1), send(uid="stuck", version=2, fields=LARGE)
    send(bytes(stuck.body)), post(body_of(), headers={}), send("asset_created")
    send(uid="gathered", release_uid="r1")
    client.post(f"{APP}receiver/pause/", {"name": RECEIVER})
    follow_links(client)
    client.post(f"{APP}receiver/resume/", {"name": RECEIVER})
    head, behind = failing("line", version=1), send(uid="line", version=2, fields=LARGE)
    confirm(client, client.post(f"{LOG}{head.pk}/retry/"))
    client.post(f"{LOG}{behind.pk}/replay/")
    assert (fresh(head).status, fresh(behind).status) == ("succeeded", "succeeded")
    for row in Delivery.objects.all():
        assert (user.email in text(details(client, row)).partition("Log out")[2]) >= (row == head)
    for export in ("export_csv", "export_jsonl"):
        assert b"gathered" in b"".join(act(client, export).streaming_content)
    row = failing("unwanted")
    for action, status in [
        ("discard", "discarded"),
        ("retry", "succeeded"),
        ("replay", "succeeded"),
    ]:
        confirm(client, act(client, action, [row]))
        assert fresh(row).status == status
    confirm(client, act(client, "erase", [row]))
    assert not any(b"unwanted" in bytes(each.body) for each in Delivery.objects.all())
    asked = AuditRecord.objects.filter(username=user.email).values_list("action", flat=True)
    # Only a command prunes.
    assert set(asked) == set(AuditRecord.Action.values) - {"prune"}


def commands():
    used = set()

    def run(line):
        used.add(f"cs_webhooks_{line.split()[0]}")
        return command(*line.split())

    first, second = failing("first"), failing("second")
    assert "succeeded" in run("send entry_published --uid=sent")
    assert RECEIVER in run("status --max-overdue=1h")
    assert LARGE["text"] in run("export")
    gauges = {gauge.name: gauge.samples for gauge in WebhookCollector().collect()}
    assert gauges["cs_webhooks_database_up"][0].value == 1
    run(f"retry {first.pk} --receiver={RECEIVER}"), run(f"discard {second.pk} --no-input")
    assert (fresh(first).status, fresh(second).status) == ("succeeded", "discarded")
    run(f"pause {RECEIVER}"), run(f"pause {RECEIVER} --resume"), run(f"resume {RECEIVER}")
    run("erase second --no-input"), run("worker --once")

    api, time = Contentstack(), ago(minutes=5).isoformat()
    missed = {"event_data": build_payload("entry_published", uid="missed", api_key=STACK)}
    api.executions.append({"uid": "x1", "created_at": time, "updated_at": time, **missed})
    remote = {"WEBHOOK_UID": "hook1", "MANAGEMENT_TOKEN": TOKEN, "MANAGEMENT_API_URL": api.url}
    with configured(STACK_API_KEYS=[STACK], **remote), fake_stack() as stack:
        run("backfill")
        assert get_published(stack.publish("online"))["uid"] == "online"
        stack.publish("dropped", webhook=False)
        run("reconcile --grace=0")
        found = Delivery.objects.filter(uid__in=["missed", "dropped"], status="succeeded")
        assert found.count() == 2
        Delivery.objects.update(received_at=ago(days=400))
        run("prune")
        assert not found.exists()
    assert used == {name for name, owner in get_commands().items() if owner == "cs_webhooks"}


def take():
    user = Member.objects.create(email="ada@example.com", is_superuser=True)
    with override_settings(ALLOWED_HOSTS=["*"]), configured(RUNNER="after_response"):
        runners()
        pages(user)
        commands()
