import dataclasses
import json
import subprocess
import sys
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cs_webhooks.events import InvalidPayload, JobCounts, ReleaseItem, parse_event

ENTRY = {"uid": "e1", "title": "Soup", "locale": "en-us", "_version": 7}


def parse(module="entry", event="update", data=None, **envelope):
    body = {"module": module, "event": event, "data": data, **envelope}
    return parse_event(json.dumps(body).encode())


@pytest.mark.parametrize(
    ("module", "event", "status", "expected"),
    [
        ("entry", "publish", None, "entry_published"),
        ("entry", "publish", "success", "entry_published"),
        ("entry", "publish.success", None, "entry_published"),
        ("entry", "publish.start", None, "entry_publish_started"),
        ("entry", "publish", "failed", "entry_publish_failed"),
        ("entry", "publish", "FAILURE", "entry_publish_failed"),
        ("entry", "publish.success", "fail", "entry_publish_failed"),
        ("asset", "unpublish.fail", "success", "asset_unpublish_failed"),
        ("entry", "publish", "scheduled", "unknown"),
        ("entry", "publish", False, "unknown"),
        ("entry", "publish", 0, "unknown"),
        ("entry", "publish.maybe", None, "unknown"),
        ("entry", "delete", "failed", "unknown"),
        ("entry", "archive", None, "unknown"),
        ("content types", "update", None, "content_type_updated"),
        ("release", "deploy", "success", "release_deployed"),
        ("release", "deploy.fail", None, "release_deploy_failed"),
        ("release", "deploy.start", None, "unknown"),
        ("branch", "create.completed", None, "branch_created"),
        ("branch", "create.initiated", None, "unknown"),
        ("job", "bulk_unpublish", None, "bulk_job_completed"),
        ("bulk_job", "finish", "failed", "bulk_job_completed"),
        ("bulk_job", "publish", "in_progress", "unknown"),
        ("bulk_job", "create", None, "unknown"),
        ("workflow", "update", None, "unknown"),
        ("spaceship", "create", None, "unknown"),
    ],
)
def test_the_type_follows_module_action_and_status(module, event, status, expected):
    assert parse(module, event, {"status": status}).type == expected


def test_a_publish_has_every_value():
    event = parse(
        event="publish",
        api_key="stack",
        triggered_at="2026-03-01T12:00:00.250+02:00",
        bulk=True,
        source={"type": "release", "uid": "r1"},
        data={
            "entry": ENTRY,
            "content_type": {"uid": "recipe"},
            "environment": {"name": "live"},
            "locale": "fr",
            "branch": {"uid": "main", "alias": [{"uid": "deploy"}]},
            "status": "success",
        },
    )
    assert (event.module, event.action, event.status) == ("entry", "publish", "success")
    assert (event.uid, event.title, event.version, event.subject) == ("e1", "Soup", 7, ENTRY)
    assert (event.content_type, event.environment, event.locale) == ("recipe", "live", "fr")
    assert (event.api_key, event.branch, event.release_uid) == ("stack", "main", "r1")
    assert event.triggered_at == datetime(2026, 3, 1, 10, 0, 0, 250000, UTC)
    assert event.bulk is True
    with pytest.raises(dataclasses.FrozenInstanceError):
        event.uid = "other"


def test_a_bare_envelope_has_absent_values():
    event = parse(event="delete", uid="e9")
    assert (event.type, event.uid, event.bulk) == ("entry_deleted", "e9", False)
    assert {event.title, event.subject, event.locale, event.environment, event.job_counts} == {None}
    assert event.environments == event.locales == event.release_items == ()


def test_the_oldest_spellings_are_read():
    entry = {"uid": "e1", "_metadata": {"uid": "other", "locale": "de"}}
    event = parse(site_api_key="old", data={"entry": entry, "content types": {"uid": "recipe"}})
    assert (event.api_key, event.uid, event.content_type) == ("old", "e1", "recipe")
    assert event.locales == ("de",)


def test_an_entrys_own_fields_are_not_mistaken_for_the_events():
    decoys = ("status", "environment", "environments", "content_type", "branch", "version", "name")
    entry = {**ENTRY, **{key: {"uid": "x", "name": "x"} for key in decoys}, "status": "failed"}
    event = parse(event="publish", data={"entry": {**entry, "version": 99}})
    assert (event.type, event.title, event.version) == ("entry_published", "Soup", 7)
    assert (event.environments, event.content_type, event.branch) == ((), None, None)


def test_an_assets_mime_type_is_no_content_type():
    event = parse("asset", data={"asset": {"filename": "a.png", "content_type": "image/png"}})
    assert (event.title, event.content_type) == ("a.png", None)


@pytest.mark.parametrize("key", [None, "content_type", "content types"])
def test_a_content_type_is_data_itself_or_nested(key):
    subject = {"uid": "recipe", "title": "Recipe"}
    event = parse("content_type", data={key: subject} if key else subject)
    assert (event.uid, event.content_type, event.subject) == ("recipe", "recipe", subject)


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ({"locale": "fr", "entry": ENTRY}, ("fr",)),
        (
            {"locales": [{"code": "de"}, {"code": "it"}, {"code": "de"}], "entry": ENTRY},
            ("de", "it"),
        ),
        ({"entry": {**ENTRY, "publish_details": {"locale": "fr"}}}, ("fr",)),
        ({"entry": {**ENTRY, "publish_details": [{"locale": "fr"}]}}, ("en-us",)),
        ({"entry": {"publish_details": [{"locale": "fr"}, {"locale": "de"}]}}, ("fr", "de")),
        ({"entry": {"_metadata": {"publish_details": [{"locale": "es"}]}}}, ("es",)),
    ],
)
def test_locales_are_found_in_every_place(data, expected):
    assert parse(event="publish", data=data).locales == expected


def test_several_environments_keep_their_order():
    event = parse(event="publish", data={"environments": [{"name": "b"}, {"name": "a"}]})
    assert (event.environments, event.environment) == (("b", "a"), "b")


def test_both_workflow_shapes_are_stage_changes():
    inside = {
        "entry": {"uid": "e1", "title": "Soup", "version": 3},
        "content_type": {"uid": "recipe"},
        "locale": {"code": "fr"},
        "log": {"name": "Done", "uid": "s2"},
    }
    stages = {"uid": "w1", "current_stage": {"title": "Done"}, "previous_stage": {"title": "Draft"}}
    beside = {"entry": ENTRY, "content_type": {"uid": "recipe"}, "workflow": stages}
    seen = parse("workflow", "update", {"workflow": inside})
    documented = parse("workflow", "workflow_stage_change", beside)
    for event in (seen, documented):
        assert (event.type, event.uid, event.stage) == ("workflow_stage_changed", "e1", "Done")
        assert event.content_type == "recipe"
    assert (seen.version, seen.locale, documented.previous_stage) == (3, "fr", "Draft")
    assert (
        parse("workflow", "update", {"workflow": {**inside, "type": "approval"}}).type == "unknown"
    )


def test_a_release_lists_its_items():
    item = {"uid": "a1", "version": 2, "action": "publish", "content_type_uid": "built_io_upload"}
    event = parse("release", "deploy", {"release": {"name": "May", "items": [item, None]}})
    assert event.title == "May"
    assert event.release_items == (
        ReleaseItem(
            uid="a1", title=None, version=2, action="publish", content_type=None, locale=None
        ),
    )


def test_a_bulk_job_has_its_status_and_counts():
    job = {"status": "partial", "total_count": 5, "success_count": "4", "failed_count": 1}
    event = parse("bulk_job", "publish", {"job": job})
    assert (event.type, event.status) == ("bulk_job_completed", "partial")
    assert event.job_counts == JobCounts(total=5, succeeded=4, failed=1)


@pytest.mark.parametrize("time", [None, 5, "", "soon", "0001-01-01T00:00:00+14:00", ["2026"]])
def test_an_unreadable_time_is_absent(time):
    assert parse(triggered_at=time).triggered_at is None


def test_nesting_is_allowed_up_to_200_levels():
    def nested(depth):
        return b'{"module":"a","event":"b","x":' + b"[" * (depth - 1) + b"]" * (depth - 1) + b"}"

    assert parse_event(nested(200)).type == "unknown"
    for depth in (201, 500_000):
        with pytest.raises(InvalidPayload, match="nested more than 200"):
            parse_event(nested(depth))


def test_brackets_in_strings_are_no_nesting():
    assert parse(data={"entry": {"title": "[{" * 500}}).title == "[{" * 500


def test_parsing_needs_no_django():
    code = "import sys, cs_webhooks.events; print([m for m in sys.modules if 'django' in m])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


WORDS = [
    "entry",
    "asset",
    "workflow",
    "release",
    "job",
    "content_type",
    "uid",
    "title",
    "name",
    "locale",
    "locales",
    "code",
    "status",
    "environment",
    "environments",
    "branch",
    "_metadata",
    "publish_details",
    "log",
    "items",
    "_version",
    "current_stage",
]
ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(),
    lambda inner: st.lists(inner) | st.dictionaries(st.sampled_from(WORDS) | st.text(), inner),
    max_leaves=15,
)


@given(
    module=st.sampled_from([*WORDS[:6], "comment", "term", "entry_variant"]) | st.text(),
    event=st.sampled_from(["update", "publish", "deploy", "publish.fail"]) | st.text(),
    data=st.dictionaries(st.sampled_from(WORDS), ANY_JSON, max_size=5) | ANY_JSON,
    other=ANY_JSON,
)
def test_any_json_inside_a_valid_envelope_parses(module, event, data, other):
    parsed = parse(module, event, data, uid=other, source=other, api_key=other, triggered_at=other)
    assert parsed.payload["data"] == data
    for text in (parsed.uid, parsed.title, parsed.content_type, parsed.branch, parsed.stage):
        assert text is None or isinstance(text, str)
    assert all(isinstance(x, str) for x in parsed.locales + parsed.environments + parsed.channels)
    assert all(isinstance(item, ReleaseItem) for item in parsed.release_items)
    assert parsed.job_counts is None or parsed.module == "bulk_job"


@pytest.mark.parametrize("key", ["variant_id", "variant_uid"])
def test_a_release_item_keeps_its_variant(key):
    items = [{"uid": "a", key: "members"}, {"uid": "a"}]
    body = {"module": "release", "event": "deploy", "data": {"release": {"items": items}}}
    event = parse_event(json.dumps(body).encode())
    assert [item.variant_uid for item in event.release_items] == ["members", None]


@pytest.mark.parametrize("is_in_the_job", [True, False])
def test_job_counts_are_read_in_the_job_apis_spelling_too(is_in_the_job):
    counts = {"summary": {"success": 6, "unsuccess": 0, "skip": 2, "total_processed": 8}}
    data = {"job": counts} if is_in_the_job else counts
    event = parse_event(json.dumps({"module": "job", "event": "publish", "data": data}).encode())
    assert event.job_counts == JobCounts(total=8, succeeded=6, failed=0)
