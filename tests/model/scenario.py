"""The receivers of the model-based test, and the webhooks that steer them."""

from dataclasses import dataclass, field

# Every length of time is a multiple of this, so no story ends a moment short of a due time.
TICK_SECONDS = 5
LEASE_SECONDS = 60
RETRY_AFTER_SECONDS = 45
POSTPONE_SECONDS = 25
PRUNE_INTERVAL_SECONDS = 100
#: This is between two ticks, so that no delivery is ever just as old as it.
RETENTION_SECONDS = 242.5

PUBLISHED = "entry_published"
UNPUBLISHED = "entry_unpublished"
UPDATED = "entry_updated"
DELETED = "entry_deleted"
#: No receiver takes this type.
CREATED = "entry_created"
# Only the receivers of bursts take these types.
ASSET_PUBLISHED = "asset_published"
ASSET_DELETED = "asset_deleted"
BURST_TYPES = (ASSET_PUBLISHED, ASSET_DELETED)

# How a try can end.
SUCCEED = "succeed"
FAIL = "fail"
RETRY_AFTER = "retry_after"
DO_NOT_RETRY = "do_not_retry"
POSTPONE = "postpone"
CRASH = "crash"


@dataclass(frozen=True)
class Webhook:
    number: int
    type: str = PUBLISHED
    uid: str = "a"
    environment: str = "production"
    #: How each receiver's first tries end. The tries after those succeed.
    script: dict[str, list[str]] = field(default_factory=dict)

    def supersedes(self, earlier):
        """Return whether this webhook leaves nothing of the earlier one."""
        if self.uid != earlier.uid:
            return False
        if self.type == DELETED:
            return True
        types = {self.type, earlier.type}
        if types <= {PUBLISHED, UNPUBLISHED}:
            return self.environment == earlier.environment
        return types <= {CREATED, UPDATED}


@dataclass(frozen=True)
class ReceiverSpec:
    name: str
    types: tuple[str, ...]
    retry_delays: tuple[int, ...]
    delay: int = 0
    latest_only: bool = False
    atomic: bool = False
    max_wait: int | None = None
    outage_after: int | None = None
    concurrency: int | None = None
    #: Only a receiver of bursts has this.
    quiet: int | None = None
    #: Whether the receiver has a `when` that lets in only webhooks with an even number.
    even_only: bool = False

    def takes(self, webhook):
        declined = self.even_only and webhook.number % 2 == 1
        return webhook.type in self.types and not declined


CHANGES = (PUBLISHED, UNPUBLISHED, DELETED)
EDITS = (UPDATED, PUBLISHED)
RECEIVERS = {
    spec.name: spec
    for spec in (
        ReceiverSpec("index", CHANGES, (10, 30), latest_only=True, outage_after=2),
        ReceiverSpec("preview", EDITS, (10,), delay=20, latest_only=True, max_wait=25),
        ReceiverSpec("mirror", CHANGES, (15,), atomic=True),
        ReceiverSpec("notify", EDITS, (), even_only=True, concurrency=2),
        ReceiverSpec("render", EDITS, (10, 90), outage_after=3, concurrency=1),
    )
}
BURST_RECEIVERS = {
    spec.name: spec
    for spec in (
        ReceiverSpec("rebuild", (ASSET_PUBLISHED,), (10, 30), quiet=15, max_wait=35),
        ReceiverSpec("sitemap", (ASSET_DELETED,), (20,), quiet=10, max_wait=25, outage_after=1),
    )
}
ALL_RECEIVERS = {**RECEIVERS, **BURST_RECEIVERS}
