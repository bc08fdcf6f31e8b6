"""A delete that a later event has undone is superseded."""

from io import StringIO

import pytest

from cs_webhooks.exceptions import DoNotRetry
from cs_webhooks.testing.factories import DeliveryFactory
from tests.support.running import ago, command, fresh, work
from tests.support.sending import send

pytestmark = pytest.mark.django_db

FRENCH = {"locale": "fr-fr"}


@pytest.fixture(autouse=True)
def master_locale(configure):
    configure(MASTER_LOCALE="en-us")


@pytest.mark.parametrize(
    ("delete", "delete_options", "later", "later_options", "undone"),
    [
        ("entry_deleted", {}, "entry_published", {}, True),
        ("entry_deleted", {}, "entry_created", {}, True),
        ("entry_deleted", {}, "entry_updated", {}, True),
        ("entry_deleted", {}, "entry_published", FRENCH, True),
        ("entry_deleted", {}, "entry_variant_published", {}, True),
        ("entry_deleted", FRENCH, "entry_published", FRENCH, True),
        ("asset_deleted", {}, "asset_published", {}, True),
        ("entry_variant_deleted", {}, "entry_variant_published", {}, True),
        ("content_type_deleted", {}, "content_type_created", {}, True),
        ("entry_deleted", FRENCH, "entry_published", {}, False),
        ("entry_deleted", {}, "entry_publish_failed", {}, False),
        ("entry_deleted", {}, "entry_publish_started", {}, False),
        ("entry_deleted", {}, "entry_unpublished", {}, False),
        ("entry_deleted", {}, "entry_published", {"uid": "other"}, False),
        ("entry_variant_deleted", {}, "entry_published", {}, False),
        (
            "entry_variant_deleted",
            {},
            "entry_variant_published",
            {"fields": {"_variant": {"_uid": "another"}}},
            False,
        ),
    ],
)
def test_what_undoes_a_delete(delete, delete_options, later, later_options, undone):
    deleted = send(delete, **delete_options)
    send(later, **later_options)
    assert deleted.is_superseded == undone


def test_retry_warns_of_an_undone_delete_or_leaves_it_out(connect):
    spy = connect("entry_deleted", errors=[DoNotRetry()])
    deleted = send("entry_deleted")
    send("entry_published")
    warning = StringIO()
    command("retry", "--status=failed", "--dry-run", stderr=warning)
    command("retry", "--status=failed", "--skip-superseded")
    assert "--skip-superseded" in warning.getvalue()
    assert (len(spy.calls), fresh(deleted).status) == (1, "failed")


@pytest.mark.parametrize(("minutes_ago", "undone"), [(5, True), (15, False)])
def test_a_backdated_publish_undoes_a_delete_only_if_it_happened_later(minutes_ago, undone):
    deleted = DeliveryFactory(uid="a", event_type="entry_deleted", received_at=ago(minutes=10))
    DeliveryFactory(uid="a", origin="sync", received_at=ago(minutes=minutes_ago))
    assert deleted.is_superseded == undone


@pytest.mark.parametrize(
    ("later", "undone"),
    [("entry_published", True), ("entry_unpublished", False), ("entry_publish_failed", False)],
)
def test_pruning_the_later_delivery_does_not_change_the_answer(later, undone):
    failed = {"event_type": "entry_deleted", "status": "failed"}
    deleted = DeliveryFactory(uid="a", received_at=ago(days=100), **failed)
    DeliveryFactory(uid="a", event_type=later, received_at=ago(days=99))
    assert command("prune") == "Deleted: 1\n"
    assert fresh(deleted).is_superseded == undone


@pytest.mark.parametrize("later", ["entry_created", "entry_published"])
def test_latest_only_still_runs_an_undone_delete(connect, advance, later):
    spy = connect("event_received", latest_only=True, delay=60)
    send("entry_deleted", **FRENCH)
    send(later, **FRENCH)
    advance(61)
    work()
    assert spy.seen() == ["entry_deleted", later]
