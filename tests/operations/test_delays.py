"""When the status calls work overdue, and what it says is the cause."""

import threading

import pytest
from prometheus_client import CollectorRegistry

from cs_webhooks import testing
from cs_webhooks.exceptions import DoNotRetry, RateLimited
from cs_webhooks.metrics import WebhookCollector
from cs_webhooks.models import Call, Delivery, Notice
from cs_webhooks.processing.host import peers
from cs_webhooks.status import get_status
from tests.admin.pages import LOG, RECEIVERS, link, press, text
from tests.support.running import ago, command, statuses, wait_for, work
from tests.support.sending import send

from .rows import process

pytestmark = pytest.mark.django_db


def problems(**limits):
    return " ".join(get_status(**limits)["problems"])


def warnings():
    return " ".join(get_status()["warnings"])


def gauge(name, **labels):
    registry = CollectorRegistry()
    registry.register(WebhookCollector())
    return registry.get_sample_value(f"cs_webhooks_{name}", labels)


@pytest.fixture
def admin(client, member):
    client.force_login(member())
    return client


@pytest.fixture
def wait(advance):
    """Move the clock on, and run nothing."""
    return advance


@pytest.fixture
def resume(admin, configure):
    """Resume the paused receiver, and leave its calls to a worker."""

    def resume():
        configure(RUNNER="worker")
        press(admin, admin.get(RECEIVERS), "Resume")

    return resume


def keep_running(row, seconds):
    """Make it look as if another process had been running the delivery's call for this long."""
    lease = {"next_attempt_at": ago(hours=-1), "held_resource": row.resource}
    Delivery.objects.filter(pk=row.pk).update(status="processing", **lease)
    Call.objects.filter(delivery=row).update(state="running", changed_at=ago(seconds=seconds))


def test_an_open_queue_that_nobody_polls_is_overdue_from_when_it_opened(
    connect, wait, admin, resume
):
    connect(dispatch_uid="index")
    command("pause", "index")
    send()
    wait(3600)
    assert problems() == ""
    resume()
    wait(50)
    assert problems() == ""
    assert "has been due" not in text(admin.get(LOG))
    wait(20)
    for words in (problems(), text(admin.get(LOG)), text(admin.get(RECEIVERS))):
        assert "It is in the queue of index. No dispatcher or worker is running it." in words
    assert 70 <= gauge("oldest_due_seconds", kind="delivery") < 3600
    assert gauge("problems") == 1
    work()
    assert problems() == ""


def test_a_long_queue_that_keeps_to_its_rate_is_not_overdue(connect):
    spy = connect(rate_limit="2/m")
    for number in range(12):
        send(uid=f"e{number}")
    for _ in range(10):
        testing.advance(25)
        assert problems() == ""
    assert 1 < len(spy.calls) < 12


def test_a_queue_with_a_rate_is_overdue_once_it_stands_still(connect, wait):
    connect(rate_limit="1/m", dispatch_uid="index")
    send(uid="a"), send(uid="b")
    wait(110)
    assert problems() == ""
    wait(20)
    assert "in the queue of index" in problems()


def test_a_queue_at_its_concurrency_limit_is_on_time_while_calls_end(connect, wait):
    connect(concurrency=1, dispatch_uid="index")
    first = send(uid="a")
    keep_running(first, 0)
    send(uid="b")
    wait(600)
    assert problems() == ""
    assert "index is at its concurrency limit, and its calls wait behind one" in warnings()
    Delivery.objects.filter(pk=first.pk).update(
        status="succeeded", next_attempt_at=None, held_resource=None
    )
    first.calls.update(state="succeeded", changed_at=ago(seconds=1))
    assert problems() == ""
    wait(61)
    assert "in the queue of index" in problems()


def test_a_hold_is_not_overdue_until_it_has_ended(connect, wait):
    connect(errors=[RateLimited(600)])
    send(uid="a"), send(uid="b")
    wait(650)
    assert problems() == ""
    wait(20)
    assert "has been due" in problems()


@pytest.mark.parametrize(("count", "seconds"), [(1, 600), (2, 0)])
def test_a_batch_is_due_when_it_is_full_or_has_waited(connect, resume, wait, count, seconds):
    connect(batch_size=2, batch_wait=600, dispatch_uid="index")
    command("pause", "index")
    for number in range(count):
        send(uid=f"e{number}")
    resume()
    wait(seconds + 50)
    assert problems() == ""
    wait(20)
    assert "in the queue of index" in problems()


@pytest.fixture
def two_deliveries(connect, configure, wait):
    """One that has run, and a way to add one that has been due for 100 seconds."""
    connect(dispatch_uid="slow")
    first = send(uid="a")
    configure(RUNNER="worker")

    def add_overdue(uid):
        send(uid=uid, version=2)
        wait(100)
        return first

    return add_overdue


def test_work_behind_a_long_call_on_its_entry_names_that_call(two_deliveries):
    first = two_deliveries("a")
    keep_running(first, 100)
    process(names=["slow"], threads=4)
    assert f"It waits behind #{first.pk}, on which the receiver slow has been" in problems()
    assert "timeout" in problems()
    assert "keeping up" not in problems()


@pytest.mark.parametrize(
    ("threads", "seconds", "words"),
    [
        (1, 100, "taken up by long calls of slow. Set the options timeout and concurrency"),
        (1, 1, "not keeping up"),
    ],
)
def test_busy_threads_are_blamed_on_long_calls_only(two_deliveries, threads, seconds, words):
    keep_running(two_deliveries("b"), seconds)
    process(names=["slow"], threads=threads)
    assert words in problems()


def test_idle_processes_are_not_said_to_be_busy(two_deliveries):
    two_deliveries("b")
    process(names=["slow"])
    assert "The live processes are making no calls." in problems()


def test_threads_that_are_lost_to_discarded_calls_are_named(two_deliveries, admin):
    two_deliveries("b")
    process(names=["slow"], threads=2, lost_threads=[{"receiver": "slow", "cause": "discard"}] * 2)
    assert "taken up by long calls of slow" in problems()
    assert "slow still takes up 2 threads of worker 7 on box" in warnings()


@pytest.mark.parametrize(("count", "is_problem"), [(7, False), (8, True)])
def test_the_most_abandoned_calls_are_a_problem(connect, admin, count, is_problem):
    connect(dispatch_uid="slow")
    send()
    process(names=["slow"], lost_threads=[{"receiver": "slow", "cause": "timeout"}] * count)
    words = f"slow has {count} abandoned calls in worker 7 on box"
    assert (words in problems(), words in warnings()) == (is_problem, not is_problem)
    assert words in text(admin.get(LOG))
    assert words in text(admin.get(RECEIVERS))


@pytest.fixture
def late_call(connect, transactional_db):
    """Two deliveries. The first's call has timed out, and has ended after the second's."""
    release = threading.Event()

    def purge(event, **kwargs):
        if event.version == 1:
            release.wait(60)

    connect(function=purge, dispatch_uid="purge", timeout=0.3, retry_delays=[])
    peers.announce("web", 4)
    try:
        rows = send(uid="a", version=1), send(uid="a", version=2)
        assert "purge has 1 abandoned call in web" in warnings()
        release.set()
        wait_for(lambda: "may have undone" in warnings())
        yield rows
    finally:
        release.set()
        peers.withdraw()


@pytest.mark.django_db(transaction=True)
def test_a_late_call_is_warned_about_until_the_later_delivery_is_replayed(late_call, admin):
    first, second = late_call
    words = f"call of purge on #{first.pk} ended after its call on #{second.pk} had started"
    assert words in warnings()
    page = admin.get(LOG)
    assert words in text(page)
    assert link(page, "See the delivery") == f"{LOG}{second.pk}/change/"
    second.replay()
    assert "abandoned" not in warnings()


@pytest.mark.django_db(transaction=True)
def test_a_late_call_is_warned_about_for_a_day(late_call, wait):
    wait(86000)
    assert "may have undone" in warnings()
    wait(500)
    assert "may have undone" not in warnings()


def test_an_alert_that_hangs_is_named_and_no_receiver_is_blamed(connect, wait, admin):
    def alert(**kwargs):
        reports.append(problems())
        wait(100)
        reports.extend([problems(max_running=30), text(admin.get(LOG))])

    reports = []
    connect("delivery_failed", alert)
    connect(errors=[DoNotRetry()], dispatch_uid="index")
    row = send()
    assert reports[0] == ""
    for report in reports[1:]:
        assert f"The alert delivery_failed for #{row.pk} was begun 10" in report
    assert "index" not in reports[1]
    assert (problems(), statuses()) == ("", ["failed"])


def test_an_alert_that_nobody_sends_is_a_problem(wait):
    Notice.objects.create(signal="receiver_down", receiver="index", due_at=ago(seconds=0))
    assert problems() == ""
    wait(61)
    assert "The alert receiver_down for index has been due for 6" in problems()


def test_a_hung_batch_is_one_problem(connect, wait):
    def index(**kwargs):
        wait(20)
        reports.append(get_status(max_running=10)["problems"])

    reports = []
    connect(function=index, batch_size=3, batch_wait=600)
    for uid in "abc":
        send(uid=uid)
    work()
    assert [len(report) for report in reports] == [1]
