"""Against scripted answers of the Sync API, written without the fake stack."""

from io import StringIO

import pytest
from django.core.management import CommandError

from cs_webhooks.events.encoding import timestamp
from cs_webhooks.models import Delivery, LastState, SyncCursor
from tests.support.running import ago, command
from tests.support.sending import send

from .syncing import arrived, item, made, page

pytestmark = [pytest.mark.django_db, pytest.mark.usefixtures("use_api")]

ABSENT = (422, {"error_code": 141, "errors": {"uid": ["is not valid."]}}, {})
PRESENT = (200, {"entry": {"uid": "a", "_version": 1}}, {})


@pytest.fixture
def queries(contentstack):
    def queries():
        """The query of each request but those for whole entries, without what all of them have."""
        return [
            {name: value for name, value in query.items() if name not in ("cb", "environment")}
            for path, query, _ in contentstack.requests
            if not path.endswith("/entries")
        ]

    return queries


def test_a_missed_change_runs_through_signals_and_filters(reconcile, connect, queries):
    oldest, progress = arrived(600, uid="other"), StringIO()
    oldest.refresh_from_db()
    spy = connect(environment="blt_env", locale="fr-fr", content_type="blog_post", branch="main")
    listed = page(item(60, locale="fr-fr", version=4), item(50, "asset_published", "b"))
    assert "(dry run): 2 stored" in reconcile("--dry-run", listed)
    assert (made(), SyncCursor.objects.count()) == ([], 0)
    output = reconcile(listed, stderr=progress)
    assert "2 stored to run (1 asset_published, 1 entry_published), 0 already held" in output
    assert all(step in progress.getvalue() for step in ("Reading", "Comparing", "Storing"))
    [query] = queries()
    assert (query["start_from"], len(query["type"].split(","))) == (
        timestamp(oldest.received_at),
        7,
    )
    [call] = spy.calls
    event, row = call["event"], call["delivery"]
    assert (event.title, event.version, event.environment) == ("Secret plans", 4, "production")
    assert (row.origin, row.attempts.get().trigger) == ("sync", "sync")
    assert timestamp(row.received_at) == listed[1]["items"][0]["event_at"]
    assert "Secret" not in str([*LastState.objects.values(), *SyncCursor.objects.values()])
    assert "0 stored" in reconcile(page(token="t2"))
    assert queries() == [{"sync_token": "t1"}]


@pytest.mark.parametrize("order", [list, reversed])
def test_only_the_newest_state_counts_whichever_page_it_is_on(reconcile, queries, order):
    first, second = order([item(60), item(50, "entry_unpublished")])
    reconcile(page(first, pagination_token="p"), page(second, item(40, locale="fr-fr")))
    assert made() == ["unpublish a en-us", "publish a fr-fr"]
    assert queries()[1] == {"pagination_token": "p"}


UNPUBLISHED, DELETED = "entry_unpublished", "entry_deleted"
FRENCH = {"locale": "fr-fr"}
# What arrived, what is listed, what the Delivery API then says, and what is to be stored.
CASES = {
    "held": ([(60,)], [(60,)], None, []),
    "held, by a slow clock": ([(60.5,)], [(60,)], None, []),
    "another version": ([(61, {"version": 2})], [(60,)], None, ["publish a en-us"]),
    "published again": ([(90,)], [(60,)], None, ["publish a en-us"]),
    "another locale": ([(60, FRENCH)], [(60,)], None, ["publish a en-us"]),
    "another environment": ([(60, {"environment": "x"})], [(60,)], None, ["publish a en-us"]),
    "another branch": ([(60, {"branch": "redesign"})], [(60,)], None, ["publish a en-us"]),
    "superseded": ([(50, UNPUBLISHED)], [(120,)], None, []),
    "superseded by the master's delete": ([(50, DELETED)], [(120, FRENCH)], None, []),
    "superseded soon": ([(59, UNPUBLISHED)], [(60,)], ABSENT, []),
    "older news came late": ([(59,)], [(60, UNPUBLISHED)], ABSENT, ["unpublish a en-us"]),
    "a held delete": ([(60, DELETED)], [(60, DELETED), (60, DELETED, FRENCH)], None, []),
    "a delete ends every locale": ([], [(70, FRENCH), (60, DELETED)], None, ["delete a en-us"]),
    "a second delete": (
        [(60.4, DELETED), (60.2,)],
        [(60, DELETED)],
        None,
        ["delete a en-us"],
    ),
    "a delete spares what was published since": (
        [(200, FRENCH), (50,)],
        [(120, DELETED), (50,)],
        None,
        ["unpublish a fr-fr"],
    ),
    "a tie, online": ([], [(60, UNPUBLISHED), (60,)], PRESENT, ["publish a en-us"]),
    "a tie, offline": ([], [(60,), (60, UNPUBLISHED)], ABSENT, ["unpublish a en-us"]),
    "no time": ([(90,)], [(None, UNPUBLISHED)], ABSENT, ["unpublish a en-us"]),
    "a time in the future": ([(90,)], [(-9000, UNPUBLISHED)], ABSENT, ["unpublish a en-us"]),
    "no time, held": ([(90,)], [(None,)], None, []),
}


@pytest.mark.parametrize("case", CASES)
def test_what_is_stored(reconcile, connect, queries, advance, case):
    rows, changes, answer, expected = CASES[case]

    def make(function, values):
        options = values[-1] if isinstance(values[-1], dict) else {}
        return function(*values[: len(values) - bool(options)], **options)

    for row in rows:
        make(arrived, row)
    items, times = [make(item, change) for change in changes], {}
    for change, each in zip(changes, items, strict=True):
        each["event_at"] = times.setdefault(change[0], each["event_at"])
    spy, answers = connect("event_received"), [page(*items), *filter(None, [answer])]
    reconcile(*answers)
    assert (made(), len(spy.calls), len(queries())) == (expected, len(expected), len(answers))
    # The same again, and again after pruning.
    reconcile(*answers)
    assert made() == expected
    command("prune", "--days=0")
    reconcile(*answers)
    assert made() == []


def test_it_names_the_first_changes_or_with_more_verbosity_all(reconcile):
    listed = page(*(item(60, uid=f"e{number:02}\x1b") for number in range(25)))
    lines = reconcile("--dry-run", listed).splitlines()
    assert (lines[0], len(lines)) == ("  entry_published e00  en-us", 22)
    assert len(reconcile("--dry-run", listed, verbosity=2).splitlines()) == 26


def test_a_deleted_content_type_takes_its_entries_changes_with_it(reconcile, connect):
    spy = connect("event_received", content_type="blog_post")
    reconcile(page(item(70), {**item(60, "content_type_deleted"), "data": {}}))
    assert spy.seen() == ["content_type_deleted"]


@pytest.mark.parametrize("comes", [True, False])
def test_a_young_change_waits_for_its_webhook(reconcile, queries, advance, comes):
    reconcile(page())
    young = item(5)
    assert "1 waiting" in reconcile(page(young, token="t2"))
    if comes:
        send(uid="a")
    advance(11 * 60)
    reconcile(page(young, token="t3"))
    assert (queries(), made()) == ([{"sync_token": "t1"}], [] if comes else ["publish a en-us"])
    reconcile(page())
    assert queries() == [{"sync_token": "t3"}]


def test_a_stack_that_is_never_quiet_gets_on_all_the_same(reconcile, queries, advance):
    asked = []
    for run in range(8):
        reconcile(page(item(1, uid=f"e{run}"), token=f"t{run}"))
        asked.append(queries()[0].get("sync_token"))
        advance(20 * 60)
    assert asked == [None, None, "t0", "t1", "t2", "t3", "t4", "t5"]


def test_a_refused_token_starts_a_new_sync_from_the_last_run(reconcile, queries, advance):
    reconcile("--since=30d", page())
    last_run = ago(seconds=0)
    advance(3600)
    refusal = (422, {"error_code": 141, "errors": {"sync_token": ["is not valid."]}}, {})
    assert "1 stored" in reconcile(refusal, page(item(30), token="t2"))
    assert timestamp(ago(minutes=70)) < queries()[1]["start_from"] < timestamp(last_run)
    reconcile(page())
    assert queries() == [{"sync_token": "t2"}]


def test_a_run_while_the_clock_was_ahead_starts_no_sync_in_the_future(reconcile, queries, advance):
    advance(86400), reconcile(page()), advance(-86400)
    refusal = (422, {"error_code": 141, "errors": {"sync_token": ["is not valid."]}}, {})
    reconcile(refusal, page())
    assert queries()[1]["start_from"] < timestamp(ago(seconds=0))


def test_a_listing_that_fails_stores_nothing_and_keeps_the_token(reconcile, queries, pauses):
    reconcile(page())
    with pytest.raises(CommandError, match=r"default, production: .*failed 7 times"):
        reconcile(page(item(60), pagination_token="p"), *[(500, {}, {})] * 7)
    with pytest.raises(CommandError, match="keeps sending the same page"):
        reconcile(*[page(item(60), pagination_token="p")] * 2)
    assert (made(), queries()[0]) == ([], {"sync_token": "t1"})


def test_an_unusable_item_is_reported_and_the_rest_stored(reconcile):
    deep = item(40, uid="deep")
    for _ in range(250):
        deep["data"]["body"] = [deep["data"].get("body")]
    with pytest.raises(CommandError, match=r"(?s)Item 1 .* is None.*Item 2 .* no uid"):
        reconcile(page(7, item(60, uid=None), item(50), deep))
    assert made() == ["publish a en-us", "publish deep en-us"]


@pytest.mark.parametrize("pruned", [False, True])
def test_all_loads_what_is_new_and_withdraws_what_is_gone(reconcile, queries, pruned):
    for uid in "abc":
        arrived(90, uid=uid)
    arrived(2, uid="young")
    if pruned:
        command("prune", "--days=0")
    listed = page(item(90), item(90, uid="b"), item(9000, uid="new"), item(99, UNPUBLISHED, "x"))
    assert "2 already held, 0 superseded, 1 waiting" in reconcile("--all", listed)
    assert (made(), "start_from" in queries()[0]) == (["publish new en-us", "unpublish c en-us"], 0)
    Delivery.objects.filter(origin="sync").delete()
    assert "0 stored" in reconcile("--all", listed)


def test_all_refuses_to_withdraw_more_than_half(reconcile):
    for uid in "abc":
        arrived(90, uid=uid)
    listed = page(item(90), item(60, UNPUBLISHED, "b"), *(item(60, uid=uid) for uid in "wxyz"))
    with pytest.raises(CommandError, match=r"unpublish 2 of the 3 .*--force"):
        reconcile("--all", listed)
    assert made() == []
    assert "(4 entry_published, 2 entry_unpublished)" in reconcile("--all", "--force", listed)


@pytest.mark.parametrize(
    "flawed",
    [page(item(60, uid="new"), {}), page(item(60, uid="new"), sync_token="t", total_count=2)],
)
def test_all_withdraws_nothing_after_a_flawed_listing(reconcile, flawed):
    arrived(90)
    with pytest.raises(CommandError, match=r"cannot be used|only 1 of its 2"):
        reconcile("--all", "--force", flawed)
    assert made() == ["publish new en-us"]


def test_each_environment_has_its_token_and_they_share_a_delete(
    use_api, reconcile, contentstack, queries
):
    use_api(DELIVERY_TOKENS={"production": "one", "staging": "two"})
    delete = item(60, DELETED)
    reconcile(page(delete, token="p"), page(delete, token="s"))
    assert [headers["access_token"] for _, _, headers in contentstack.requests] == ["one", "two"]
    reconcile("--environment=staging", page())
    assert (queries(), made()) == ([{"sync_token": "s"}], ["delete a en-us"])


@pytest.mark.parametrize(
    ("values", "argument", "words"),
    [
        ({"DELIVERY_TOKENS": {}}, "--dry-run", "needs DELIVERY_TOKENS"),
        ({"STACK_API_KEYS": []}, "--dry-run", "needs STACK_API_KEYS"),
        ({"REGION": "mars"}, "--dry-run", "REGION"),
        ({}, "--environment=producton", "no environment 'producton'.*production"),
        ({}, "--endpoint=shop", "no endpoint 'shop'"),
        ({}, "--grace=soon", "not a length of time"),
        ({}, "--since=then", "is not a date"),
        ({}, "--force", "is for --all"),
        ({}, "--all --since=1d", "takes no --since"),
    ],
)
def test_bad_input_gets_a_clear_error(use_api, reconcile, queries, values, argument, words):
    use_api(**values)
    with pytest.raises(CommandError, match=words):
        reconcile(*argument.split())
    assert queries() == []


def test_it_works_without_time_zones(reconcile, settings):
    listed = page(item(60), item(5, uid="young"))
    settings.USE_TZ = False
    assert "1 stored to run (1 entry_published)" in reconcile("--since=1d", listed)
    assert "1 already held, 0 superseded, 1 waiting" in reconcile("--all", listed)
