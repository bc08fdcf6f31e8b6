"""One signal per event type, sent with `sender=Delivery`, `event` and `delivery`.

`connect`, and so `@receiver`, takes the filters that docs/reference/signals.md describes.
"""

from .receivers.registry import BurstSignal, EventSignal, NoticeSignal, OutageSignal

entry_created = EventSignal("entry_created")
entry_updated = EventSignal("entry_updated")
entry_deleted = EventSignal("entry_deleted")
entry_published = EventSignal("entry_published")
entry_publish_started = EventSignal("entry_publish_started")
entry_publish_failed = EventSignal("entry_publish_failed")
entry_unpublished = EventSignal("entry_unpublished")
entry_unpublish_started = EventSignal("entry_unpublish_started")
entry_unpublish_failed = EventSignal("entry_unpublish_failed")

asset_created = EventSignal("asset_created")
asset_updated = EventSignal("asset_updated")
asset_deleted = EventSignal("asset_deleted")
asset_published = EventSignal("asset_published")
asset_publish_started = EventSignal("asset_publish_started")
asset_publish_failed = EventSignal("asset_publish_failed")
asset_unpublished = EventSignal("asset_unpublished")
asset_unpublish_started = EventSignal("asset_unpublish_started")
asset_unpublish_failed = EventSignal("asset_unpublish_failed")

entry_variant_created = EventSignal("entry_variant_created")
entry_variant_updated = EventSignal("entry_variant_updated")
entry_variant_deleted = EventSignal("entry_variant_deleted")
entry_variant_published = EventSignal("entry_variant_published")
entry_variant_publish_started = EventSignal("entry_variant_publish_started")
entry_variant_publish_failed = EventSignal("entry_variant_publish_failed")
entry_variant_unpublished = EventSignal("entry_variant_unpublished")
entry_variant_unpublish_started = EventSignal("entry_variant_unpublish_started")
entry_variant_unpublish_failed = EventSignal("entry_variant_unpublish_failed")

content_type_created = EventSignal("content_type_created")
content_type_updated = EventSignal("content_type_updated")
content_type_deleted = EventSignal("content_type_deleted")

global_field_created = EventSignal("global_field_created")
global_field_updated = EventSignal("global_field_updated")
global_field_deleted = EventSignal("global_field_deleted")

taxonomy_created = EventSignal("taxonomy_created")
taxonomy_updated = EventSignal("taxonomy_updated")
taxonomy_deleted = EventSignal("taxonomy_deleted")

term_created = EventSignal("term_created")
term_updated = EventSignal("term_updated")
term_deleted = EventSignal("term_deleted")

comment_created = EventSignal("comment_created")
comment_updated = EventSignal("comment_updated")
comment_deleted = EventSignal("comment_deleted")

branch_created = EventSignal("branch_created")
branch_deleted = EventSignal("branch_deleted")

discussion_created = EventSignal("discussion_created")
discussion_resolved = EventSignal("discussion_resolved")
discussion_reopened = EventSignal("discussion_reopened")

workflow_stage_changed = EventSignal("workflow_stage_changed")
release_deployed = EventSignal("release_deployed")
release_deploy_failed = EventSignal("release_deploy_failed")
bulk_job_completed = EventSignal("bulk_job_completed")

#: Every event.
event_received = EventSignal("event_received")
#: An event that has no signal of its own.
unknown_event = EventSignal("unknown_event")

#: Many events in one call, with `events` and `deliveries`.
burst_settled = BurstSignal("burst_settled")

#: One of a delivery's calls has failed for good. Sent with `delivery`, and never retried.
delivery_failed = NoticeSignal("delivery_failed")
#: A request was refused. Sent with `delivery`, whose body is not to be trusted, and never retried.
delivery_rejected = NoticeSignal("delivery_rejected", filters=("endpoint",))

#: A receiver has gone down. Sent once for each outage, with `name`, `since` and `error`.
receiver_down = OutageSignal("receiver_down")
#: A receiver that was down has succeeded again. Sent with `name` and `since`.
receiver_recovered = OutageSignal("receiver_recovered")
