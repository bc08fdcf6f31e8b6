"""The log from Python and over HTTP."""

import json
import logging
import os
import subprocess
import sys
from base64 import b64encode
from io import StringIO

import pytest
from django.conf import settings as django_settings
from django.core.management import call_command
from django.core.serializers.json import DjangoJSONEncoder
from django.db import connection
from django.test.utils import CaptureQueriesContext
from rest_framework.test import APIClient

from cs_webhooks.exceptions import DoNotRetry
from cs_webhooks.models import AuditRecord, Call, Delivery
from cs_webhooks.status import get_status
from cs_webhooks.testing import advance, deliver
from cs_webhooks.testing.factories import AttemptFactory, DeliveryFactory
from tests.support.processes import ROOT
from tests.support.running import ago, fresh
from tests.support.sending import post, send

pytestmark = pytest.mark.django_db


def client_of(user):
    client = APIClient()
    client.force_authenticate(user)
    return client


@pytest.fixture
def api(member):
    return client_of(member("view_delivery", "retry_delivery"))


def ids(response):
    assert response.status_code == 200, response.content
    return [row["id"] for row in response.json()["results"]]


def count_queries(api, url):
    with CaptureQueriesContext(connection) as captured:
        assert api.get(url).status_code == 200
    return len(captured)


def test_get_status_returns_what_the_command_prints(connect):
    connect(errors=[DoNotRetry()])
    DeliveryFactory(origin="sync")
    printed = StringIO()
    call_command("cs_webhooks_status", "--json", stdout=printed)
    status = get_status()
    assert json.loads(json.dumps(status, cls=DjangoJSONEncoder)) == json.loads(printed.getvalue())
    assert (status["ok"], status["counts"]["succeeded"], status["count_limit"]) == (True, 1, None)
    assert get_status(max_silence=60)["problems"] == [
        "The endpoint default has accepted no request yet."
    ]


def test_outcomes_give_each_receivers_state_tries_next_try_and_error(connect):
    connect(dispatch_uid="shop.purge")
    connect(errors=[ValueError("No index")], dispatch_uid="shop.index")
    row = send()
    due_at = Call.objects.get(state="retrying").due_at
    assert [tuple(outcome.values()) for outcome in row.get_outcomes()] == [
        ("shop.purge", "succeeded", 1, None, None),
        ("shop.index", "retrying", 1, due_at, "ValueError: No index"),
    ]
    assert list(row.get_outcomes()[0]) == ["receiver", "state", "tries", "next_try_at", "error"]
    advance(3600)
    assert [(each["state"], each["error"]) for each in row.get_outcomes()] == [
        ("succeeded", None)
    ] * 2


def test_an_outcome_says_that_a_prerequisite_has_failed(connect):
    connect(errors=[DoNotRetry()], dispatch_uid="shop.index")
    connect(dispatch_uid="shop.purge", after=["shop.index"])
    _index, purge = send().get_outcomes()
    assert (purge["state"], purge["tries"]) == ("failed", 0)
    assert "shop.index" in purge["error"]


def test_outcomes_follow_a_burst(connect):
    connect("burst_settled", errors=[DoNotRetry("No build")], dispatch_uid="shop.build")
    row = deliver("entry_published")
    [waiting] = row.get_outcomes()
    assert (waiting["state"], waiting["tries"]) == ("gathered", 0)
    assert waiting["next_try_at"] > row.received_at
    advance(3600)
    [failed] = row.get_outcomes()
    assert (failed["state"], failed["tries"]) == ("failed", 1)
    assert failed["error"].endswith("No build")
    fresh(row).retry()
    assert [each["state"] for each in row.get_outcomes()] == ["succeeded"]


def test_a_delivery_of_the_first_release_has_its_outcomes_in_its_attempts():
    failure = {"receiver": "shop.index", "outcome": "failed", "traceback": "OSError: Down\n"}
    row = AttemptFactory(results=[failure]).delivery
    assert [(each["state"], each["error"]) for each in row.get_outcomes()] == [
        ("failed", "OSError: Down")
    ]
    AttemptFactory(delivery=row, results=[{"receiver": "shop.index", "outcome": "succeeded"}])
    assert [(each["state"], each["tries"]) for each in row.get_outcomes()] == [("succeeded", 2)]
    assert DeliveryFactory(status="unhandled").get_outcomes() == []


@pytest.mark.parametrize("route", ["status/", "deliveries/", "deliveries/{}/", "resources/a/"])
def test_every_route_needs_the_permission_to_view_whatever_drf_allows(member, route):
    url = f"/api/{route.format(DeliveryFactory(uid='a').pk)}"
    assert APIClient().get(url).status_code == 401
    # The tests' default permission class lets every member of staff in.
    assert client_of(member("retry_delivery")).get(url).status_code == 403
    viewer = member("view_delivery", email="bo@example.com")
    viewer.set_password("a password")
    viewer.save()
    credentials = b64encode(b"bo@example.com:a password").decode()
    assert APIClient().get(url, HTTP_AUTHORIZATION=f"Basic {credentials}").status_code == 200


@pytest.mark.parametrize("permission", ["view_delivery", "retry_delivery"])
def test_a_retry_needs_both_permissions(member, permission):
    row = DeliveryFactory(status="failed")
    assert client_of(member(permission)).post(f"/api/deliveries/{row.pk}/retry/").status_code == 403
    assert (fresh(row).status, AuditRecord.objects.count()) == ("failed", 0)


def test_the_status_is_503_with_a_problem_and_mails_nobody(api, caplog):
    assert api.get("/api/status/").json()["ok"] is True
    DeliveryFactory(status="pending", next_attempt_at=ago(minutes=5))
    response = api.get("/api/status/")
    assert (response.status_code, len(response.json()["problems"])) == (503, 1)
    assert [record for record in caplog.records if record.levelno >= logging.ERROR] == []
    assert api.get("/api/status/?max_overdue=10m").status_code == 200


def test_the_status_stops_counting_and_says_where(api):
    row = DeliveryFactory.build()
    values = {"endpoint": "default", "status": "succeeded", "body": row.body}
    Delivery.objects.bulk_create([Delivery(**values) for _ in range(1005)], batch_size=200)
    status = api.get("/api/status/").json()
    assert (status["counts"]["succeeded"], status["count_limit"]) == (1001, 1001)
    assert get_status()["counts"]["succeeded"] == 1005


def test_pages_give_each_delivery_once_and_the_newest_first(api):
    time = ago(hours=1)
    tied = [DeliveryFactory(received_at=time) for _ in range(4)]
    newest, backfilled = DeliveryFactory(), DeliveryFactory(received_at=ago(days=1))
    seen, url = [], "/api/deliveries/?page_size=2&status=succeeded"
    while url:
        response = api.get(url)
        seen += ids(response)
        url = response.json()["next"]
        DeliveryFactory()
    assert seen == [row.pk for row in (newest, *reversed(tied), backfilled)]


def test_the_list_takes_the_export_commands_filters(api):
    old = DeliveryFactory(uid="a", received_at=ago(days=3), release_uid="r1")
    failed = DeliveryFactory(uid="b", status="failed", event_type="asset_published")
    other = DeliveryFactory(uid="c", endpoint="removed")
    for query, rows in {
        "status=failed": [failed],
        "type=asset_published": [failed],
        "uid=a&uid=c": [other, old],
        "release=r1": [old],
        "endpoint=removed": [other],
        f"id={failed.pk}": [failed],
        "since=1d": [other, failed],
        "until=2d": [old],
        "since=1d&uid=a": [],
    }.items():
        assert ids(api.get(f"/api/deliveries/?{query}")) == [row.pk for row in rows], query


@pytest.mark.parametrize(
    "query",
    [
        "deliveries/?status=broken",
        "deliveries/?staus=failed",
        "deliveries/?type=",
        "deliveries/?uid=",
        "deliveries/?uid=%00",
        "deliveries/?endpoint=nowhere",
        "deliveries/?id=99999999999999999999",
        "deliveries/?since=soon",
        "deliveries/?until=0001-01-01T00:00%2B05:00",
        "deliveries/?since=1d&until=2d",
        "deliveries/?cursor=%C3%A9",
        "deliveries/?cursor=YSBi",
        "deliveries/?page_size=0",
        "status/?max_silence=long",
    ],
)
def test_a_bad_parameter_gets_400_and_its_name(api, query):
    response = api.get(f"/api/{query}")
    name = query.partition("?")[2].partition("=")[0]
    assert (response.status_code, list(response.json())) == (400, [name])


@pytest.mark.parametrize(
    "route", ["deliveries/7/", f"deliveries/{10**30}/", "resources/a/", "resources/%00/"]
)
def test_what_the_log_lacks_is_404(api, route):
    assert api.get(f"/api/{route}").status_code == 404


def test_a_delivery_has_its_outcomes_and_attempts_but_no_body_or_headers(api, connect):
    connect(errors=[DoNotRetry("No index")], dispatch_uid="shop.index")
    row = send(uid="a", fields={"text": "embargoed"}, headers={"X-Note": "embargoed"})
    post(b'{"text": "embargoed"}', {})
    found = api.get(f"/api/deliveries/{row.pk}/").json()
    assert (found["status"], found["uid"], found["is_superseded"]) == ("failed", "a", False)
    assert [(each["receiver"], each["state"]) for each in found["outcomes"]] == [
        ("shop.index", "failed")
    ]
    assert "No index" in found["attempts"][0]["results"][0]["traceback"]
    for route in ("deliveries/", f"deliveries/{row.pk}/", f"deliveries/{row.pk + 1}/"):
        assert b"embargoed" not in api.get(f"/api/{route}").content


def test_more_rows_take_no_more_queries(api, connect):
    connect(), connect("burst_settled")

    def measure(count):
        for number in range(count):
            send(uid="a", environment=f"e{count}{number}", branch=f"b{number}")
        return [count_queries(api, f"/api/{route}") for route in ("deliveries/", "resources/a/")]

    # The first request also reads the permissions.
    api.get("/api/deliveries/")
    assert measure(1) == measure(6)


def test_a_retry_is_queued_recorded_and_run(api, connect):
    spy = connect(errors=[DoNotRetry()])
    row = send()
    response = api.post(f"/api/deliveries/{row.pk}/retry/")
    assert (response.status_code, response.json()["status"]) == (202, "pending")
    assert (fresh(row).status, len(spy.calls)) == ("succeeded", 2)
    record = AuditRecord.objects.get()
    assert (record.action, record.username, record.count) == ("retry", "ada@example.com", 1)
    again = api.post(f"/api/deliveries/{row.pk}/retry/")
    assert (again.status_code, again.json()["code"]) == (409, "nothing_to_retry")


def test_a_superseded_delivery_is_retried_only_if_the_request_knows(api, connect):
    connect(errors=[DoNotRetry()])
    row = send()
    send("entry_unpublished")
    url = f"/api/deliveries/{row.pk}/retry/"
    refused = api.post(url)
    assert (refused.status_code, refused.json()["code"]) == (409, "superseded")
    assert (fresh(row).status, AuditRecord.objects.count()) == ("failed", 0)
    mistaken = api.post(url, {"even_if_superseded": "perhaps"}, format="json")
    assert (mistaken.status_code, list(mistaken.json())) == (400, ["even_if_superseded"])
    assert api.post(url, [], format="json").status_code == 400
    assert api.post(url, {"even_if_superseded": True}, format="json").status_code == 202
    assert fresh(row).status == "succeeded"


def test_a_resource_gives_the_latest_event_in_each_environment_and_locale(api, connect):
    connect("entry_published entry_publish_failed", dispatch_uid="shop.index")
    send(uid="a", version=7)
    late = send(uid="a", version=6, concise=False, fields={"url": "/soup"})
    send(uid="a", environment="staging")
    failed = send("entry_publish_failed", uid="a", environment="staging", version=2)
    connect(environment="production", dispatch_uid="shop.purge")
    production, staging = api.get("/api/resources/a/").json()["states"]
    assert (production["latest"]["id"], production["path"]) == (late.pk, "/soup")
    assert (production["doubts"], production["handled"]) == (["order"], False)
    assert production["not_handled_by"] == ["shop.purge"]
    assert (staging["latest"]["id"], staging["published"]["version"]) == (failed.pk, 1)
    assert (staging["environment"], staging["locale"], staging["handled"]) == (
        "staging",
        "en-us",
        True,
    )


@pytest.mark.slow
def test_drf_spectacular_describes_the_routes_without_warnings():
    script = (
        "import django; django.setup()\n"
        "from django.core.management import call_command\n"
        "call_command('spectacular', '--validate', '--fail-on-warn', '--format=openapi-json')"
    )
    settings = {
        "INSTALLED_APPS": [*django_settings.INSTALLED_APPS, "drf_spectacular"],
        "REST_FRAMEWORK": {"DEFAULT_SCHEMA_CLASS": "drf_spectacular.openapi.AutoSchema"},
    }
    environment = {**os.environ, "TEST_CHILD_SETTINGS": json.dumps(settings)}
    result = subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT, env=environment, capture_output=True, text=True
    )
    assert (result.returncode, result.stderr) == (0, "")
    paths = json.loads(result.stdout)["paths"]
    assert len(paths) == 5
    names = {each["name"] for each in paths["/api/deliveries/"]["get"]["parameters"]}
    assert {"status", "type", "since", "cursor"} <= names
    assert set(paths["/api/deliveries/{id}/retry/"]["post"]["responses"]) == {"202", "409"}


@pytest.mark.parametrize("route", ["status/", "deliveries/{}/", "resources/a/"])
def test_no_route_ignores_a_parameter_that_it_does_not_have(api, route):
    url = "/api/" + route.format(send(uid="a").pk)
    response = api.get(url, {"environment": "staging"})
    assert (response.status_code, list(response.json())) == (400, ["environment"])


def test_no_route_has_what_a_prerequisite_returned(api, connect):
    def pages(**kwargs):
        return "private-result"

    connect(function=pages), connect(after=pages)
    row = send(uid="blt1")
    assert row.get_result(pages) == "private-result"
    for route in ("status/", "deliveries/", f"deliveries/{row.pk}/", "resources/blt1/"):
        response = api.get(f"/api/{route}")
        assert response.status_code == 200
        assert b"private-result" not in response.content
