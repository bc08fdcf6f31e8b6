import os
import subprocess
import sys
import time
from datetime import UTC, datetime, timedelta
from unittest import mock

import pytest
import time_machine
from django.utils import timezone
from freezegun import freeze_time

from cs_webhooks import signals
from cs_webhooks.exceptions import Postpone, RetryAfter
from cs_webhooks.models import Delivery
from cs_webhooks.testing import advance, deliver, fake_stack
from tests.support.processes import ROOT
from tests.support.running import command, fresh

pytestmark = pytest.mark.django_db

START = datetime(2030, 5, 1, 12, tzinfo=UTC)
DAY_SECONDS = 24 * 3600
FROZEN_CLOCKS = {
    "freezegun": lambda: freeze_time(START, ignore=["_pytest"]),
    "time-machine": lambda: time_machine.travel(START, tick=False),
}


@pytest.fixture(params=FROZEN_CLOCKS)
def frozen(request):
    with FROZEN_CLOCKS[request.param]() as clock:
        yield clock


def seconds_since_start():
    return (timezone.now() - START).total_seconds()


def test_calls_add_up_to_a_delay(connect):
    spy = connect(delay=3000)
    delivery = deliver("entry_published")
    advance(2000)
    assert spy.calls == []
    advance(timedelta(seconds=1000))
    assert fresh(delivery).status == "succeeded"


@pytest.mark.parametrize("runner", ["after_response", "worker", "celery", "tasks"])
def test_one_call_runs_a_whole_chain_of_retries_whatever_the_runner(configure, connect, runner):
    configure(RUNNER=runner, RETRY_DELAYS=[100, 1000, 10_000])
    spy = connect(errors=[KeyError()] * 4)
    alert = connect("delivery_failed")
    delivery = deliver("entry_published", raise_errors=False)
    advance(11_100)
    assert (len(spy.calls), len(alert.calls), fresh(delivery).status) == (4, 1, "failed")


def test_each_kind_of_work_runs_at_its_own_time(frozen, connect):
    times = []
    errors = [RetryAfter(7), Postpone(30), KeyError()]

    def note(name):
        return lambda **kwargs: times.append((name, seconds_since_start()))

    def stumble(**kwargs):
        times.append(("retried", seconds_since_start()))
        if errors:
            raise errors.pop(0)

    receivers = [note("delayed"), note("burst")]
    connect(function=stumble, retry_delays=[1, 10])
    connect(function=receivers[0], delay=40, dispatch_uid="delayed")
    connect("burst_settled", receivers[1], quiet=20, dispatch_uid="burst")
    deliver("entry_published", raise_errors=False)
    advance(100)
    assert times == [
        ("retried", 0),
        ("retried", 7),
        ("burst", 20),
        ("retried", 37),
        ("delayed", 40),
        ("retried", 47),
    ]
    assert seconds_since_start() == 100


def test_the_offset_adds_to_another_packages_time(frozen, connect):
    spy = connect(delay=60)
    deliver("entry_published")
    advance(30)
    frozen.move_to(START + timedelta(seconds=29))
    advance(0)
    assert spy.calls == []
    advance(1)
    assert len(spy.calls) == 1


def test_a_later_event_arrives_at_the_later_time(frozen):
    advance(3600)
    delivery = deliver("entry_published")
    assert delivery.received_at == delivery.event.triggered_at == START + timedelta(hours=1)


def test_it_works_without_time_zones(settings, connect):
    settings.USE_TZ = False
    connect(delay=600)
    delivery = deliver("entry_published")
    advance(600)
    assert fresh(delivery).status == "succeeded"


def test_a_call_that_postpones_for_no_time_holds_up_nothing(connect):
    def postpone_for_ever(**kwargs):
        raise Postpone(0)

    connect("entry_deleted", postpone_for_ever)
    spy = connect(delay=100)
    deliver("entry_published", uid="a")
    stuck = deliver("entry_deleted", uid="b")
    advance(200)
    assert (len(spy.calls), fresh(stuck).status) == (1, "pending")


def test_a_postponed_call_fails_after_a_day(connect):
    connect(errors=[Postpone(3600)] * 30, retry_delays=[])
    delivery = deliver("entry_published")
    advance(DAY_SECONDS + 3600)
    assert fresh(delivery).status == "failed"


def test_probes_run_at_their_own_times_and_end_the_outage(frozen, connect):
    times = []

    def recover_late(**kwargs):
        times.append(seconds_since_start())
        if len(times) < 7:
            raise ConnectionError

    connect(function=recover_late, outage_after=1, retry_delays=[9000])
    alerts = connect("receiver_down receiver_recovered")
    delivery = deliver("entry_published", raise_errors=False)
    advance(1000)
    assert times == [0, 5, 15, 35, 75, 135, 195]
    assert (fresh(delivery).status, len(alerts.calls)) == ("succeeded", 2)


@pytest.mark.heavy
def test_a_week_of_outage_takes_few_probes_and_the_next_is_on_time(frozen, connect):
    probes = []
    errors = [ConnectionError()]

    def index(**kwargs):
        probes.append(seconds_since_start())
        if errors:
            raise errors[0].with_traceback(None)

    connect(function=index, outage_after=1, retry_delays=[10])
    delivery = deliver("entry_published", raise_errors=False)
    advance(7 * DAY_SECONDS)
    assert len(probes) < 300
    assert fresh(delivery).reason == "receiver_down"
    errors.clear()
    advance(DAY_SECONDS)
    assert fresh(delivery).status == "succeeded"
    assert probes[-1] <= 7 * DAY_SECONDS + 60


def test_throttled_calls_run(connect):
    throttled = []

    def deliver_another_meanwhile(event, **kwargs):
        if event.uid == "a":
            throttled.append(deliver("entry_published", uid="b"))

    connect(function=deliver_another_meanwhile, concurrency=1)
    deliver("entry_published", uid="a")
    assert throttled[0].reason == "throttled"
    advance(0)
    assert fresh(throttled[0]).status == "succeeded"


def test_a_call_runs_when_its_max_wait_is_over(frozen, connect):
    times = []
    options = {"delay": 30, "latest_only": True, "max_wait": 45}
    connect(function=lambda **kwargs: times.append(seconds_since_start()), **options)
    for version in range(3):
        deliver("entry_published", version=version)
        advance(20)
    assert times == [45]


def test_a_signal_that_a_dead_process_owed_is_sent(connect):
    connect(errors=[KeyError()], retry_delays=[])
    alert = connect("delivery_failed", errors=[KeyboardInterrupt()])
    with pytest.raises(KeyboardInterrupt):
        deliver("entry_published")
    advance(3600)
    assert len(alert.calls) == 2


def test_scheduled_tasks_are_left_alone(configure):
    configure(SCHEDULE={"prune": 60}, RETENTION_DAYS=1)
    deliver("entry_published")
    advance(2 * DAY_SECONDS)
    assert Delivery.objects.exists()


def test_commands_see_the_later_time():
    with fake_stack() as stack:
        stack.publish("a")
        stack.publish("b", webhook=False)
        command("reconcile")
        assert not Delivery.objects.filter(origin="sync").exists()
        advance(3600)
        command("reconcile")
        assert Delivery.objects.get(origin="sync").uid == "b"
    advance(2 * DAY_SECONDS)
    assert command("prune", "--days=1") == "Deleted: 2\n"


def test_the_offset_ends_with_a_mock_that_it_was_put_over():
    with mock.patch.object(timezone, "now", return_value=START):
        advance(3600)
        assert seconds_since_start() == 3600
    assert timezone.now().timestamp() <= time.time()


@pytest.mark.parametrize(
    ("seconds", "error"),
    [(-1, ValueError), (float("inf"), ValueError), (float("nan"), ValueError), ("5", TypeError)],
)
def test_a_bad_length_of_time_is_refused(seconds, error):
    with pytest.raises(error, match="number of seconds"):
        advance(seconds)


@pytest.mark.processes
@pytest.mark.parametrize(
    ("arguments", "summary"),
    [
        (["pytest", "-pno:cacheprovider", "tests/testing/users_tests.py"], "16 passed"),
        (["django", "test", "--noinput", "tests.testing.users_tests"], "Ran 8 tests"),
    ],
    ids=["pytest", "manage.py test"],
)
def test_nothing_leaks_into_the_next_test(arguments, summary):
    environment = {**os.environ, "DJANGO_SETTINGS_MODULE": "tests.settings"}
    done = subprocess.run(
        [sys.executable, "-m", *arguments],
        cwd=ROOT,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    assert done.returncode == 0, done.stdout
    assert summary in done.stdout


def test_deliver_takes_a_signal(connect):
    spy = connect("asset_deleted unknown_event")
    deliver(signals.asset_deleted, uid="logo")
    deliver(signals.unknown_event, uid="other")
    assert spy.seen() == ["asset_deleted", "unknown"]
    assert spy.seen("uid") == ["logo", "other"]


@pytest.mark.parametrize("name", ["event_received", "burst_settled", "delivery_failed"])
def test_deliver_refuses_a_signal_that_is_no_event_type(name):
    with pytest.raises(ValueError, match=f"{name} is not the signal of an event type"):
        deliver(getattr(signals, name))
