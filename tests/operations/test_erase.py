import gzip
import json
from functools import partial
from urllib.parse import quote

import pytest
from django.apps import apps

from cs_webhooks.events.encoding import timestamp
from cs_webhooks.models import AuditRecord, Burst, Delivery
from cs_webhooks.operations import erase
from cs_webhooks.operations.records import Actor
from cs_webhooks.testing import deliver
from cs_webhooks.testing.factories import DeliveryFactory
from tests.support.contentstack import TOKEN
from tests.support.running import ago, command, outcomes, statuses, work
from tests.support.sending import STACK, body_of, post, send

pytestmark = pytest.mark.django_db

NAME = "Grace Hopper"


def everything():
    """All that the app's tables hold, as text."""
    models = apps.get_app_config("cs_webhooks").get_models()
    rows = [row for model in models for row in model.objects.values_list()]
    return str([bytes(v) if isinstance(v, memoryview) else v for row in rows for v in row])


def quoting(event=None, events=(), **kwargs):
    raise ValueError([each.title for each in events or [event]])


def test_nothing_about_the_uid_is_left(configure, connect, advance):
    configure(RETRY_DELAYS=[])
    connect("entry_published burst_settled", quoting)
    body = body_of(uid="blt1", title=NAME)
    send(body), send(body), send("entry_deleted", uid="blt1", title=NAME), post(body, {})
    kept = [send(uid="blt12", title="Kept"), send(uid="BLT1", title="Kept")]
    advance(31), work()
    assert "duplicate" in statuses()
    assert NAME in str(Burst.objects.get().attempts.get().results)
    assert erase.erase(["blt1"], Actor(username="ada")).count == 4
    assert NAME not in everything()
    assert list(Delivery.objects.order_by("pk")) == kept
    assert "Kept" in kept[0].attempts.get().results[0]["traceback"]
    assert outcomes(Burst.objects.get()) == [["failed"]]
    assert list(AuditRecord.objects.values_list("action", "username", "count", "scope")) == [
        ("erase", "ada", 4, "blt1")
    ]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda body: body[:-1],
        lambda body: body.decode().encode("utf-16"),
        lambda body: body.replace(b'"', b"\\u0022"),
        lambda body: quote(body).encode(),
        gzip.compress,
    ],
    ids=["cut", "utf16", "escaped", "form", "gzip"],
)
def test_a_rejected_body_is_found_in_any_form(spoil):
    for uid in ("blt1", "blt12", "xblt1"):
        post(spoil(body_of(uid=uid)), {})
    assert erase.find(["blt1"]) == [Delivery.objects.earliest("pk").pk]


def test_an_event_of_an_unknown_shape_is_found_by_its_body():
    row = send({"module": "new", "event": "thing", "data": {"about": {"id": "blt1"}}})
    assert erase.find(["blt1", "blt2"]) == [row.pk]


def test_a_token_counts_once_and_an_empty_uid_erases_nothing():
    send(uid="a"), send(uid="b"), post(b"{}", {})
    assert [erase.erase([uid], Actor(), "token").count for uid in "ab"] == [1, 0]
    with pytest.raises(ValueError, match="empty"):
        erase.erase([""], Actor())
    assert (erase.find([]), Delivery.objects.count()) == ([], 2)


def test_a_burst_that_it_was_discarded_from_forgets_it_too(configure, connect):
    configure(RETRY_DELAYS=[])
    connect("burst_settled", quoting)
    settle = partial(deliver, "entry_published", settle_bursts=True, raise_errors=False)
    settle(uid="old", title="Kept")
    row, _ = send(uid="blt1", title=NAME), settle(uid="blt2")
    command("discard", row.pk, "--no-input")
    erase.erase(["blt1"], Actor())
    assert NAME not in everything()
    assert "Kept" in str(Burst.objects.earliest("pk").attempts.get().results)


def test_a_receiver_that_is_running_writes_nothing_back(connect):
    def fail_after_the_erasure(event, **kwargs):
        erase.erase([event.uid], Actor())
        raise ValueError(event.title)

    connect(function=fail_after_the_erasure)
    assert post(body_of(uid="blt1", title=NAME)).status_code == 200
    assert (statuses(), NAME in everything()) == ([], False)


def test_backfill_does_not_bring_it_back(configure, contentstack):
    api = {"WEBHOOK_UID": "hook1", "MANAGEMENT_TOKEN": TOKEN, "STACK_API_KEYS": [STACK]}
    configure(**api, MANAGEMENT_API_URL=contentstack.url)
    times = dict.fromkeys(("created_at", "updated_at"), timestamp(ago(hours=1)))
    payload = json.loads(body_of(uid="blt1", title=NAME))
    contentstack.executions.append({"uid": "x1", "status": 500, "event_data": payload, **times})
    DeliveryFactory(payload=payload, origin="backfill", execution_uid="x1")
    command("erase", "blt1", "--no-input"), command("backfill")
    assert NAME not in everything()


def test_the_audit_trail_keeps_every_uid_of_a_large_erasure():
    uids = [f"blt{number:016}" for number in range(60)]
    for uid in uids[::20]:
        send(uid=uid)
    assert [erase.erase(uids, Actor(), "once").count for _ in range(2)] == [3, 0]
    records = AuditRecord.objects.order_by("pk")
    assert [uid for record in records for uid in record.scope.split()] == uids
    assert sum(record.count for record in records) == 3


@pytest.mark.parametrize(
    "spoil", [bytes, lambda body: body[:-1], lambda body: quote(body).encode()]
)
@pytest.mark.parametrize(
    ("event", "option"),
    [("content_type_updated", "content_type"), ("release_deployed", "release_uid")],
)
def test_erasing_what_entries_belong_to_leaves_their_rejected_requests(spoil, event, option):
    own = send(event, uid="recipe")
    post(spoil(body_of(uid="blt1", concise=False, **{option: "recipe"})), {})
    post(spoil(body_of(event, uid="recipe")), {})
    assert erase.find(["recipe"]) == [own.pk, Delivery.objects.latest("pk").pk]


def test_a_content_type_without_a_row_of_its_own_is_known_by_its_entries():
    send(uid="blt1", content_type="recipe")
    post(body_of(uid="blt2", content_type="recipe"), {})
    assert erase.find(["recipe"]) == []
