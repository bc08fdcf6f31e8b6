"""What one branch of a fake stack holds, and what it shows to a visitor."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

Json = dict[str, Any]

DEFAULT_CONTENT_TYPE = "blog_post"


class Place(NamedTuple):
    """Where an entry, an asset or a variant is published."""

    uid: str
    #: None in a delete, which reaches every environment.
    environment: str | None
    locale: str
    variant: str | None = None


@dataclass(frozen=True)
class SyncItem:
    """One change, as the Sync API lists it."""

    event_type: str
    time: datetime
    #: None for an asset.
    content_type: str | None
    place: Place
    data: Json


class PublishDetails(dict[str, Any]):
    """An entry's `publish_details`, which equal others that differ only in their `time`.

    Publishing a version again changes nothing but that time, so a copy from before is still right.
    """

    def __eq__(self, other: object) -> bool:
        return isinstance(other, dict) and {**self, "time": None} == {**other, "time": None}

    def __ne__(self, other: object) -> bool:
        return not self == other


@dataclass
class OnlineContent:
    """All that the Delivery API serves of a branch at one moment."""

    #: The entries and assets, each as the publish that put it there.
    publishes: dict[Place, SyncItem] = field(default_factory=dict)
    #: The fields that each variant lays over its entry, and when it was published.
    variants: dict[Place, tuple[Json, str]] = field(default_factory=dict)
    deleted_content_types: set[str] = field(default_factory=set)

    def find(self, place: Place, locales: Sequence[str]) -> SyncItem | None:
        """The publish in the first of `locales` that has one."""
        for locale in locales:
            publish = self.publishes.get(Place(place.uid, place.environment, locale))
            if publish:
                return publish
        return None

    def render(self, publish: SyncItem, variant: str | None) -> Json:
        """The published entry or asset, with the variant laid over it if that is published too."""
        data = deepcopy(publish.data)
        overlay = self.variants.get(publish.place._replace(variant=variant))
        if overlay:
            fields, time = overlay
            data.update(deepcopy(fields))
            data["publish_details"]["variants"] = {variant: {"time": time}}
        return data

    def places(self) -> list[Place]:
        return [*self.publishes, *self.variants]

    def remove(self, place: Place) -> None:
        self.publishes.pop(place, None)
        self.variants.pop(place, None)


@dataclass
class Branch:
    uid: str
    online: OnlineContent = field(default_factory=OnlineContent)
    #: What the CDN serves while it lags.
    cached: OnlineContent | None = None
    history: list[SyncItem] = field(default_factory=list)
    #: The title and fields of each version, by uid, locale and variant.
    versions: dict[tuple[str, str, str | None], list[Json]] = field(default_factory=dict)

    @property
    def served(self) -> OnlineContent:
        return self.cached or self.online

    def versions_of(self, place: Place) -> list[Json]:
        return self.versions.setdefault((place.uid, place.locale, place.variant), [])
