"""A host that ends its process raises SystemExit from a signal handler, with SIGKILL to follow."""

import signal
import sys

import pytest

from cs_webhooks.models import Delivery
from tests.support.running import fresh, outcomes, statuses, work
from tests.support.sending import send

pytestmark = pytest.mark.django_db


def like_gunicorn(number, frame):
    sys.exit(1)


def like_celery(*arguments):
    signal.signal(signal.SIGABRT, signal.SIG_IGN)
    sys.exit(1)


@pytest.fixture(params=[like_gunicorn, like_celery])
def time_limit(request, configure):
    """A function that makes the host's time limit strike, the first time that it is called."""
    configure(RUNNER="worker")
    before = signal.signal(signal.SIGABRT, request.param)
    strikes = [signal.SIGABRT]
    yield lambda *args, **kwargs: signal.raise_signal(strikes.pop()) if strikes else True
    signal.signal(signal.SIGABRT, before)


@pytest.mark.parametrize("atomic", [False, True])
def test_the_run_ends_and_the_other_calls_keep_their_tries(connect, time_limit, atomic):
    connect(function=time_limit, atomic=atomic)
    healthy = connect(retry_delays=[])
    row, _ = send(uid="a"), send(uid="b")
    with pytest.raises(SystemExit):
        work()
    assert (healthy.calls, outcomes(row), fresh(row).held_resource) == ([], [["failed"]], None)
    work()
    assert (healthy.seen("uid").count("a"), statuses()) == (1, ["retrying", "succeeded"])


def test_a_call_that_got_only_the_end_of_the_time_keeps_its_try(connect, time_limit):
    connect()
    connect(function=time_limit, retry_delays=[])
    send()
    with pytest.raises(SystemExit):
        work()
    work()
    assert statuses() == ["succeeded"]


def test_an_exit_during_a_filter_claims_nothing(connect, time_limit):
    spy = connect(when=time_limit, retry_delays=[])
    send()
    with pytest.raises(SystemExit):
        work()
    assert (spy.calls, Delivery.objects.get().attempt_count) == ([], 0)
    work()
    assert statuses() == ["succeeded"]


def test_an_alerts_own_exit_stops_no_other(connect):
    connect(errors=[ValueError()], retry_delays=[])
    connect("delivery_failed", errors=[SystemExit(1)])
    alarm = connect("delivery_failed")
    send()
    assert len(alarm.calls) == 1


def test_an_alert_that_the_host_ends_is_sent_again(connect, time_limit, advance):
    connect(errors=[ValueError()], retry_delays=[])
    connect("delivery_failed", time_limit)
    alarm = connect("delivery_failed")
    send()
    with pytest.raises(SystemExit):
        work()
    assert alarm.calls == []
    advance(301)
    work()
    assert len(alarm.calls) == 1
