import json
import re
from io import StringIO
from itertools import count

import pytest
from django.core.management import CommandError

from cs_webhooks.events.encoding import timestamp
from cs_webhooks.models import Delivery, HandledExecution
from cs_webhooks.testing import build_payload
from tests.support.contentstack import TOKEN, Contentstack
from tests.support.running import ago, command, statuses, work
from tests.support.sending import STACK, send

pytestmark = pytest.mark.django_db

numbers = count()


@pytest.fixture(autouse=True)
def use_api(configure, contentstack):
    def use_api(**more):
        settings = {"WEBHOOK_UID": "hook1", "MANAGEMENT_TOKEN": TOKEN, "STACK_API_KEYS": [STACK]}
        configure(**{**settings, "MANAGEMENT_API_URL": contentstack.url, **more})

    use_api()
    return use_api


@pytest.fixture
def logged(contentstack):
    """Add an execution, some minutes ago, to Contentstack's log."""

    def logged(minutes, status=None, kind="entry_published", **options):
        payload = build_payload(kind, concise=True, **options)
        del payload["triggered_at"]
        time = timestamp(ago(minutes=minutes))
        execution = {"uid": f"x{next(numbers)}", "created_at": time, "updated_at": time}
        execution.update(status=status, event_data=payload, channel=[], retry_count=0)
        execution.update(event_headers={"X-Custom": "do-not-store"}, request_details=[])
        contentstack.executions.append(execution)
        return execution

    return logged


def arrived(minutes, *arguments, **options):
    row = send(*arguments, **options)
    Delivery.objects.filter(pk=row.pk).update(received_at=ago(minutes=minutes))


def first_sent(execution, minutes, write=dict):
    """Its first try left earlier than it ended. The log lists the last try first."""
    times = {1: execution["updated_at"], 0: timestamp(ago(minutes=minutes))}
    execution["request_details"] = [
        {"retry_number": number, "request": {"body": write({"triggered_at": time})}}
        for number, time in times.items()
    ]
    return times[0]


def test_missed_events_are_stored_oldest_first_and_run_once(connect, logged, client, member):
    spy, progress = connect("event_received"), StringIO()
    first = logged(50, None, uid="a")
    logged(40, 503, "entry_unpublished", uid="a")
    logged(30, 200, uid="pruned")
    assert "(dry run): 2 stored" in command("backfill", "--dry-run")
    assert statuses() == []
    output = command("backfill", stderr=progress)
    assert "2 stored to run, 0 skipped as superseded, 0 already held, 1 delivered" in output
    assert re.search(r"Reading.*Storing.*2/2", progress.getvalue(), re.DOTALL)
    assert spy.seen() == ["entry_published", "entry_unpublished"]
    row, before = Delivery.objects.earliest("pk"), list(Delivery.objects.values())
    assert (row.origin, timestamp(row.received_at)) == ("backfill", first["created_at"])
    assert (row.event.triggered_at, row.attempts.get().trigger) == (row.received_at, "backfill")
    assert "do-not-store" not in str(before)
    assert "2 already held" in command("backfill")
    assert (list(Delivery.objects.values()), len(spy.calls)) == (before, 2)
    client.force_login(member())
    assert b"Backfilled" in client.get(f"/admin/cs_webhooks/delivery/{row.pk}/change/").content


def test_it_goes_back_30_days_by_default(logged):
    logged(30 * 24 * 60 + 10, uid="too old")
    logged(30 * 24 * 60 - 10, uid="recent enough")
    command("backfill")
    assert [row.uid for row in Delivery.objects.all()] == ["recent enough"]


@pytest.mark.parametrize("runner", ["after_response", "worker"])
def test_an_event_that_we_stored_despite_a_timeout_is_held(use_api, logged, runner):
    use_api(RUNNER=runner)
    logged(10)
    arrived(10)
    assert "0 stored to run, 0 skipped as superseded, 1 already held" in command("backfill")


@pytest.mark.parametrize("since", ["1h", "590s"])
def test_an_equal_body_that_was_another_event_does_not_count_as_held(connect, logged, since):
    logged(10, 200, "entry_unpublished"), arrived(10, "entry_unpublished")
    logged(9.8, 200), arrived(9.8)
    logged(9.6, None, "entry_unpublished")
    spy = connect("event_received")
    command("backfill", f"--since={since}")
    assert spy.seen() == ["entry_unpublished"]


def test_one_row_stands_for_one_execution(logged):
    logged(10, 200), arrived(10)
    logged(9.9)
    assert "1 stored" in command("backfill")


@pytest.mark.parametrize("evidence", ["row", "pruned row", "pruned row after --until"])
@pytest.mark.parametrize("later", ["entry_unpublished", "entry_deleted"])
def test_a_missed_publish_cannot_put_withdrawn_content_back(connect, logged, evidence, later):
    spy = connect()
    logged(60)
    arrived(30, later) if evidence == "row" else logged(30, 200, later)
    command("backfill", *["--until=45m"] * evidence.endswith("until"))
    assert (Delivery.objects.get(origin="backfill").status, spy.calls) == ("skipped", [])
    assert "1 already held" in command("backfill")


def test_an_unpublish_that_slips_in_during_the_backfill_still_wins(use_api, connect, logged):
    use_api(RUNNER="worker")
    spy = connect()
    logged(60)
    arrived(90, "entry_unpublished")
    command("backfill")
    Delivery.objects.filter(origin="http").update(received_at=ago(minutes=1))
    work()
    assert (statuses()[1], spy.calls) == ("skipped", [])


def test_a_missed_unpublish_runs_unless_later_news_covers_all_of_it(connect, logged):
    spy = connect("entry_unpublished")
    logged(60, None, "entry_unpublished")["event_data"]["data"]["environments"] = ["staging"]
    logged(30, 200, environment="staging")
    command("backfill")
    assert len(spy.calls) == 1


@pytest.mark.parametrize("write", [dict, json.dumps])
def test_a_publish_that_timed_out_runs_before_the_unpublish_that_followed(connect, logged, write):
    spy = connect("event_received")
    sent = first_sent(logged(59.5), 60, write)
    first_sent(logged(59.8, 502, "entry_unpublished"), 59.81, write)
    command("backfill")
    assert spy.seen()[-1] == "entry_unpublished"
    publish = Delivery.objects.get(event_type="entry_published")
    assert timestamp(publish.received_at) == timestamp(publish.event.triggered_at) == sent


@pytest.mark.parametrize("evidence", ["row", "pruned row"])
def test_a_publish_that_timed_out_is_superseded_by_an_unpublish_meanwhile(logged, evidence):
    first_sent(logged(59.5), 60)
    if evidence == "row":
        arrived(59.8, "entry_unpublished")
    else:
        logged(59.8, 200, "entry_unpublished")
    assert "0 stored to run, 1 skipped" in command("backfill")


@pytest.mark.parametrize("status", [200, None])
def test_a_publish_that_arrived_on_a_retry_does_not_outdate_the_unpublish(connect, logged, status):
    logged(60, status)["updated_at"] = timestamp(ago(minutes=57))
    arrived(57)
    logged(59, None, "entry_unpublished")
    spy = connect("event_received")
    command("backfill")
    assert spy.seen() == ["entry_unpublished"]
    assert Delivery.objects.get(origin="http").is_superseded


@pytest.mark.parametrize(
    ("master", "deleted", "runs"),
    [("en-us", "en-us", 0), ("en-us", "de-de", 1), (None, "en-us", 1)],
)
@pytest.mark.parametrize("evidence", ["row", "pruned row"])
def test_only_a_delete_in_the_master_locale_outdates_other_locales(
    use_api, connect, logged, evidence, master, deleted, runs
):
    use_api(MASTER_LOCALE=master)
    spy = connect()
    logged(60, locale="fr-fr")
    if evidence == "row":
        arrived(30, "entry_deleted", locale=deleted)
    else:
        logged(30, 200, "entry_deleted", locale=deleted)
    command("backfill")
    assert len(spy.calls) == runs


def test_a_missed_master_delete_is_not_covered_by_a_delete_in_one_locale(use_api, connect, logged):
    use_api(MASTER_LOCALE="en-us")
    spy = connect("entry_deleted", locale="de-de")
    logged(60, None, "entry_deleted", locale="en-us")
    logged(30, 200, "entry_deleted", locale="fr-fr")
    command("backfill")
    assert len(spy.calls) == 1


@pytest.mark.parametrize(
    "reply",
    [
        (200, b'{"webhooks": [', {"Content-Length": 500}),
        (200, b"", {"Content-Length": 500}),
        (200, b'{"webhooks": [', {"Content-Length": None}),
        (200, b'20\r\n{"webhooks": [', {"Content-Length": None, "Transfer-Encoding": "chunked"}),
        (422, b'{"error_', {"Content-Length": 500}),
    ],
)
def test_a_reply_that_is_cut_off_is_asked_for_again(contentstack, logged, pauses, reply):
    logged(5)
    contentstack.script = [reply]
    assert "1 stored" in command("backfill")
    contentstack.script = [reply] * 7
    with pytest.raises(CommandError, match=r"failed 7 times: .*cut off"):
        command("backfill")


@pytest.mark.parametrize("by", ["this version", "1.0.0"])
@pytest.mark.parametrize("removal", [("prune", "--days=0"), ("erase", "a", "--no-input")])
def test_a_backfilled_row_that_is_removed_does_not_come_back(connect, logged, by, removal):
    spy = connect()
    logged(60, uid="a")
    command("backfill")
    if by == "1.0.0":
        HandledExecution.objects.all().delete()
    command(*removal)
    assert "1 already held" in command("backfill")
    assert (statuses(), len(spy.calls)) == ([], 1)


@pytest.mark.parametrize("removal", [("prune", "--days=0"), ("erase", "a", "--no-input")])
def test_nor_does_a_row_that_was_stored_despite_a_timeout(logged, removal):
    logged(60, uid="a"), arrived(59.9, uid="a")
    logged(30, uid="a")
    command(*removal)
    assert "1 stored to run, 0 skipped as superseded, 1 already held" in command("backfill")


def test_a_pruned_backfill_still_outdates_what_came_before_it(logged):
    logged(60), logged(30, None, "entry_unpublished")
    command("backfill", "--since=45m")
    command("prune", "--days=0")
    assert "0 stored to run, 1 skipped" in command("backfill")


def test_an_execution_is_forgotten_once_contentstack_has_forgotten_it(logged, advance):
    logged(60)
    command("backfill")
    for days, remembered in ((29.9, 1), (2, 0)):
        advance(days * 86400)
        command("backfill")
        assert HandledExecution.objects.count() == remembered


@pytest.mark.parametrize("runner", ["after_response", "worker"])
def test_an_event_that_is_backfilled_while_it_is_being_retried_runs_once(
    use_api, connect, logged, runner
):
    use_api(RUNNER=runner)
    spy, execution = connect(), logged(3)
    command("backfill")
    retry = {**execution["event_data"], "triggered_at": timestamp(ago(seconds=0))}
    send(retry, {"X-Contentstack-Signature": "0" * 40, "X-Contentstack-Request-Id": "r1"})
    work()
    assert (statuses(), len(spy.calls)) == (["succeeded", "duplicate"], 1)


@pytest.mark.parametrize("honours_dates", [True, False])
@pytest.mark.heavy
def test_paging_loses_nothing_while_new_executions_arrive(contentstack, logged, honours_dates):
    contentstack.honours_dates = honours_dates
    for number in range(250):
        logged(300 - number, uid=f"e{number:03}")

    def more():
        for _ in range(120):
            logged(-1, 200, uid="new")

    contentstack.script = [None, more, (200, {"webhooks": []}, {})]
    command("backfill")
    assert list(Delivery.objects.order_by("pk").values_list("uid", flat=True)) == [
        f"e{number:03}" for number in range(250)
    ]


def test_a_server_that_ignores_skip_is_an_error_and_no_endless_loop(contentstack, logged):
    contentstack.script = [(200, {"webhooks": [logged(5)]}, {})] * 30
    with pytest.raises(CommandError, match="keeps sending the same"):
        command("backfill")


def test_an_empty_log_is_fine():
    assert "0 stored" in command("backfill")


def test_rate_limits_and_server_errors_are_waited_out(contentstack, logged, pauses):
    logged(5)
    contentstack.script = [(429, {}, {"Retry-After": "7"}), (502, b"<html>", {}), (429, {}, {})]
    assert "1 stored" in command("backfill")
    assert pauses == [7, 1, 2]


def test_nothing_is_stored_from_a_log_that_was_only_partly_read(contentstack, logged, pauses):
    logged(5)
    contentstack.script = [None] + [(500, {}, {})] * 7
    with pytest.raises(CommandError, match="failed 7 times: HTTP 500"):
        command("backfill")
    assert statuses() == []


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"MANAGEMENT_TOKEN": "wrong-token"}, r"HTTP 401 \(You're not.*Check MANAGEMENT_TOKEN"),
        ({"WEBHOOK_UID": "nope"}, "Check WEBHOOK_UID"),
        ({"MANAGEMENT_TOKEN": ""}, "needs MANAGEMENT_TOKEN"),
        ({"MANAGEMENT_TOKEN": "wrong-token\nX: y"}, "character that HTTP does not allow"),
        ({"REGION": "mars"}, "REGION"),
    ],
)
def test_bad_settings_get_a_clear_message(use_api, pauses, values, words):
    use_api(**values)
    with pytest.raises(CommandError, match=words) as error:
        command("backfill")
    assert "wrong-token" not in str(error.value)


@pytest.mark.parametrize("status", [301, 302, 307, 308])
def test_the_token_does_not_follow_a_redirect(contentstack, status):
    elsewhere = Contentstack()
    contentstack.script = [(status, b"", {"Location": f"{elsewhere.url}/v3/webhooks/hook1"})]
    with pytest.raises(CommandError, match="Redirects are not followed"):
        command("backfill")
    elsewhere.close()
    assert elsewhere.requests == []


def test_unusable_executions_are_reported_and_the_rest_stored(logged):
    logged(9, uid="good")
    logged(8)["event_data"] = None
    logged(7, api_key="another_stack")
    with pytest.raises(CommandError, match=r"(?s)not in STACK_API_KEYS.*no event_data"):
        command("backfill")
    assert Delivery.objects.get().uid == "good"
