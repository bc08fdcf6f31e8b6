"""The options `batch_size` and `batch_wait`, and `PartialFailure`."""

import pytest

from cs_webhooks.exceptions import DoNotRetry, PartialFailure, Postpone, RateLimited, RetryAfter
from cs_webhooks.models import Call, Delivery
from cs_webhooks.processing.rules import batches
from cs_webhooks.testing import advance, deliver
from tests.app.models import Effect
from tests.support.running import command, fresh, statuses, work
from tests.support.sending import send

pytestmark = pytest.mark.django_db


@pytest.fixture(autouse=True)
def _only_a_worker_runs(configure):
    configure(RUNNER="worker", RETRY_DELAYS=[1000, 1000])


class Index:
    """Notes the uids of each batch, and then passes its deliveries by uid to `act`."""

    def __init__(self, act=lambda rows: None):
        self.batches, self.act = [], act

    def __call__(self, events, deliveries, **kwargs):
        assert [event.uid for event in events] == [row.uid for row in deliveries]
        self.batches.append([event.uid for event in events])
        self.act({row.uid: row for row in deliveries})


def fail_on(*uids):
    def act(rows):
        if rows.keys() & set(uids):
            raise ValueError("bad document")

    return act


def send_each(uids):
    return [send(uid=uid) for uid in uids]


def tries():
    return dict(Call.objects.values_list("delivery__uid", "tries"))


def test_a_full_batch_starts_at_once_and_the_rest_after_batch_wait(connect):
    index = connect(function=Index(), batch_size=3, batch_wait=30)
    *_, last = send_each("abcde")
    advance(20)
    assert (index.batches, fresh(last).reason) == ([["a", "b", "c"]], "batching")
    assert not Delivery.objects.filter(held_resource__isnull=False).exists()
    advance(11)
    assert (index.batches[1:], statuses()) == ([["d", "e"]], ["succeeded"] * 5)


def test_two_instances_of_a_class_share_a_name_but_no_batch(connect):
    add = connect("entry_published", Index(), batch_size=10)
    remove = connect("entry_unpublished", Index(), batch_size=10)
    send(uid="a"), send("entry_unpublished", uid="b"), send(uid="c")
    advance(10)
    assert (add.batches, remove.batches) == ([["a", "c"]], [["b"]])


def test_a_batch_has_no_resource_twice_and_keeps_the_order(connect):
    index = connect(function=Index(), batch_size=10)
    for version in (1, 2):
        send(uid="a", version=version), send(uid="b", version=version)
    advance(10)
    assert index.batches == [["a", "b"], ["a", "b"]]


def test_a_batch_is_full_when_its_bodies_are_large(connect, monkeypatch):
    index = connect(function=Index(), batch_size=10)
    first, *_ = send_each("abcde")
    monkeypatch.setattr(batches, "MAX_BATCH_BYTES", 2 * first.body_size)
    advance(3)
    assert index.batches == [["a", "b"], ["c", "d"], ["e"]]


def test_deliver_runs_a_batch_that_is_full_and_what_follows_it(connect):
    index = connect(function=Index(), dispatch_uid="index", batch_size=2, batch_wait=60)
    follower = connect(after="index")
    assert deliver("entry_published", uid="a").reason == "batching"
    assert deliver("entry_published", uid="b").status == "succeeded"
    assert (index.batches, follower.seen("uid")) == ([["a", "b"]], ["a", "b"])


def test_the_other_receivers_do_not_wait_for_the_batch(connect):
    connect(function=Index(), batch_size=10)
    other = connect()
    send()
    work()
    assert len(other.calls) == 1


def test_a_partial_failure_gives_each_named_delivery_its_own_outcome(connect):
    def act(rows):
        errors = {"b": ValueError("bad"), "c": DoNotRetry("never"), "d": Postpone(50)}
        raise PartialFailure({rows[uid]: error for uid, error in errors.items()})

    connect(function=Index(act), batch_size=4, outage_after=1)
    send_each("abcd")
    work()
    calls = Call.objects.order_by("position").values_list("state", "tries", "error_message")
    assert list(calls) == [
        ("succeeded", 1, ""),
        ("retrying", 1, "bad"),
        ("failed", 1, "never"),
        ("postponed", 0, ""),
    ]


def test_a_partial_failure_that_names_a_stranger_is_an_error(connect):
    def act(rows):
        raise PartialFailure({Delivery(pk=0): ValueError()})

    connect(function=Index(act), batch_size=1)
    send()
    work()
    assert "only deliveries of its batch" in Call.objects.get().error_message


def test_with_atomic_a_partial_failure_rolls_back_and_the_others_run_again(connect):
    def act(rows):
        Effect.objects.bulk_create(Effect(uid=uid) for uid in rows)
        if "b" in rows:
            raise PartialFailure({rows["b"]: DoNotRetry()})

    index = connect(function=Index(act), batch_size=3, atomic=True)
    send_each("abc")
    work()
    assert index.batches == [["a", "b", "c"], ["a", "c"]]
    assert sorted(Effect.objects.values_list("uid", flat=True)) == ["a", "c"]
    assert tries() == {"a": 1, "b": 1, "c": 1}


@pytest.mark.parametrize(
    ("error", "state", "used"),
    [
        (Postpone(60), "postponed", 0),
        (RateLimited(60), "postponed", 0),
        (RetryAfter(60), "retrying", 1),
    ],
)
def test_a_wait_applies_to_the_whole_batch(connect, error, state, used):
    def act(rows):
        if len(index.batches) == 1:
            raise error

    index = connect(function=Index(act), batch_size=3)
    send_each("abc")
    advance(40)
    assert set(Call.objects.values_list("state", "tries")) == {(state, used)}
    advance(30)
    assert statuses() == ["succeeded"] * 3


@pytest.mark.heavy
@pytest.mark.parametrize("bad", [0, 137])
def test_one_bad_item_in_250_fails_alone_within_30_invocations(connect, bad):
    index = connect(
        function=Index(fail_on(f"e{bad}")), batch_size=250, batch_wait=600, outage_after=2
    )
    alerts = connect("receiver_down")
    send_each(f"e{number}" for number in range(250))
    advance(3)
    assert statuses() == ["succeeded"] * bad + ["retrying"] + ["succeeded"] * (249 - bad)
    assert (set(tries().values()), alerts.calls) == ({1}, [])
    assert len(index.batches) <= 30


def test_neighbouring_bad_items_are_not_taken_for_an_outage(connect):
    bad = [f"e{number}" for number in range(4)]
    connect(function=Index(fail_on(*bad)), batch_size=20, batch_wait=600, outage_after=3)
    alerts = connect("receiver_down")
    send_each(f"e{number}" for number in range(20))
    advance(3)
    assert (statuses(), alerts.calls) == (["retrying"] * 4 + ["succeeded"] * 16, [])


@pytest.mark.parametrize("outage_after", [1, 5])
def test_an_outage_is_noticed_soon_and_probed_with_single_items(connect, outage_after):
    uids = [f"e{number}" for number in range(30)]
    index = connect(
        function=Index(fail_on(*uids)), batch_size=10, batch_wait=30, outage_after=outage_after
    )
    alerts = connect("receiver_down")
    send_each(uids)
    work()
    assert len(alerts.calls) == 1
    assert len(index.batches) <= outage_after + 3
    index.batches.clear()
    advance(100)
    assert {len(batch) for batch in index.batches} == {1}
    index.act = lambda rows: None
    index.batches.clear()
    advance(100)
    assert statuses() == ["succeeded"] * 30
    assert max(map(len, index.batches)) > 5


@pytest.mark.django_db(transaction=True)
def test_an_item_that_kills_the_process_costs_the_others_no_try(connect):
    def act(rows):
        if "b" in rows:
            raise KeyboardInterrupt

    connect(function=Index(act), batch_size=3, retry_delays=[])
    send_each("abc")
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            advance(400)
    advance(400)
    assert statuses() == ["succeeded", "failed", "succeeded"]
    assert tries() == {"a": 1, "b": 1, "c": 1}


@pytest.mark.parametrize("atomic", [False, True])
def test_discarding_one_member_of_a_running_batch_costs_the_others_no_try(connect, atomic):
    def act(rows):
        if len(index.batches) == 1:
            command("discard", rows["b"].pk, "--no-input")

    index = connect(function=Index(act), batch_size=3, atomic=atomic)
    send_each("abc")
    advance(3)
    assert (statuses()[::2], tries()["a"], tries()["c"]) == (["succeeded"] * 2, 1, 1)


def test_a_batch_counts_as_one_call_for_concurrency(connect):
    def act(rows):
        if len(index.batches) == 1:
            work()
            running_together.append(len(index.batches))

    running_together = []
    index = connect(function=Index(act), batch_size=2, concurrency=1)
    send_each("abcd")
    work()
    assert (running_together, index.batches) == ([1], [["a", "b"], ["c", "d"]])


def test_latest_only_skips_a_call_that_waits_for_its_batch(connect):
    index = connect(function=Index(), batch_size=5, batch_wait=60, latest_only=True)
    for version in (1, 2):
        send(uid="a", version=version)
        work()
    advance(61)
    assert (index.batches, statuses()) == ([["a"]], ["skipped", "succeeded"])


def test_a_manual_retry_does_not_wait_for_a_full_batch(connect):
    index = connect(function=Index(fail_on("a")), batch_size=5, retry_delays=[])
    [row] = send_each("a")
    advance(3)
    index.act = lambda rows: None
    row.retry()
    assert row.status == "succeeded"
    row.replay()
    assert (row.status, len(index.batches)) == ("succeeded", 3)


def test_an_async_receiver_can_take_batches(connect):
    async def index(events, **kwargs):
        seen.append([event.uid for event in events])

    seen = []
    connect(function=index, batch_size=2)
    send_each("ab")
    work()
    assert seen == [["a", "b"]]


def test_one_batch_holds_the_events_of_several_signals(connect):
    index = connect("entry_published entry_deleted", Index(), batch_size=2)
    send(uid="a"), send("entry_deleted", uid="b")
    work()
    assert index.batches == [["a", "b"]]


@pytest.mark.parametrize(
    ("signal", "options", "words"),
    [
        ("entry_published", {"batch_size": 0}, "from 1 to 1000"),
        ("entry_published", {"batch_size": True}, "whole number"),
        ("entry_published", {"batch_wait": 5}, "without batch_size"),
        ("burst_settled", {"batch_size": 5}, "no option 'batch_size'"),
    ],
)
def test_a_wrong_value_is_refused(connect, signal, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        connect(signal, **options)


def test_a_functions_connections_must_agree_about_batches(connect):
    index = connect("entry_published", Index(), batch_size=5)
    with pytest.raises(ValueError, match="same batch_size"):
        connect("entry_deleted", index)
