import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cs_webhooks import signals
from cs_webhooks.exceptions import DoNotRetry, RetryAfter
from cs_webhooks.models import UNFINISHED, Delivery
from cs_webhooks.testing import build_payload
from tests.support.running import ago, fresh, outcomes, statuses, work
from tests.support.sending import send

pytestmark = pytest.mark.django_db

BOTH = "entry_published entry_unpublished"


def test_a_receiver_awaiting_a_retry_holds_back_only_its_own_line(connect, advance):
    stuck, other = connect(BOTH, errors=[ValueError()]), connect(BOTH)
    send(uid="a")
    waiting = send("entry_unpublished", uid="a")
    send(uid="b")
    send(uid="a", branch="next")
    assert (waiting.status, waiting.reason) == ("pending", "waiting")
    assert outcomes(waiting) == [["waiting", "succeeded"]]
    assert (len(stuck.calls), len(other.calls)) == (3, 4)
    advance(61)
    work()
    assert stuck.seen()[3:] == ["entry_published", "entry_unpublished"]
    assert (statuses(), len(other.calls)) == (["succeeded"] * 4, 4)


def test_a_final_failure_frees_the_line(connect, advance):
    spy = connect(errors=[ValueError(), DoNotRetry()])
    for version in (1, 2, 3):
        send(version=version)
    advance(61)
    work()
    assert (spy.seen("version"), statuses()) == ([1, 1, 2, 3], ["failed", "succeeded", "succeeded"])


def test_a_manual_retry_wakes_those_behind_it(connect):
    spy = connect(errors=[RetryAfter(9000)])
    first, _ = send(version=1), send(version=2)
    first.retry()
    assert (spy.seen("version"), statuses()) == ([1, 1, 2], ["succeeded"] * 2)


def test_waiting_uses_up_no_attempts(configure, connect, advance):
    configure(RETRY_DELAYS=[10] * 3)
    connect(errors=[ValueError()] * 3)
    send(version=1)
    second = send(version=2)
    for _ in range(3):
        advance(11)
        work()
    assert (fresh(second).status, fresh(second).attempt_count) == ("succeeded", 1)


def test_an_earlier_delivery_goes_first_whatever_its_machines_clock_said(configure, connect):
    spy = connect()
    configure(RUNNER="worker")
    send(version=1)
    Delivery.objects.update(next_attempt_at=ago(hours=-1), received_at=ago(hours=-1))
    configure()
    send(version=2)
    assert spy.seen("version") == [1, 2]


@settings(max_examples=40)
@given(
    steps=st.lists(st.sampled_from(["a", "b", "work", "time"]), max_size=12),
    failures=st.lists(st.booleans(), max_size=15),
    runner=st.sampled_from(["worker", "after_response"]),
)
@pytest.mark.heavy
def test_each_receiver_sees_a_resource_in_order_whatever_fails(
    configure, advance, steps, failures, runner
):
    configure(RUNNER=runner, RETRY_DELAYS=[30, 60])
    Delivery.objects.all().delete()
    calls, failures = [], list(failures)

    def make(name):
        def record(event, **kwargs):
            calls.append((name, event.uid, event.version))
            if failures and failures.pop():
                raise ValueError

        signals.entry_published.connect(record)
        return record

    receivers = [make("x"), make("y")]
    try:
        for version, step in enumerate(steps):
            {"work": work, "time": lambda: advance(31)}.get(step, lambda: None)()
            if step in "ab":
                send(uid=step, version=version)
        for _ in range(20):
            advance(61)
            work()
    finally:
        for function in receivers:
            signals.entry_published.disconnect(function)
    assert not Delivery.objects.filter(status__in=UNFINISHED).exists()
    for line in [(name, uid) for name in "xy" for uid in "ab"]:
        seen = [call[2] for call in calls if call[:2] == line]
        assert seen == sorted(seen)
        assert set(seen) == {version for version, step in enumerate(steps) if step == line[1]}


@pytest.mark.parametrize(
    ("earlier", "later", "difference", "superseded"),
    [
        ("entry_published", "entry_unpublished", {}, True),
        ("entry_unpublished", "entry_published", {}, True),
        ("entry_created", "entry_updated", {}, True),
        ("entry_published", "entry_deleted", {}, True),
        ("entry_variant_published", "entry_deleted", {}, True),
        ("entry_published", "entry_updated", {}, False),
        ("entry_published", "entry_unpublish_failed", {}, False),
        ("entry_published", "entry_variant_deleted", {}, False),
        ("entry_published", "entry_unpublished", {"environment": "staging"}, False),
        ("entry_published", "entry_unpublished", {"locale": "fr"}, False),
        ("entry_published", "entry_deleted", {"uid": "other"}, False),
        ("entry_published", "entry_deleted", {"api_key": "other"}, False),
        ("asset_published", "asset_deleted", {}, True),
        ("unknown", "unknown", {"version": 2, "title": "Other"}, False),
    ],
)
def test_what_supersedes_what(earlier, later, difference, superseded):
    first, second = send(earlier), send(later, **difference)
    assert (first.is_superseded, second.is_superseded) == (superseded, False)


def test_one_shared_environment_is_enough_to_supersede():
    payload = build_payload("entry_published")
    payload["data"]["environments"] = [{"name": "staging"}]
    first = send(payload)
    send("entry_unpublished", environment="staging")
    assert first.is_superseded


def test_a_line_goes_on_when_its_first_delivery_is_deleted(connect, advance):
    spy = connect(errors=[ValueError()])
    first, _ = send(version=1), send(version=2)
    first.delete()
    send(version=3)
    advance(3600)
    work()
    assert spy.seen("version") == [1, 2, 3]
