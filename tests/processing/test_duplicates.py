from concurrent.futures import ThreadPoolExecutor

import pytest

from cs_webhooks.exceptions import DoNotRetry
from cs_webhooks.models import UNFINISHED, Delivery
from tests.app.models import Effect
from tests.support.running import fresh, statuses, wait_for, work
from tests.support.sending import body_of, post_to, send

pytestmark = pytest.mark.django_db

ID = "X-Contentstack-Request-ID"


def test_a_byte_exact_replay_never_runs(configure, connect, advance):
    configure(DUPLICATE_WINDOW=0)
    spy, body = connect(), body_of()
    first = send(body)
    send("entry_unpublished")
    advance(10**7)
    copy = send(body, {ID: "forged"})
    assert (copy.status, copy.duplicate_of, len(spy.calls)) == ("duplicate", first, 1)
    assert (copy.retry(), copy.replay()) == (False, False)
    assert not first.attempts.filter(trigger="resent").exists()


def test_a_replay_of_a_duplicate_points_to_the_original(connect):
    first, retry = send(), body_of()
    send(retry)
    send("entry_unpublished")
    assert send(retry).duplicate_of == first


def test_equal_bytes_without_a_time_may_be_two_events(connect, advance):
    spy, body = connect(), b'{"module": "entry", "event": "publish", "uid": "e1"}'
    send(body)
    advance(1201)
    send(body)
    assert len(spy.calls) == 2


@pytest.mark.parametrize(
    ("window", "seconds", "first", "second", "duplicate"),
    [
        (1200, 625, {}, {}, True),
        (1200, 1201, {}, {}, False),
        (0, 0, {}, {}, False),
        (1200, 9999, {ID: "a"}, {ID: "a"}, True),
        (1200, 1, {ID: "a"}, {ID: "A"}, False),
        (1200, 1, {ID: "a"}, {}, False),
        (1200, 1, {"X-Contentstack-Signature": "1"}, {"X-Contentstack-Signature": "1"}, True),
        (1200, 1, {"X-Contentstack-Signature": "1"}, {"X-Contentstack-Signature": "2"}, False),
    ],
)
def test_a_restamped_copy(configure, connect, advance, window, seconds, first, second, duplicate):
    configure(DUPLICATE_WINDOW=window)
    spy = connect()
    send(headers=first)
    advance(seconds)
    assert send(headers=second).status == ("duplicate" if duplicate else "succeeded")
    assert len(spy.calls) == 2 - duplicate


@pytest.mark.parametrize("runner", ["after_response", "worker"])
@pytest.mark.parametrize(
    "kinds",
    [
        ["entry_published", "entry_unpublished", "entry_published", "entry_unpublished"],
        ["entry_deleted", "entry_created", "entry_deleted"],
        ["discussion_resolved", "discussion_reopened", "discussion_resolved"],
    ],
)
def test_doing_undoing_and_redoing_runs_every_step(configure, connect, runner, kinds):
    configure(RUNNER=runner)
    spy = connect("event_received")
    for kind in kinds:
        send(kind)
    work()
    assert spy.seen() == kinds


def test_a_backlog_is_judged_as_if_it_had_run_on_arrival(configure, connect):
    configure(RUNNER="worker")
    connect("event_received")
    for kind in ("entry_published",) * 3 + ("entry_unpublished",):
        send(kind)
    work()
    assert statuses() == ["succeeded", "duplicate", "duplicate", "succeeded"]


def test_one_publish_to_two_environments_runs_both(connect):
    spy = connect()
    for environment in ("staging", "production", "staging"):
        send(environment=environment)
    assert spy.seen("environment") == ["staging", "production"]


def test_a_restamped_copy_of_a_failed_delivery_retries_it(connect):
    bad, good = connect(errors=[DoNotRetry()]), connect()
    body = body_of()
    first = send(body)
    assert (send(body).status, fresh(first).status) == ("duplicate", "failed")
    assert (send().duplicate_of, fresh(first).status) == (first, "succeeded")
    assert (len(bad.calls), len(good.calls), first.attempts.last().trigger) == (2, 1, "resent")


def test_a_copy_does_not_revive_a_failed_publish_that_was_withdrawn(connect):
    spy = connect(errors=[DoNotRetry()])
    send(headers={ID: "a"})
    send("entry_unpublished")
    assert (send(headers={ID: "a"}).status, len(spy.calls)) == ("duplicate", 1)


@pytest.mark.processes
@pytest.mark.django_db(transaction=True)
def test_the_rules_hold_with_16_concurrent_senders(processes):
    processes.database["CONN_MAX_AGE"] = 60
    port = processes.server(workers=4, threads=4).port

    def together(bodies):
        with ThreadPoolExecutor(16) as senders:
            assert {status for status, _ in senders.map(lambda b: post_to(port, b), bodies)} == {
                200
            }
        wait_for(lambda: not Delivery.objects.filter(status__in=UNFINISHED).exists())

    for round in range(3):
        together([body_of(uid=f"exact{round}")] * 16)
        together([body_of(uid=f"restamped{round}") for _ in range(16)])
        together([body_of(uid=f"places{round}", environment=f"e{n % 2}") for n in range(16)])
        for kind in ("entry_published", "entry_unpublished", "entry_published"):
            together([body_of(kind, uid=f"again{round}") for _ in range(16)])
    effects = [uid[:-1] for uid in Effect.objects.values_list("uid", flat=True)]
    assert sorted(effects) == sorted(["exact", "restamped", *["places", "again"] * 2] * 3)
    assert Delivery.objects.exclude(status="duplicate").count() == 3 * 7
