from itertools import product

import pytest

from cs_webhooks.events import parse_event
from cs_webhooks.events.channels import is_channel, triggers
from cs_webhooks.events.types import TYPES
from cs_webhooks.testing import build_payload
from tests.support.sending import body_of

ENTRY = "blt00000000000000e1"
# Each channel, and the one type of sample event that it matches.
CHANNELS = {
    "content_types.create": "content_type_created",
    "content_types.update": "content_type_updated",
    "content_types.blog_post.update": "content_type_updated",
    "content_types.delete": "content_type_deleted",
    "content_types.blog_post.delete": "content_type_deleted",
    "content_types.entries.create": "entry_created",
    "content_types.blog_post.entries.create": "entry_created",
    "content_types.entries.update": "entry_updated",
    "content_types.blog_post.entries.update": "entry_updated",
    f"content_types.blog_post.entries.{ENTRY}.update": "entry_updated",
    "content_types.entries.publish": "entry_published",
    "content_types.entries.publish.fail": "entry_publish_failed",
    "content_types.entries.unpublish": "entry_unpublished",
    "content_types.entries.unpublish.fail": "entry_unpublish_failed",
    "content_types.entries.delete": "entry_deleted",
    "content_types.blog_post.entries.delete": "entry_deleted",
    f"content_types.blog_post.entries.{ENTRY}.delete": "entry_deleted",
    "content_types.entries.environments.publish.success": "entry_published",
    "content_types.entries.environments.production.unpublish.fail": "entry_unpublish_failed",
    "content_types.entries.variants.create": "entry_variant_created",
    "content_types.entries.variants.cs00000000000000b2.environments.publish.success": (
        "entry_variant_published"
    ),
    f"content_types.blog_post.entries.{ENTRY}.workflows": "workflow_stage_changed",
    f"content_types.entries.{ENTRY}.comments.update": "comment_updated",
    "content_types.entries.discussions.reopen": "discussion_reopened",
    "assets.create": "asset_created",
    "assets.delete": "asset_deleted",
    "assets.blt00000000000000a1.delete": "asset_deleted",
    "assets.publish": "asset_published",
    "assets.publish.fail": "asset_publish_failed",
    "assets.unpublish": "asset_unpublished",
    "assets.unpublish.fail": "asset_unpublish_failed",
    "global_fields.seo.update": "global_field_updated",
    "taxonomies.delete": "taxonomy_deleted",
    "taxonomies.topics.terms.create": "term_created",
    "releases.environments.production.deploy.success": "release_deployed",
    "releases.blt00000000000000f1.environments.deploy.fail": "release_deploy_failed",
    "jobs.environments.production.publish.completed": "bulk_job_completed",
    "branch.redesign.create.completed": "branch_created",
}


def channels(event):
    return parse_event(body_of(event)).channels


@pytest.mark.parametrize("channel", CHANNELS)
def test_a_channel_matches_its_event_and_no_other(channel):
    assert is_channel(channel)
    assert [kind for kind in TYPES if channel in channels(kind)] == [CHANNELS[channel]]
    events = [parse_event(body_of(kind)) for kind in TYPES]
    assert [event.type for event in events if triggers(event, [channel])] == [CHANNELS[channel]]


@pytest.mark.parametrize("kind", TYPES)
def test_every_derived_channel_is_valid(kind):
    assert channels(kind)
    assert all(map(is_channel, channels(kind)))


@pytest.mark.parametrize(
    ("module", "event", "channel"),
    [
        ("branch", "delete.initiated", "branch.delete.initiated"),
        ("branch_alias", "unassigned", "branch_alias.unassigned"),
        ("term", "localize", "taxonomies.terms.localize"),
    ],
)
def test_events_without_a_signal_have_channels_too(module, event, channel):
    assert channel in channels({"module": module, "event": event})


def test_a_workflow_channel_can_name_the_workflow_and_stage():
    payload = build_payload("workflow_stage_changed")
    payload["data"]["workflow"].update(uid="w1", current_stage={"uid": "s1"})
    assert "content_types.entries.workflows.w1.s1" in channels(payload)


@pytest.mark.parametrize("text", ["", "assets", "entries.publish", "content_types.entries.publsh"])
def test_a_misspelt_channel_is_none(text):
    assert not is_channel(text)


def forms(*parts):
    """Every channel that takes one of each part's alternatives."""
    paths = product(*(part.split("|") for part in parts))
    return [".".join(filter(None, path)) for path in paths]


VARIANTS = ("content_types", "|page", "entries", "|e1", "variants", "|v1")
ON_A_VARIANT = {"entry": {"uid": "e1"}, "content_type": {"uid": "page"}, "variant": {"uid": "v1"}}
TO_LIVE = {"taxonomy": {"uid": "t1"}, "environment": {"uid": "blt7", "name": "live"}}
STAGE = {"workflow": {"uid": "w1", "current_stage": {"uid": "s1"}}, **ON_A_VARIANT}
TAXONOMY = ("taxonomy", "|t1", "environments", "|live|blt7")


@pytest.mark.parametrize(
    ("module", "action", "data", "kind", "parts"),
    [
        ("taxonomy", "publish", TO_LIVE, "unknown", (*TAXONOMY, "publish.success")),
        ("taxonomy", "unpublish.fail", TO_LIVE, "unknown", (*TAXONOMY, "unpublish.fail")),
        ("term", "create", TO_LIVE, "term_created", ("taxonomies.t1.terms", "create|created")),
        ("comment", "update", ON_A_VARIANT, "comment_updated", (*VARIANTS, "comments.update")),
        (
            *("discussion", "resolve", ON_A_VARIANT, "discussion_resolved"),
            (*VARIANTS, "discussions.resolve"),
        ),
        (
            *("workflow", "update", STAGE, "workflow_stage_changed"),
            (*VARIANTS, "workflows", "|w1|w1.s1"),
        ),
        (
            *("entry_variant", "workflow_stage_change", STAGE, "unknown"),
            (*VARIANTS, "workflows", "|w1|w1.s1"),
        ),
    ],
)
def test_taxonomy_publishing_and_work_on_variants_have_channels(module, action, data, kind, parts):
    event = parse_event(body_of({"module": module, "event": action, "data": data}))
    assert event.type == kind
    for channel in forms(*parts):
        assert is_channel(channel)
        assert channel in event.channels
        assert triggers(event, [channel])


@pytest.mark.parametrize("kind", ["comment_created", "workflow_stage_changed"])
def test_work_on_a_plain_entry_triggers_no_channel_of_variants(kind):
    assert [channel for channel in channels(kind) if "variants" in channel] == []


@pytest.mark.parametrize(
    ("more", "uid"),
    [
        ({"data": {"job": {"job_id": "j1"}}}, "j1"),
        ({"data": {"job_id": "j1"}}, "j1"),
        ({"job_id": "j1"}, "j1"),
        ({"data": {"job": {"job_id": "j1", "uid": "u1"}}}, "u1"),
        ({"module": "entry", "job_id": "j1"}, None),
    ],
)
def test_a_job_with_no_uid_has_its_job_id(more, uid):
    assert parse_event(body_of({"module": "job", "event": "publish", **more})).uid == uid
