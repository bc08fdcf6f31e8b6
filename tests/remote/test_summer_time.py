"""Without USE_TZ, the log has wall-clock times, which skip an hour or repeat one."""

from datetime import datetime, timedelta

import pytest
from django.utils import timezone

from cs_webhooks.events.encoding import timestamp
from cs_webhooks.exceptions import Postpone
from cs_webhooks.models import Delivery
from cs_webhooks.processing.host.databases import DatabaseTarget
from cs_webhooks.processing.schedule.scheduler import Scheduler
from cs_webhooks.published import get_published
from cs_webhooks.samples.payloads import forget_timestamps
from cs_webhooks.testing import build_payload, deliver, fake_stack
from tests.support.contentstack import TOKEN
from tests.support.running import command, statuses, work
from tests.support.sending import STACK, send

pytestmark = pytest.mark.django_db

# The instants at which the clocks in Berlin go from 02:00 to 03:00, and from 03:00 to 02:00.
SPRING = datetime.fromisoformat("2026-03-29T01:00Z")
AUTUMN = datetime.fromisoformat("2026-10-25T01:00Z")
CHANGES = "entry_published entry_unpublished"


@pytest.fixture
def set_clock(settings, monkeypatch):
    """Stop Django's clock some minutes after a change of time."""
    settings.USE_TZ = False
    settings.TIME_ZONE = "Europe/Berlin"

    def set_clock(change, minutes):
        instant = change + timedelta(minutes=minutes)
        monkeypatch.setattr(timezone, "now", lambda: datetime.fromtimestamp(instant.timestamp()))
        forget_timestamps()

    yield set_clock
    forget_timestamps()


@pytest.fixture
def missed(configure, contentstack):
    """Add an execution that got no answer to Contentstack's log, and return its body."""
    access = {"WEBHOOK_UID": "hook1", "MANAGEMENT_TOKEN": TOKEN, "STACK_API_KEYS": [STACK]}
    configure(**access, MANAGEMENT_API_URL=contentstack.url, SCHEDULE={"backfill": 60})

    def missed(change, minutes, kind="entry_published"):
        time = timestamp(change + timedelta(minutes=minutes))
        payload = {**build_payload(kind, uid="a"), "triggered_at": time}
        uid = f"x{len(contentstack.executions)}"
        contentstack.executions.append(
            {"uid": uid, "created_at": time, "status": None, "event_data": payload}
        )
        return payload

    return missed


def test_a_scheduled_backfill_leaves_no_gap_in_spring(set_clock, missed):
    scheduler = Scheduler(after_run=lambda run: None)
    set_clock(SPRING, 10)
    scheduler.run_due_tasks(DatabaseTarget.current())
    missed(SPRING, 15)
    set_clock(SPRING, 50)
    scheduler.run_due_tasks(DatabaseTarget.current())
    assert Delivery.objects.count() == 1


def test_backfill_runs_the_repeated_hours_events_in_their_order(set_clock, missed, connect):
    spy = connect(CHANGES)
    missed(AUTUMN, -10)
    missed(AUTUMN, 10, "entry_unpublished")
    set_clock(AUTUMN, 120)
    command("backfill")
    assert spy.seen("action") == ["publish", "unpublish"]


def test_backfill_reads_a_period_that_spans_the_change(set_clock, missed):
    missed(AUTUMN, -5)
    set_clock(AUTUMN, 10)
    assert "1 stored" in command("backfill", "--since=20m", "--until=1m")


@pytest.mark.parametrize(
    ("missed_at", "arrived_at", "status"), [(-10, 10, "skipped"), (10, -10, "unhandled")]
)
def test_backfill_compares_a_missed_publish_with_a_webhook_by_their_instants(
    set_clock, missed, missed_at, arrived_at, status
):
    set_clock(AUTUMN, arrived_at)
    deliver("entry_unpublished", uid="a")
    missed(AUTUMN, missed_at)
    set_clock(AUTUMN, 120)
    command("backfill")
    assert statuses()[-1] == status


@pytest.mark.parametrize("pruned", [False, True])
@pytest.mark.parametrize(("change", "minutes"), [(SPRING, -0.25), (AUTUMN, -0.25), (AUTUMN, 5)])
def test_backfill_knows_a_webhook_that_arrived_at_the_change(
    set_clock, missed, change, minutes, pruned
):
    set_clock(change, minutes + 0.5)
    send(missed(change, minutes))
    set_clock(change, 120)
    if pruned:
        command("prune", "--days=0")
    assert "1 already held" in command("backfill")


@pytest.mark.parametrize("pruned", [False, True])
@pytest.mark.parametrize("webhooks", [(True, False), (False, True), (True, True)])
def test_reconcile_orders_the_repeated_hour(set_clock, connect, webhooks, pruned):
    spy = connect(CHANGES)
    with fake_stack() as stack:
        set_clock(AUTUMN, -10)
        stack.publish("a", webhook=webhooks[0])
        set_clock(AUTUMN, 10)
        stack.unpublish("a", webhook=webhooks[1])
        set_clock(AUTUMN, 120)
        if pruned:
            command("prune", "--days=0")
        command("reconcile", "--since=1d")
        work()
        assert "0 stored" in command("reconcile", "--all", "--force")
    assert spy.seen("action") == ["publish"] * webhooks[0] + ["unpublish"]


def test_a_refill_leaves_out_what_was_erased_in_the_repeated_hour(set_clock, connect):
    with fake_stack() as stack:
        set_clock(AUTUMN, -10)
        stack.publish("a")
        set_clock(AUTUMN, 10)
        command("erase", "a", "--no-input")
        connect(dispatch_uid="index")
        assert "1 left out because erased" in command("reconcile", "--refill=index")


@pytest.mark.parametrize("change", [SPRING, AUTUMN])
def test_get_published_waits_for_five_real_minutes(set_clock, change):
    with fake_stack() as stack:
        stack.lag()
        set_clock(change, -1)
        delivery = stack.publish("a")
        set_clock(change, 1)
        with pytest.raises(Postpone):
            get_published(delivery)
        set_clock(change, 5)
        assert get_published(delivery) is None


def test_a_webhook_that_is_dated_tomorrow_hides_nothing_from_backfill(set_clock, missed):
    set_clock(SPRING, 24 * 60)
    send({**build_payload("entry_published", uid="a"), "triggered_at": timestamp(SPRING)})
    missed(SPRING, 10, "entry_unpublished")
    set_clock(SPRING, 60)
    command("backfill")
    assert statuses() == ["unhandled", "unhandled"]
