"""The one shape that every form of Contentstack's bodies is read into."""

from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import Any

from .channels import channels_of
from .lookup import dig, first_dict, first_text, integer, several

#: What a release gives as the content type of an asset.
_ASSET_CONTENT_TYPES = ("built_io_upload", "sys_assets")


@dataclass(frozen=True, kw_only=True)
class ReleaseItem:
    """An entry or asset in a release. An asset's `content_type` is None."""

    uid: str | None
    title: str | None
    version: int | None
    action: str | None
    content_type: str | None
    locale: str | None
    #: None unless the item is a variant of the entry `uid`.
    variant_uid: str | None = None


@dataclass(frozen=True, kw_only=True)
class JobCounts:
    """How many items a bulk job had, and how they ended."""

    total: int | None
    succeeded: int | None
    failed: int | None


@dataclass(frozen=True, kw_only=True)
class Event:
    """What happened in a stack. An absent value is None or an empty tuple."""

    type: str
    module: str
    action: str
    status: str | None
    api_key: str | None
    triggered_at: datetime | None
    uid: str | None
    title: str | None
    version: int | None
    content_type: str | None
    branch: str | None
    branch_aliases: tuple[str, ...]
    environments: tuple[str, ...]
    locales: tuple[str, ...]
    variant_uid: str | None
    release_uid: str | None
    bulk: bool
    stage: str | None
    previous_stage: str | None
    subject: dict[str, Any] | None = field(repr=False, hash=False)
    payload: dict[str, Any] = field(repr=False, hash=False)

    @property
    def environment(self) -> str | None:
        return self.environments[0] if self.environments else None

    @property
    def locale(self) -> str | None:
        return self.locales[0] if self.locales else None

    @cached_property
    def channels(self) -> tuple[str, ...]:
        """Every webhook channel that this event would trigger."""
        return tuple(dict.fromkeys(channels_of(self)))

    @property
    def release_items(self) -> tuple[ReleaseItem, ...]:
        """The items that a release event lists."""
        items = several(dig(self.subject, "items")) if self.module == "release" else []
        return tuple(_read_release_item(item) for item in items if isinstance(item, dict))

    @property
    def job_counts(self) -> JobCounts | None:
        """The counts of a bulk job event."""
        if self.module != "bulk_job":
            return None
        # The Job API has the counts under "summary", with other names.
        summary = first_dict(dig(self.subject, "summary"), dig(self.payload, "data", "summary"))
        if self.subject is None and summary is None:
            return None
        job = self.subject or {}
        return JobCounts(
            total=integer(job.get("total_count", dig(summary, "total_processed"))),
            succeeded=integer(job.get("success_count", dig(summary, "success"))),
            failed=integer(job.get("failed_count", dig(summary, "unsuccess"))),
        )


def _read_release_item(item: dict[str, Any]) -> ReleaseItem:
    content_type = first_text(item.get("content_type_uid"))
    return ReleaseItem(
        uid=first_text(item.get("uid")),
        title=first_text(item.get("title")),
        version=integer(item.get("version")),
        action=first_text(item.get("action")),
        content_type=None if content_type in _ASSET_CONTENT_TYPES else content_type,
        locale=first_text(item.get("locale")),
        variant_uid=first_text(item.get("variant_id"), item.get("variant_uid")),
    )
