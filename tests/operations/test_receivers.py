import pytest

from cs_webhooks.models import Delivery, Receiver
from cs_webhooks.operations import receivers
from cs_webhooks.testing.factories import DeliveryFactory
from tests.support.running import ago

from .rows import TIMEOUT, burst, call, process

pytestmark = pytest.mark.django_db

KEY_ERROR = {**TIMEOUT, "error_type": "KeyError"}


def test_a_receiver_is_known_from_here_a_live_process_a_pause_or_the_log(connect):
    connect("entry_published entry_deleted", dispatch_uid="here", locale="fr")
    process(names=["elsewhere"]), process(names=["dead"], seen_at=ago(minutes=5))
    Receiver.objects.create(name="paused", key="k")
    call("logged"), call("logged"), call("logged.too")
    reports = {report.name: report for report in receivers.reports()}
    assert list(reports) == ["elsewhere", "here", "logged", "logged.too", "paused"]
    assert receivers.known_names() == list(reports)
    assert sorted(reports["here"].connections) == [
        ("entry_deleted", {"locale": ["fr"]}),
        ("entry_published", {"locale": ["fr"]}),
    ]
    assert reports["elsewhere"].connections == [("entry_published", {})]
    assert [name for name, report in reports.items() if report.paused] == ["paused"]


def test_a_report_has_counts_durations_and_groups_of_errors():
    first, last, success = ago(hours=3), ago(hours=1), ago(hours=2)
    call(duration=0.1, changed_at=ago(hours=9)), call(duration=0.2, changed_at=success)
    older, newer = DeliveryFactory(received_at=ago(hours=5)), DeliveryFactory(received_at=first)
    call(state="failed", duration=9, changed_at=first, delivery=newer, **TIMEOUT)
    call(state="paused", changed_at=last, delivery=older, **{**TIMEOUT, "error_message": "latest"})
    call(state="paused"), call(state="retrying", **KEY_ERROR), call(state="discarded", **KEY_ERROR)
    call("other", "failed", duration=99, **TIMEOUT)
    _, report = receivers.reports()
    assert {state: n for state, n in report.counts.items() if n} == {
        "succeeded": 2,
        "failed": 1,
        "paused": 2,
        "retrying": 1,
        "discarded": 1,
    }
    assert (report.typical, report.slowest, report.last_success) == (0.2, 9, success)
    timeout, key_error = report.errors
    assert timeout == receivers.ErrorGroup(
        "TimeoutError",
        "search.py:12 in index",
        "latest",
        2,
        older.received_at,
        first,
        last,
        capped=False,
    )
    assert (key_error.type, key_error.count) == ("KeyError", 1)


def test_figures_are_capped_and_say_so_and_take_no_more_queries(django_assert_num_queries):
    call(), call(state="failed", **TIMEOUT)
    with django_assert_num_queries(10):
        receivers.reports()
    call(state="failed", times=1100, **TIMEOUT)
    with django_assert_num_queries(10):
        [report] = receivers.reports()
    assert [receivers.capped(report.counts[s]) for s in ("failed", "succeeded")] == ["1000+", "1"]
    assert [(group.count, group.capped) for group in report.errors] == [(1000, True)]
    assert receivers.reports(count_all=True)[0].counts["failed"] == 1101


def test_each_figure_leads_to_its_deliveries():
    good, timeout = call(), call(state="failed", **TIMEOUT)
    crashed = call(state="retrying", outcome="crashed")
    dropped = call(state="discarded", **TIMEOUT)
    call("other", "failed", delivery=good, **TIMEOUT)
    burst([good, crashed], **TIMEOUT), burst([timeout], state="succeeded")

    def found(name, **wanted):
        return list(receivers.with_calls(Delivery.objects.order_by("pk"), name, **wanted))

    group = ("TimeoutError", "search.py:12 in index")
    assert found("shop.index") == [good, timeout, crashed, dropped]
    assert found("shop.index", state="failed") == found("shop.index", error=group) == [timeout]
    assert (
        found("shop.index", outcome="crashed") == found("shop.index", error=("", "")) == [crashed]
    )
    assert found("shop.index", state=["failed", "retrying"]) == [timeout, crashed]
    assert found("shop.index", state=["retrying"], error=group) == []
    assert found("shop.build") == [good, timeout, crashed]
    assert found("shop.build", error=group) == [good, crashed]
    assert found("shop.build", state="succeeded") == [timeout]


def test_the_failing_calls_of_a_page_take_one_query(django_assert_num_queries):
    good, bad, member = call(), call(state="retrying", **KEY_ERROR), DeliveryFactory()
    burst([bad, member, DeliveryFactory()], **TIMEOUT)
    with django_assert_num_queries(1):
        found = receivers.failing_calls([good.pk, bad.pk, member.pk])
    assert {pk: [(f.receiver, f.type) for f in failures] for pk, failures in found.items()} == {
        bad.pk: [("shop.index", "KeyError"), ("shop.build", "TimeoutError")],
        member.pk: [("shop.build", "TimeoutError")],
    }
    assert receivers.failing_calls([]) == {}


def test_a_name_is_exact_or_an_unambiguous_end():
    for name in ("blog.purge", "myblog.purge", "shop.index"):
        call(name)
    assert [receivers.resolve(name) for name in ("blog.purge", "index", "yblog.purge")] == [
        *("blog.purge", "shop.index", "myblog.purge")
    ]
    with pytest.raises(LookupError, match=r"ambiguous. It may be: blog.purge, myblog.purge\.$"):
        receivers.resolve("purge")
    for name in ("shop", ""):
        with pytest.raises(LookupError, match=r"are: blog.purge, myblog.purge, shop.index"):
            receivers.resolve(name)
