"""What `deliver` takes, spelt out so that a type checker finds a misspelling."""

from typing import Any, Literal, TypedDict

EventType = Literal[
    "entry_created",
    "entry_updated",
    "entry_deleted",
    "entry_published",
    "entry_publish_started",
    "entry_publish_failed",
    "entry_unpublished",
    "entry_unpublish_started",
    "entry_unpublish_failed",
    "asset_created",
    "asset_updated",
    "asset_deleted",
    "asset_published",
    "asset_publish_started",
    "asset_publish_failed",
    "asset_unpublished",
    "asset_unpublish_started",
    "asset_unpublish_failed",
    "entry_variant_created",
    "entry_variant_updated",
    "entry_variant_deleted",
    "entry_variant_published",
    "entry_variant_publish_started",
    "entry_variant_publish_failed",
    "entry_variant_unpublished",
    "entry_variant_unpublish_started",
    "entry_variant_unpublish_failed",
    "content_type_created",
    "content_type_updated",
    "content_type_deleted",
    "global_field_created",
    "global_field_updated",
    "global_field_deleted",
    "taxonomy_created",
    "taxonomy_updated",
    "taxonomy_deleted",
    "term_created",
    "term_updated",
    "term_deleted",
    "comment_created",
    "comment_updated",
    "comment_deleted",
    "branch_created",
    "branch_deleted",
    "discussion_created",
    "discussion_resolved",
    "discussion_reopened",
    "workflow_stage_changed",
    "release_deployed",
    "release_deploy_failed",
    "bulk_job_completed",
    "unknown",
    "unknown_event",
]


class PayloadOptions(TypedDict, total=False):
    """The keyword arguments of `build_payload`."""

    uid: str | None
    title: str | None
    content_type: str
    environment: str
    locale: str
    branch: str | None
    version: int
    release_uid: str | None
    api_key: str | None
    concise: bool
    fields: dict[str, Any] | None
