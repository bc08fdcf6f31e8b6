"""`cs_webhooks_reconcile --refill`: filling a new index, whatever the log holds."""

from io import StringIO

import pytest
from django.core.management import CommandError

from cs_webhooks.exceptions import DoNotRetry
from cs_webhooks.models import Delivery, SyncCursor
from cs_webhooks.remote.delivery_api import DeliveryClient
from cs_webhooks.remote.reconcile import entries
from cs_webhooks.samples.payloads import fresh_timestamp
from cs_webhooks.testing import advance, build_payload, deliver, fake_stack
from tests.support.running import command, fresh, work

from .syncing import arrived, item, made, page

pytestmark = pytest.mark.django_db

CHANGES = "entry_published entry_unpublished entry_deleted"
ABSENT = (422, {"error_code": 141, "errors": {"uid": ["is not valid."]}}, {})


def refill(*arguments, **options):
    return command("reconcile", "--refill=index", *arguments, **options)


@pytest.fixture
def after_listing(monkeypatch):
    """Have something happen once, when the Sync API has answered and nothing is stored yet."""

    def after_listing(action, sync=DeliveryClient.sync):
        def sync_and_act(*arguments):
            yield from sync(*arguments)
            monkeypatch.setattr(DeliveryClient, "sync", sync)
            action()

        monkeypatch.setattr(DeliveryClient, "sync", sync_and_act)

    return after_listing


@pytest.mark.parametrize("pruned", [False, True])
def test_it_fills_one_receiver_whatever_the_log_holds(stack, connect, connect_index, pruned):
    stack.publish("a")
    stack.publish("a", locale="fr-fr")
    stack.publish("unheard-of", webhook=False)
    for withdraw in (stack.unpublish, stack.delete):
        stack.publish(withdraw.__name__)
        withdraw(withdraw.__name__)
    stack.publish("soup", content_type="recipe")
    stack.delete_content_type("recipe")
    if pruned:
        command("prune", "--days=0")
    index = connect_index(dispatch_uid="index")
    other = connect("entry_published event_received burst_settled")
    progress = StringIO()
    assert "3 stored to run" in refill(stderr=progress)
    advance(600)
    assert (index, other.calls) == (stack.published(), [])
    assert all(step in progress.getvalue() for step in ("Reading", "Storing", "Running"))
    assert not SyncCursor.objects.exclude(environments={}).exists()


def test_it_stores_only_what_the_filters_match(connect):
    with fake_stack(environments=["production", "staging"]) as stack:
        stack.publish("tart", content_type="recipe")
        stack.publish("tart", environment="staging")
        stack.publish("news")
        stack.publish("photo", asset=True)
        spy = connect(dispatch_uid="index", content_type="recipe", environment="production")
        assert "production (dry run): 1 stored to run, 2 filtered out" in refill("--dry-run")
        assert made() == []
        refill()
    assert (spy.seen("uid"), made()) == (["tart"], ["publish tart en-us"])


def test_a_receiver_of_bursts_gets_one_burst(stack, connect):
    stack.publish("a")
    stack.publish("photo", asset=True)
    spy = connect("burst_settled", dispatch_uid="index")
    refill()
    advance(60)
    assert [[event.uid for event in call["events"]] for call in spy.calls] == [["a", "photo"]]


def test_it_leaves_out_what_was_erased_until_that_is_published_again(stack, connect):
    for uid in ("kept", "secret", "again"):
        stack.publish(uid)
    command("erase", "secret", "again", "--no-input")
    stack.publish("again", webhook=False)
    spy = connect(dispatch_uid="index")
    assert "1 left out because erased" in refill()
    assert spy.seen("uid") == ["again", "kept"]


def test_it_leaves_out_what_was_erased_after_the_log_was_pruned(stack, connect):
    for uid in ("kept", "secret"):
        stack.publish(uid)
    command("prune", "--days=0")
    assert not Delivery.objects.exists()
    # As in 1.1.0, a script needs no --no-input where there is nothing to delete.
    assert "Nothing was erased" in command("erase", "secret")
    spy = connect(dispatch_uid="index")
    assert "1 stored to run, 1 left out because erased" in refill()
    assert spy.seen("uid") == ["kept"]


@pytest.mark.parametrize("pruned", [False, True])
@pytest.mark.parametrize("verb", ["unpublish", "delete"])
def test_it_does_not_bring_back_what_is_withdrawn_while_it_lists(
    stack, connect, after_listing, verb, pruned
):
    def withdraw():
        stack.lag()
        getattr(stack, verb)("a")
        if pruned:
            command("prune", "--days=0")

    stack.publish("a")
    spy = connect(CHANGES, dispatch_uid="index")
    after_listing(withdraw)
    assert "1 changed meanwhile" in refill()
    assert spy.seen("action") == [verb]


@pytest.mark.parametrize("webhook", [True, False])
def test_a_withdrawal_after_storing_runs_after_the_publish(configure, connect, webhook):
    configure(RUNNER="worker")
    with fake_stack() as stack:
        stack.publish("a")
        spy = connect(CHANGES, dispatch_uid="index")
        refill()
        stack.unpublish("a", webhook=webhook)
        command("reconcile", "--grace=0")
        work()
    assert spy.seen("action") == ["publish", "unpublish"]


@pytest.mark.parametrize(
    ("answer", "versions"), [(ABSENT, []), ((200, {"entry": {"_version": 3}}, {}), [3])]
)
def test_the_api_decides_where_the_log_has_later_news(
    use_api, reconcile, connect, answer, versions
):
    arrived(30, "entry_unpublished")
    spy = connect(dispatch_uid="index")
    reconcile("--refill=index", page(item(60)), answer)
    assert spy.seen("version") == versions


def test_an_entry_that_the_api_does_not_answer_about_is_an_error(use_api, reconcile, connect):
    arrived(30, "entry_unpublished")
    spy = connect(dispatch_uid="index")
    with pytest.raises(CommandError, match="Could not ask about a"):
        reconcile("--refill=index", page(item(60), item(60, uid="b")))
    assert spy.seen("uid") == ["b"]


def test_every_entry_that_the_api_does_not_answer_about_is_counted(use_api, reconcile, connect):
    uids = [f"entry{number}" for number in range(25)]
    for uid in uids:
        arrived(30, "entry_unpublished", uid=uid)
    connect(dispatch_uid="index")
    output = StringIO()
    with pytest.raises(CommandError, match="Could not ask about"):
        reconcile("--refill=index", page(*(item(60, uid=uid) for uid in uids)), stdout=output)
    assert "0 stored to run, 25 left out because the Delivery API failed" in output.getvalue()


def test_every_unusable_item_is_counted(use_api, reconcile, connect):
    connect(dispatch_uid="index")
    with pytest.raises(CommandError, match="In all, 25 items of the sync cannot be used"):
        reconcile("--refill=index", page(*[item(60, uid="")] * 25))


def test_a_killed_refill_is_finished_by_the_next(stack, connect, monkeypatch):
    class Killing(StringIO):
        def isatty(self):
            return True

        def write(self, text):
            if "Storing" in text:
                raise KeyboardInterrupt

    for uid in "abcde":
        stack.publish(uid)
    spy = connect(dispatch_uid="index")
    monkeypatch.setattr(entries, "_BATCH_SIZE", 2)
    monkeypatch.setattr("cs_webhooks.management.progress_bar._TERMINAL_INTERVAL_SECONDS", 0)
    with pytest.raises(KeyboardInterrupt):
        refill(stderr=Killing())
    assert "3 stored to run, 2 stored by an earlier refill" in refill()
    assert spy.seen("uid") == list("abcde")


@pytest.mark.parametrize("pruned", [False, True])
def test_reconcile_still_gives_other_receivers_what_they_missed(stack, connect, pruned):
    stack.publish("a", webhook=False)
    connect(dispatch_uid="index")
    other = connect()
    refill()
    if pruned:
        command("prune", "--days=0")
    command("reconcile", "--since=1h", "--grace=0")
    assert other.seen("uid") == ["a"]


def test_what_only_a_refill_has_seen_is_withdrawn_with_its_content_type(stack, connect_index):
    stack.publish("a", content_type="recipe", webhook=False)
    index = connect_index(dispatch_uid="index")
    refill()
    command("prune", "--days=0")
    stack.delete_content_type("recipe", webhook=False)
    command("reconcile")
    assert index == {}


def test_it_does_not_supersede_another_receivers_failure(stack, connect):
    connect(errors=[DoNotRetry()])
    stack.publish("a", webhook=False)
    failed = deliver(stack.dropped[0], raise_errors=False)
    connect(dispatch_uid="index")
    refill()
    assert (fresh(failed).status, fresh(failed).is_superseded) == ("failed", False)


def test_a_copy_of_an_earlier_webhook_is_still_a_duplicate(stack, connect):
    payload = build_payload("entry_published", uid="a")
    no_hint = {"X-Contentstack-Request-ID": ""}
    stack.publish("a", webhook=False)
    deliver(payload, headers=no_hint)
    connect(dispatch_uid="index")
    assert "1 stored" in refill()
    copy = deliver({**payload, "triggered_at": fresh_timestamp()}, headers=no_hint)
    assert (copy.status, copy.reason) == ("duplicate", "same_event")


def test_it_neither_skips_a_webhooks_call_nor_waits_for_another_receivers(stack, connect):
    spy = connect(dispatch_uid="index", latest_only=True, errors=[OSError()], retry_delays=[10])
    connect(errors=[OSError()], retry_delays=[3600])
    stack.publish("a", webhook=False)
    deliver(stack.dropped[0], raise_errors=False)
    refill()
    advance(60)
    assert [call["delivery"].origin for call in spy.calls] == ["local", "local", "sync"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--refill=indx", "indx"),
        ("--refill=", "--refill needs"),
        ("--refill=cleaner", "gets no publishes"),
        ("--refill=index --all", "takes no --all"),
        ("--refill=index --since=1d", "takes no --since"),
        ("--refill=index --force", "takes no --force"),
        ("--refill=index --grace=15m", "takes no --grace"),
        ("--refill=index --grace=0", "takes no --grace"),
        ("--refill=index --environment=live", "no environment 'live'"),
    ],
)
def test_bad_input_gets_a_clear_error(stack, connect, arguments, words):
    connect(dispatch_uid="index")
    connect("entry_deleted", dispatch_uid="cleaner")
    with pytest.raises(CommandError, match=words):
        command("reconcile", *arguments.split())
    assert not Delivery.objects.exists()
