from datetime import UTC, datetime
from io import StringIO

import pytest
from django.core.management import CommandError

from cs_webhooks.models import AuditRecord
from cs_webhooks.testing.factories import DeliveryFactory
from tests.support.running import ago, command, statuses

pytestmark = pytest.mark.django_db


@pytest.mark.parametrize(
    ("argument", "values"),
    [
        ("--status=unhandled", {"status": "unhandled"}),
        ("--type=entry_deleted", {"event_type": "entry_deleted"}),
        ("--endpoint=shop", {"endpoint": "shop"}),
        ("--since=2h", {"received_at": ago(hours=1)}),
        ("--since=1w", {"received_at": ago(days=6)}),
        # The project's zone is five and a half hours ahead of UTC.
        ("--since=2020-06-16", {"received_at": datetime(2020, 6, 15, 19, tzinfo=UTC)}),
        ("--since=2020-06-15T12:01Z", {"received_at": datetime(2020, 6, 15, 13, tzinfo=UTC)}),
        ("--until=2020-06-14", {"received_at": datetime(2020, 6, 14, 18, tzinfo=UTC)}),
        ("--until=2020-06-15 17:00", {"received_at": datetime(2020, 6, 15, 11, tzinfo=UTC)}),
    ],
)
def test_filters_choose_the_deliveries(connect, argument, values):
    spy = connect("event_received")
    usual = {"status": "failed", "received_at": datetime(2020, 6, 15, 12, tzinfo=UTC)}
    DeliveryFactory(**usual)
    chosen = DeliveryFactory(**{**usual, **values})
    command("retry", argument)
    assert spy.seen("uid") == [chosen.uid]


def test_ids_dry_run_replay_and_progress(configure, connect):
    configure(RUNNER="worker")
    spy, progress = connect(), StringIO()
    ids = [DeliveryFactory(status=status).pk for status in ("failed", "succeeded", "rejected")]
    assert "Would retry: 1" in command("retry", *ids, "--dry-run")
    assert (spy.calls, AuditRecord.objects.count()) == ([], 0)
    assert "Ran 2: 2 succeeded" in command("retry", *ids, "--replay", stderr=progress)
    assert statuses() == ["succeeded", "succeeded", "rejected"]
    assert f"[{'#' * 30}] 2/2" in progress.getvalue()
    assert AuditRecord.objects.get().action == "replay"


def test_superseded_deliveries_are_warned_about_or_left_out(connect):
    spy, warning = connect(), StringIO()
    DeliveryFactory(uid="a", status="failed"), DeliveryFactory(uid="a", event_type="entry_deleted")
    command("retry", "--status=failed", "--skip-superseded")
    command("retry", "--status=failed", "--dry-run", stderr=warning)
    assert (spy.calls, "withdrawn content" in warning.getvalue()) == ([], True)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "Give delivery ids"),
        (["999999"], "no delivery with the id 999999"),
        (["--status=faild"], "Did you mean 'failed'"),
        (["--type=entry_publish"], "Did you mean 'entry_published'"),
        (["--endpoint=defualt"], "Did you mean 'default'"),
        (["--since=01/02/2026"], "is not a date"),
        (["--since=7"], "is not a date"),
        (["--since=999999999w"], "is not a date"),
        (["--since=1h", "--until=2h"], "later than"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(CommandError, match=words):
        command("retry", *arguments)
