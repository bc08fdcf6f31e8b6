import tracemalloc

import pytest

from cs_webhooks import signals
from cs_webhooks.exceptions import DoNotRetry
from cs_webhooks.models import Burst, Delivery
from cs_webhooks.processing.host.context import RunContext
from cs_webhooks.processing.run.steps import run_job
from cs_webhooks.processing.storage import burst_members
from cs_webhooks.testing.factories import DeliveryFactory
from tests.app.models import Effect
from tests.support.running import ago, command, fresh, outcomes, statuses, work
from tests.support.sending import send

pytestmark = pytest.mark.django_db


def uids(spy):
    return [[event.uid for event in call["events"]] for call in spy.calls]


@pytest.mark.heavy
def test_a_release_of_200_items_causes_one_call(connect, advance):
    kinds = ["entry_published", signals.asset_published]
    spy = connect("burst_settled", types=kinds, quiet=30, environment="production")
    expected = [f"e{number}" for number in range(200)]
    rows = [send(uid=uid) for uid in expected]
    send("entry_updated")
    send(environment="staging")
    advance(20)
    work()
    assert (spy.calls, fresh(rows[0]).status) == ([], "pending")
    advance(11)
    work()
    work()
    assert uids(spy) == [expected]
    deliveries = spy.calls[0]["deliveries"]
    assert (len(deliveries), deliveries[-1], deliveries[24:27]) == (200, rows[-1], rows[24:27])
    assert statuses() == ["succeeded"] * 200 + ["unhandled"] * 2


def test_each_event_restarts_the_quiet_time_until_max_wait(connect, advance):
    spy = connect("burst_settled", quiet=30, max_wait=100)
    for uid in "abcdef":
        send(uid=uid)
        advance(26)
        work()
    assert uids(spy) == [list("abcd")]
    advance(5)
    work()
    assert uids(spy) == [list("abcd"), list("ef")]


def test_a_burst_that_was_put_off_after_being_read_does_not_run(connect, advance):
    spy = connect("burst_settled", quiet=30)
    send(uid="a")
    advance(31)
    stale = Burst.objects.get()
    send(uid="b")
    assert (run_job(stale, RunContext()), spy.calls) == (None, [])


def test_a_burst_is_retried_and_later_ones_wait_for_it(connect, advance):
    spy = connect("burst_settled", errors=[ValueError()], quiet=0)
    send(uid="a")
    work()
    send(uid="b")
    work()
    assert (uids(spy), statuses()) == ([["a"]], ["retrying", "pending"])
    advance(61)
    work()
    assert (uids(spy), statuses()) == ([["a"], ["a"], ["b"]], ["succeeded"] * 2)


def test_a_failed_burst_fails_its_deliveries_and_one_retry_mends_all(connect, client, member):
    spy, alarm = (
        connect("burst_settled", errors=[DoNotRetry("no")], quiet=0),
        connect("delivery_failed"),
    )
    plain = connect()
    first, _ = send(uid="a"), send(uid="b")
    work()
    assert (statuses(), len(alarm.calls)) == (["failed"] * 2, 1)
    client.force_login(member())
    page = client.get(f"/admin/cs_webhooks/delivery/{first.pk}/change/").content.decode()
    assert all(text in page for text in ("Burst #", "2 deliveries", "DoNotRetry: no"))
    first.retry()
    assert (uids(spy), statuses(), len(plain.calls)) == ([["a", "b"]] * 2, ["succeeded"] * 2, 2)


def test_the_retry_command_runs_a_failed_burst_once(connect):
    spy = connect("burst_settled", errors=[DoNotRetry()], quiet=0)
    for uid in "abc":
        send(uid=uid)
    work()
    assert "3 succeeded" in command("retry", "--status=failed")
    assert len(spy.calls) == 2


def test_a_burst_does_not_hide_a_deliverys_own_failure(connect):
    connect("burst_settled", quiet=0)
    connect(errors=[DoNotRetry()])
    send()
    work()
    assert (statuses(), Burst.objects.get().status) == (["failed"], "succeeded")


def test_a_burst_whose_receiver_has_gone_says_so(connect):
    spy = connect("burst_settled", quiet=0)
    send()
    signals.burst_settled.disconnect(spy)
    work()
    assert (outcomes(Burst.objects.get()), statuses()) == ([["missing"]], ["retrying"])


def test_an_atomic_burst_receiver_rolls_back(connect):
    def write_then_fail(**kwargs):
        Effect.objects.create()
        raise ValueError

    connect("burst_settled", write_then_fail, quiet=0, atomic=True)
    send()
    work()
    assert (Effect.objects.count(), statuses()) == (0, ["retrying"])


@pytest.mark.django_db(transaction=True)
@pytest.mark.slow
def test_an_async_receiver_can_read_a_long_burst(connect):
    seen = []

    async def rebuild(events, **kwargs):
        seen.extend(event.uid for event in events)

    connect("burst_settled", rebuild, quiet=0)
    expected = [send(uid=f"e{number}").uid for number in range(60)]
    work()
    assert seen == expected


@pytest.mark.heavy
def test_10000_events_are_not_in_memory_at_once(connect):
    sizes = []
    connect(
        "burst_settled", lambda events, **_: sizes.extend(len(e.title) for e in events), quiet=0
    )
    send(title="t" * 4000)
    template = vars(DeliveryFactory.build(title="t" * 4000))
    values = {key: value for key, value in template.items() if key not in ("_state", "event")}
    Delivery.objects.bulk_create((Delivery(**values) for _ in range(9999)), batch_size=500)
    burst = Burst.objects.get()
    others = Delivery.objects.filter(status="succeeded").values_list("pk", flat=True)
    through = Burst.deliveries.through
    through.objects.bulk_create((through(burst=burst, delivery_id=pk) for pk in others), 500)
    Burst.objects.update(next_attempt_at=ago(seconds=1))
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sizes == [4000] * 10_000
    assert peak < sum(sizes) / 10


@pytest.mark.parametrize(
    ("walk", "expected"), [(iter, "abde"), (reversed, "edba"), (lambda events: events[1:], "bde")]
)
def test_a_delivery_that_is_erased_during_its_bursts_call_is_left_out(
    connect, advance, monkeypatch, walk, expected
):
    seen = []

    def rebuild(events, **kwargs):
        command("erase", "c", "--no-input")
        seen.extend(event.uid for event in walk(events))

    monkeypatch.setattr(burst_members, "CHUNK", 2)
    connect("burst_settled", rebuild, retry_delays=[])
    for uid in "abcde":
        send(uid=uid)
    advance(31)
    work()
    assert (seen, statuses()) == (list(expected), ["succeeded"] * 4)
