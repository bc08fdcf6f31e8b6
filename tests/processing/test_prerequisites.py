"""The option `after`, and `Delivery.get_result`."""

import pytest

from cs_webhooks import signals
from cs_webhooks.exceptions import DoNotRetry, Postpone
from cs_webhooks.models import Call, Delivery
from cs_webhooks.testing import advance
from tests.app.models import Effect
from tests.support.running import command, fresh, statuses
from tests.support.sending import send

pytestmark = pytest.mark.django_db


class Update:
    """A prerequisite that raises the `errors` one to a call, and returns the event's version."""

    def __init__(self, *errors):
        self.errors = list(errors)

    def __call__(self, event, **kwargs):
        if self.errors and (error := self.errors.pop(0)):
            raise error
        return {"version": event.version}


def states(row):
    return dict(row.calls.values_list("receiver", "state"))


def results(spy, receiver="update"):
    return [call["delivery"].get_result(receiver) for call in spy.calls]


@pytest.mark.parametrize("atomic", [False, True])
def test_a_dependant_that_was_connected_first_runs_second_with_the_result(connect, atomic):
    update = Update()
    purge = connect(after=update)
    connect(function=update, atomic=atomic)
    row = send(version=3)
    assert (row.status, results(purge, update)) == ("succeeded", [{"version": 3}])
    assert fresh(row).get_result(update) == {"version": 3}
    assert row.attempts.count() == 1


def test_a_dependant_waits_for_all_its_prerequisites_and_their_retries(connect):
    connect(function=Update(), dispatch_uid="first")
    connect(function=Update(ValueError(), Postpone(50)), dispatch_uid="second", retry_delays=[10])
    purge = connect(dispatch_uid="purge", after=["first", "second"])
    row = send()
    assert states(row) == {"first": "succeeded", "second": "retrying", "purge": "blocked"}
    advance(11)
    assert (fresh(row).reason, purge.calls) == ("postponed", [])
    advance(50)
    assert (statuses(), len(purge.calls)) == (["succeeded"], 1)


def test_a_prerequisite_that_does_not_match_is_not_waited_for(connect):
    connect(function=Update(), dispatch_uid="update", content_type="other")
    purge = connect(after="update")
    assert (send().status, results(purge)) == ("succeeded", [None])


def test_a_dependant_keeps_its_order_while_an_earlier_one_is_blocked(connect):
    connect(function=Update(ValueError()), dispatch_uid="update", retry_delays=[10])
    purge = connect("entry_published entry_unpublished", after="update")
    send(), send("entry_unpublished")
    assert purge.calls == []
    advance(11)
    assert purge.seen() == ["entry_published", "entry_unpublished"]


def test_a_skipped_prerequisite_is_stood_in_for_by_the_call_that_took_its_place(connect):
    update = Update(ValueError())
    connect(function=update, dispatch_uid="update", latest_only=True, delay=30, retry_delays=[60])
    purge = connect(after="update")
    for version in (1, 2, 3):
        send(version=version)
    advance(50)
    assert purge.calls == []
    advance(60)
    assert purge.seen("version") == [1, 2, 3]
    assert results(purge) == [None, None, {"version": 3}]


def test_when_the_call_in_its_place_fails_and_is_retried_all_dependants_run(connect):
    connect(function=Update(DoNotRetry()), dispatch_uid="update", latest_only=True, delay=30)
    purge = connect(after="update")
    first, second = send(version=1), send(version=2)
    advance(31)
    assert (fresh(first).reason, fresh(second).reason) == ("prerequisite_failed", "receiver_failed")
    second.retry()
    advance(0)
    assert 2 in purge.seen("version")
    first.retry()
    assert (sorted(purge.seen("version")), statuses()) == ([1, 2], ["succeeded"] * 2)


def test_a_replay_of_the_call_in_its_place_still_releases_the_earlier_dependant(connect):
    connect(function=Update(ValueError()), dispatch_uid="update", latest_only=True, delay=30)
    purge = connect(after="update")
    send(version=1)
    second = send(version=2)
    advance(31)
    assert fresh(second).replay()
    advance(0)
    assert purge.seen("version") == [1, 2]


def test_after_can_be_added_when_its_prerequisite_has_been_skipped_already(connect):
    connect(function=Update(), dispatch_uid="update", latest_only=True, delay=100)
    connect(dispatch_uid="purge", delay=10)
    send(version=1), send(version=2)
    signals.entry_published.disconnect(dispatch_uid="purge")
    purge = connect(dispatch_uid="purge", after="update")
    advance(50)
    assert purge.calls == []
    advance(51)
    assert purge.seen("version") == [1, 2]


def test_retrying_a_renamed_prerequisite_alone_lets_the_dependant_run(connect):
    connect(function=Update(DoNotRetry()), dispatch_uid="old")
    purge = connect(after="old")
    row = send()
    signals.entry_published.disconnect(dispatch_uid="old")
    connect(function=Update(), dispatch_uid="update", previous_names=["old"])
    advance(0)
    command("retry", row.pk, "--receiver", "update")
    assert (statuses(), len(purge.calls)) == (["succeeded"], 1)


def test_discarding_a_failed_prerequisite_discards_the_calls_that_failed_with_it(connect):
    connect(function=Update(DoNotRetry()), dispatch_uid="update")
    connect(dispatch_uid="purge", after="update")
    warm = connect(dispatch_uid="warm", after="purge")
    row = send()
    command("discard", row.pk, "--receiver", "update", "--no-input")
    assert (statuses(), set(states(row).values())) == (["discarded"], {"discarded"})
    command("retry", row.pk, "--receiver", "update")
    assert (statuses(), len(warm.calls)) == (["succeeded"], 1)


def test_a_failed_prerequisite_fails_its_chain_with_one_alert_and_frees_the_line(connect):
    connect(function=Update(DoNotRetry()), dispatch_uid="update")
    purge = connect(dispatch_uid="purge", after="update", outage_after=1)
    connect(dispatch_uid="warm", after="purge")
    alerts = connect("delivery_failed receiver_down")
    row = send(version=1)
    assert set(states(row).values()) == {"failed"}
    blocked = row.calls.get(receiver="purge")
    assert (blocked.tries, "update, which has failed" in blocked.error_message) == (0, True)
    assert [call["signal"] for call in alerts.calls] == [signals.delivery_failed]
    assert (send(version=2).status, purge.seen("version")) == ("succeeded", [2])


@pytest.mark.parametrize("ending", ["failure", "discard"])
def test_retrying_the_prerequisite_alone_lets_the_dependant_run(connect, ending):
    error = DoNotRetry() if ending == "failure" else ValueError()
    connect(function=Update(error), dispatch_uid="update")
    purge = connect(dispatch_uid="purge", after="update")
    row = send()
    if ending == "discard":
        command("discard", row.pk, "--receiver", "update", "--no-input")
        assert states(row) == {"update": "discarded", "purge": "discarded"}
    command("retry", row.pk, "--receiver", "update")
    assert (statuses(), len(purge.calls)) == (["succeeded"], 1)


def test_retrying_the_dependant_alone_does_not_run_it_before_its_prerequisite(connect):
    connect(function=Update(DoNotRetry()), dispatch_uid="update")
    purge = connect(dispatch_uid="purge", after="update")
    command("retry", send().pk, "--receiver", "purge")
    assert (statuses(), purge.calls) == (["failed"], [])


def test_a_dependant_that_an_operator_has_discarded_stays_discarded(connect):
    connect(function=Update(DoNotRetry()), dispatch_uid="update")
    purge = connect(dispatch_uid="purge", after="update")
    row = send()
    command("discard", row.pk, "--receiver", "purge", "--no-input")
    command("retry", row.pk, "--receiver", "update")
    assert (states(row), purge.calls) == ({"update": "succeeded", "purge": "discarded"}, [])


def test_a_paused_prerequisite_holds_its_dependant_until_it_is_resumed(connect):
    connect(function=Update(), dispatch_uid="update")
    purge = connect(after="update")
    command("pause", "update")
    assert (send().reason, purge.calls) == ("paused", [])
    command("resume", "update")
    assert (statuses(), len(purge.calls)) == (["succeeded"], 1)


def test_a_delivery_joins_a_burst_once_its_prerequisite_has_succeeded(connect):
    connect(function=Update(ValueError()), dispatch_uid="update", retry_delays=[100])
    build = connect("burst_settled", after="update", quiet=5)
    send(uid="a", version=1), send(uid="b", version=2)
    advance(200)
    bursts = [[each.get_result("update") for each in call["deliveries"]] for call in build.calls]
    assert bursts == [[{"version": 2}], [{"version": 1}]]


def test_a_prerequisite_that_takes_batches_has_no_result(connect):
    connect(function=lambda **kwargs: "ignored", dispatch_uid="update", batch_size=2)
    purge = connect(after="update")
    send(uid="a"), send(uid="b")
    advance(0)
    assert results(purge) == [None, None]


@pytest.mark.parametrize("value", [{1, 2}, float("nan"), "x" * 70_000])
def test_a_result_that_cannot_be_stored_fails_the_try_inside_its_transaction(connect, value):
    def update(**kwargs):
        Effect.objects.create()
        return value

    connect(function=update, dispatch_uid="update", atomic=True)
    connect(after="update")
    assert (send().status, Effect.objects.count()) == ("retrying", 0)
    assert "JSON" in Call.objects.get(receiver="update").error_message


def test_what_other_receivers_return_is_ignored(connect):
    connect(function=lambda **kwargs: {1, 2}, dispatch_uid="alone")
    row = send()
    assert (row.status, row.get_result("alone")) == ("succeeded", None)


def test_a_result_may_hold_any_text(connect):
    connect(function=lambda **kwargs: "\x00 \ud800 ü 😀", dispatch_uid="update")
    connect(after="update")
    assert fresh(send()).get_result("update") == "\x00 \ud800 ü 😀"


def test_an_async_dependant_can_read_the_result(connect):
    async def purge(delivery, **kwargs):
        seen.append(delivery.get_result("update"))

    seen = []
    connect(function=Update(), dispatch_uid="update")
    connect(function=purge, after="update")
    send(version=4)
    assert seen == [{"version": 4}]


def test_a_replay_gives_the_dependant_the_new_result(connect):
    numbers = iter([1, 2])
    connect(function=lambda **kwargs: next(numbers), dispatch_uid="update")
    seen = []
    connect(
        function=lambda delivery, **_: seen.append(delivery.get_result("update")), after="update"
    )
    send().replay()
    assert seen == [1, 2]


@pytest.mark.parametrize(("after", "words"), [("updat", "Did you mean"), ("purge", "cycle")])
def test_an_unknown_name_or_a_cycle_fails_the_call_and_says_why(connect, after, words):
    connect(function=Update(), dispatch_uid="update", after=after, retry_delays=[])
    purge = connect(dispatch_uid="purge", after="update", retry_delays=[])
    assert (send().status, purge.calls) == ("failed", [])
    assert words in Call.objects.get(receiver="update").error_message


def test_erasing_the_delivery_in_its_place_leaves_no_dependant_waiting(connect):
    connect(function=Update(), dispatch_uid="update", latest_only=True, delay=500)
    connect(after="update")
    send(version=1)
    Delivery.objects.filter(pk=send(version=2).pk).delete()
    advance(0)
    assert statuses() == ["succeeded"]


@pytest.mark.parametrize("after", [5, "", [None]])
def test_a_wrong_value_is_refused(connect, after):
    with pytest.raises(TypeError, match="after must be"):
        connect(after=after)
