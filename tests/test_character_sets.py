"""No text stops a row, whatever the database can hold."""

import json
import os

import pytest
from django.apps import apps
from django.core import checks
from django.db import connection, models

from cs_webhooks.models import Attempt, AuditRecord, Delivery, fields
from tests.support.sending import send

TEXT = "Grüße € 東京 🎉"
NARROW = {
    "mysql": [("utf8mb3", "utf8mb4"), ("latin1", "utf8mb4"), ("utf8mb4", "utf8mb3")],
    "postgresql": [("LATIN1", None), ("SQL_ASCII", None)],
}
SCRIPT = """
import json, sys
from django.core import checks
from django.core.management import call_command
from django.test import Client
from cs_webhooks.exceptions import DoNotRetry
from cs_webhooks.models import AuditRecord, Call, Delivery
from cs_webhooks.signals import entry_published
from tests.app.models import Member
from tests.support.sending import URL, body_of, post, send

def warned():
    return [message.id for message in checks.run_checks(tags=["database"], databases=["default"])]

text, seen = json.loads(TEXT), []
assert warned() == ["cs_webhooks.W005"]
call_command("migrate", verbosity=0, skip_checks=True)
assert warned() == ["cs_webhooks.W005"]

def fail(event, **kwargs):
    seen.append(event.title)
    raise DoNotRetry(event.title)

entry_published.connect(fail, dispatch_uid=text)
row = send(title=text, uid=text, environment=text, headers={"X-Note": "\\xe9\\x81"})
assert (row.status, row.title, row.environment, seen) == ("failed", text, text, [text])
assert row.headers["X-Note"] == "\\xe9\\x81"
[result] = row.attempts.get().results
assert result["receiver"] == text and text in result["traceback"]
assert row.retry() and seen == [text, text] and row.status == "failed"
assert {(call.receiver, call.error_message) for call in Call.objects.all()} == {(text, text)}

raw = json.dumps(json.loads(body_of(title=text * 100)), ensure_ascii=False).encode()
long = send(raw)
assert (bytes(long.body), seen[-1]) == (raw, text * 100)
assert (text * 100).startswith(long.title) and len(long.title) > 50
assert post(b"{}", {}, url=URL + text).status_code == 404
assert Delivery.objects.get(status="rejected").endpoint == text

AuditRecord.objects.create(action="export", count=1, scope=text, username=text)
assert AuditRecord.objects.get(scope__contains=text[-1]).username == text
assert Delivery.objects.get(uid=text) == Delivery.objects.get(uid__in=[text]) == row
assert Delivery.objects.get(uid__iexact=text) == row
assert not Delivery.objects.filter(uid=text.replace(text[-1], chr(0x1F680)))
assert not Delivery.objects.filter(status=text)
client = Client()
client.force_login(Member.objects.create(email="a@example.com", is_superuser=True))
page = client.get("/admin/cs_webhooks/delivery/", {"q": text[-1]})
assert page.status_code == 200 and text in page.text
"""


@pytest.mark.processes
@pytest.mark.parametrize(("stored", "spoken"), NARROW.get(connection.vendor, []))
def test_a_narrow_database_keeps_any_text(processes, stored, spoken):
    name = f"test_cs_webhooks_narrow_{os.getpid()}"
    how = f"ENCODING '{stored}' LOCALE 'C' TEMPLATE template0"
    if connection.vendor == "mysql":
        how = f"CHARACTER SET {stored}"
        processes.database["OPTIONS"] = {"charset": spoken}
    processes.database["NAME"] = name
    processes.settings["ALLOWED_HOSTS"] = ["testserver"]
    del processes.settings["TRACE_FILE"]
    script = f"TEXT = {json.dumps(TEXT)!r}\n{SCRIPT}"
    with connection.cursor() as cursor:
        cursor.execute(f"CREATE DATABASE {name} {how}")
        try:
            process = processes.start("django", "shell", "--no-imports", "-c", script)
            assert process.wait(120) == 0
        finally:
            processes.stop_all()
            cursor.execute(f"DROP DATABASE {name}")


def test_a_full_character_set_holds_text_as_it_is(db):
    send(title=TEXT)
    with connection.cursor() as cursor:
        cursor.execute(f"SELECT title FROM {Delivery._meta.db_table}")
        assert cursor.fetchone() == (TEXT,)
    assert checks.run_checks(tags=["database"], databases=["default"]) == []


def test_what_no_database_holds_is_replaced_and_cut(db):
    odd = "a\0b\ud800"
    AuditRecord.objects.create(action="export", count=1, scope=odd + "x" * 900)
    assert AuditRecord.objects.get(scope__startswith=odd).scope == "a\ufffdb\ufffd" + "x" * 496
    Attempt.objects.create(trigger="retry", results=[{odd: [odd, 1, None]}])
    assert Attempt.objects.get().results == [{"a\ufffdb\ufffd": ["a\ufffdb\ufffd", 1, None]}]


def test_every_text_column_of_the_log_takes_any_text():
    tables = apps.get_app_config("cs_webhooks").get_models()
    columns = [field for table in tables for field in table._meta.fields]
    texts = [
        f for f in columns if isinstance(f, models.CharField | models.TextField | models.JSONField)
    ]
    assert [field for field in texts if type(field).__module__ != fields.__name__] == []
    assert {field.deconstruct()[1].rpartition(".")[0] for field in texts} == {"django.db.models"}
