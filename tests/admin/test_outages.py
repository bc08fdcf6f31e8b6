"""What the pages show of a receiver that is down, keeps failing, is slow or has a limit."""

import pytest
from django.test import Client

from cs_webhooks.models import AuditRecord, Call, Delivery
from cs_webhooks.testing import advance
from cs_webhooks.testing.factories import DeliveryFactory
from tests.operations.rows import call, process
from tests.support.running import ago, statuses, work
from tests.support.sending import send

from .pages import AUDIT, LOG, RECEIVERS, buttons, details, link, listed, press, text

pytestmark = pytest.mark.django_db

PROBE = f"{RECEIVERS}probe/"
BANNER = "The receiver shop.index is down: ConnectionError: <b>refused</b>."


@pytest.fixture
def index(configure, connect):
    """A receiver that has gone down on a and b, and for which c waits."""
    configure(OUTAGE_AFTER=2, RETRY_DELAYS=[1000])
    index = connect(errors=[ConnectionError("<b>refused</b>")] * 50, dispatch_uid="shop.index")
    for uid in "abc":
        send(uid=uid)
    return index


def test_a_down_receiver_has_a_banner_until_it_recovers(admin, index):
    page = admin.get(LOG)
    assert BANNER in text(page)
    assert b"<b>refused" not in page.content + admin.get(RECEIVERS).content
    assert link(page, "See the receivers") == RECEIVERS
    index.errors.clear()
    advance(6)
    assert "is down" not in text(admin.get(LOG))


def test_the_log_and_call_details_describe_an_outage_without_the_word_probe(admin, index):
    for page in (admin.get(LOG), details(admin, send(uid="d"))):
        assert "now and then" in text(page)
        assert "probe" not in text(page)


def test_a_down_receiver_comes_first_with_its_error_and_next_probe(admin, index, connect):
    call("a.failing", "failed")
    page = text(admin.get(RECEIVERS))
    assert "Went down just now · ConnectionError: <b>refused</b>" in page
    assert "Next probe: in " in page
    assert "3 Waiting for it to recover" in page
    assert page.index("shop. index") < page.index("a. failing")


def test_the_errors_of_parked_calls_still_have_their_group(admin, index):
    group = link(admin.get(RECEIVERS), "2").removeprefix(LOG)
    assert [row.uid for row in listed(admin, group)] == ["b", "a"]


def test_try_now_makes_one_probe_and_is_audited(admin, index):
    page = press(admin, admin.get(RECEIVERS), "Try now")
    assert "A probe of shop.index is due now" in text(page)
    assert index.seen("uid") == ["a", "b", "c"]
    assert "Went down" in text(page)
    assert "ada@example.com Retry 1 Try now: shop.index" in text(admin.get(AUDIT))


def test_try_now_ends_the_outage_of_a_mended_receiver(admin, index):
    index.errors.clear()
    page = press(admin, admin.get(RECEIVERS), "Try now")
    assert "Try now" not in buttons(page)
    advance(0)
    assert statuses() == ["succeeded"] * 3


def test_try_now_says_when_the_receiver_is_not_down_or_is_paused(admin, index, connect):
    connect(dispatch_uid="shop.mail")
    answer = admin.post(PROBE, {"name": "shop.mail"}, follow=True)
    assert "shop.mail is not down" in text(answer)
    paused = press(admin, answer, "Pause", receiver="shop.index")
    assert "Try now" not in buttons(paused)
    assert "Next probe" not in text(paused)
    assert "shop.index is paused" in text(admin.post(PROBE, {"name": "shop.index"}, follow=True))
    assert [record.action for record in AuditRecord.objects.all()] == ["pause"]


def test_try_now_takes_a_post_a_csrf_token_and_the_permission_to_retry(client, member, index):
    form = {"name": "shop.index"}
    client.force_login(member("retry_delivery", email="a@example.com"))
    assert client.post(PROBE, form).status_code == 403
    client.force_login(member("view_delivery", "pause_receiver", email="b@example.com"))
    assert "Try now" not in buttons(client.get(RECEIVERS))
    assert client.post(PROBE, form).status_code == 403
    allowed = member("view_delivery", "retry_delivery")
    strict = Client(enforce_csrf_checks=True)
    client.force_login(allowed), strict.force_login(allowed)
    assert (client.get(PROBE).status_code, strict.post(PROBE, form).status_code) == (405, 403)
    assert "There is no receiver" in text(client.post(PROBE, {"name": "x\0"}, follow=True))
    assert len(index.calls) == 2
    client.post(PROBE, form)
    assert len(index.calls) == 3


def test_a_parked_delivery_says_why_and_can_be_the_probe(admin, index):
    row = send(uid="d")
    assert "Pending its receiver is down" in text(admin.get(LOG))
    page = details(admin, row)
    assert "index is down, and gets it once it has recovered." in text(page)
    assert "A receiver is down. Its call waits without using tries" in text(page)
    index.errors.clear()
    assert "Its status is now: Succeeded" in text(press(admin, page, "Try now"))


def test_a_run_of_failures_without_the_setting_has_a_banner_that_names_it(admin, connect):
    connect(errors=[ConnectionError("refused")] * 5, dispatch_uid="shop.index")
    for uid in "abcd":
        send(uid=uid)
    assert "OUTAGE_AFTER" not in text(admin.get(LOG))
    send(uid="e")
    for url in (LOG, RECEIVERS):
        page = text(admin.get(url))
        assert "shop.index has failed on 5 or more resources in a row" in page
        assert "Set OUTAGE_AFTER" in page
    send(uid="f")
    assert "OUTAGE_AFTER" not in text(admin.get(LOG))


def test_a_throttled_delivery_says_why(admin, connect):
    connect(concurrency=1, dispatch_uid="shop.index")
    call(state="running")
    row = send()
    assert "Pending its receiver is at its concurrency limit" in text(admin.get(LOG))
    assert "index is at its concurrency limit, and gets it when" in text(details(admin, row))
    page = text(admin.get(RECEIVERS))
    assert "concurrency=1 At most 1 call runs at a time." in page
    assert "1 Throttled" in page


def test_the_limit_of_another_processs_receiver_is_shown(admin):
    options = [{"concurrency": 3}]
    worker = process()
    worker.receivers = [{"signal": "entry_published", "name": "x", "line": "x", "options": options}]
    worker.save()
    assert "At most 3 calls run at a time." in text(admin.get(RECEIVERS))


def test_a_receiver_that_keeps_all_threads_busy_is_named_with_the_option(admin, connect, configure):
    def be_slow(**kwargs):
        Call.objects.update(changed_at=ago(seconds=5))
        Delivery.objects.filter(status="pending").update(next_attempt_at=ago(seconds=5))
        pages.append(text(admin.get(RECEIVERS)))

    pages = []
    configure(RUNNER="worker")
    connect(function=be_slow, dispatch_uid="shop.slow"), connect()
    send(uid="a"), send(uid="b")
    work()
    page = pages[0]
    assert "shop.slow keeps all threads busy" in page
    assert "Give it the option concurrency" in page


@pytest.mark.parametrize(
    ("query", "words"),
    [
        (
            "receiver=x&state=receiver_down",
            "its call is waiting because the receiver is or was down",
        ),
        ("receiver=x&state=throttled", "its call is waiting for its turn"),
        ("receiver=x&state=blocked", "its call is waiting for another receiver"),
        ("reason=receiver_down", "reason is “its receiver is or was down”"),
        ("reason=throttled", "reason is “waiting for its turn”"),
    ],
)
def test_a_filter_for_parked_calls_is_put_in_words(admin, query, words):
    DeliveryFactory()
    assert words in text(admin.get(f"{LOG}?{query}"))
