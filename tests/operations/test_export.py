import csv
import json
import tracemalloc
from base64 import b64decode
from io import StringIO

import pytest
from asgiref.sync import async_to_sync
from django.test import AsyncClient

from cs_webhooks.models import AuditRecord, Delivery
from cs_webhooks.operations.export import FORMATS
from cs_webhooks.testing.factories import DeliveryFactory
from tests.admin.pages import LOG, act
from tests.support.running import command
from tests.support.sending import body_of, send

from .rows import TIMEOUT, burst, call

pytestmark = pytest.mark.django_db


def test_json_lines_hold_the_exact_bodies_and_the_attempts(connect):
    connect(errors=[ValueError("boom")])
    bodies = [body_of(uid="a", title="\x1b[2J\x9b"), body_of(uid="b", fields={"t": "x" * 99_000})]
    bodies.append(body_of(uid="c").decode().encode("utf-16"))
    for body in bodies:
        send(body)
    output = command("export", "--format=jsonl")
    records = [json.loads(line) for line in output.splitlines()]
    assert [r["body"].encode() for r in records[:2]] + [
        b64decode(records[2]["body_base64"])
    ] == bodies
    assert "boom" in records[0]["attempts"][0]["results"][0]["traceback"]
    assert output.replace("\n", "").isprintable()


@pytest.mark.parametrize("title", ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", "\r\n=1", " =1"])
def test_csv_cells_cannot_be_formulas(title):
    DeliveryFactory(title=title, uid='a\x1b[2J,"é')
    [row] = csv.DictReader(StringIO(command("export", "--format=csv")))
    assert (row["title"][0], row["uid"]) == ("'", 'a [2J,"é')


def test_the_command_filters_and_is_recorded():
    DeliveryFactory(), DeliveryFactory(status="failed")
    assert command("export", "--status=failed").count("\n") == 1
    record = AuditRecord.objects.get()
    assert (record.action, record.count) == ("export", 1)
    assert record.username.endswith("(command line)")


@pytest.mark.parametrize("name", FORMATS)
def test_the_admin_streams_the_same_and_records_the_user(client, member, name):
    client.force_login(user := member("view_delivery"))
    DeliveryFactory.create_batch(3), DeliveryFactory(status="failed")
    response = act(client, f"export_{name}", query="?status__exact=succeeded")
    assert (AuditRecord.objects.get().user, AuditRecord.objects.get().count) == (user, 3)
    expected = command("export", f"--format={name}", "--status=succeeded")
    assert b"".join(response.streaming_content).decode() == expected


def test_under_asgi_the_export_is_streamed_too(member):
    client, row = AsyncClient(), DeliveryFactory()
    client.force_login(member())

    async def export():
        form = {"action": "export_jsonl", "index": 0, "_selected_action": row.pk}
        return [part async for part in (await client.post(LOG, form)).streaming_content]

    assert [json.loads(part)["id"] for part in async_to_sync(export)()] == [row.pk]


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.heavy
def test_memory_does_not_grow_with_the_log(name):
    def peak(more):
        Delivery.objects.bulk_create(DeliveryFactory.build_batch(more), batch_size=250)
        tracemalloc.start()
        assert sum(map(len, FORMATS[name][0](Delivery.objects.all()))) > 100 * more
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    small = peak(1000)
    assert peak(3000) < 1.5 * small


def test_the_failing_receivers_and_their_errors_are_the_last_columns():
    good, bad = call(), call(state="failed", **TIMEOUT)
    burst([bad], outcome="crashed")
    expected = [("", ""), ("shop.index | shop.build", "TimeoutError: no answer | crashed")]
    rows = list(csv.DictReader(StringIO(command("export", "--format=csv"))))
    records = [json.loads(line) for line in command("export", good.pk, f"#{bad.pk}").splitlines()]
    for found in (rows, records):
        assert list(found[0])[-2:] == ["failing_receiver", "error"]
        assert [(each["failing_receiver"], each["error"]) for each in found] == expected
