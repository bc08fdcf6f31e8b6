"""A release's name. Its own delivery has it as a title, and each item's has it in the body."""

from django.db.models import Max

from ...events.lookup import dig, first_text
from ...models import Delivery
from .bodies import load_bodies, read_event

#: A search by name reads one item's body for each of this many of the latest releases.
_MAX_RELEASES_SEARCHED = 200


def find_release_name(uid: str) -> str:
    """Return the release's name, or "" if the log does not have it."""
    own = Delivery.objects.filter(uid=uid, module="release").exclude(title="")
    title = own.order_by("-received_at").values_list("title", flat=True).first()
    if title:
        return title
    # Ordering by release_uid makes the database use its index.
    items = list(Delivery.objects.filter(release_uid=uid).order_by("release_uid").only("body")[:1])
    return read_release_name(items[0]) if items else ""


def read_release_name(item: Delivery) -> str:
    """Return the name that an item's body gives its release, or ""."""
    event = read_event(item)
    name = first_text(dig(event.payload, "source", "title")) if event else None
    return name or ""


def load_release_names() -> dict[str, str]:
    """Return the names of the releases whose items came last, by uid."""
    releases = Delivery.objects.filter(release_uid__gt="").values("release_uid")
    latest = releases.annotate(newest=Max("pk")).order_by("-newest")[:_MAX_RELEASES_SEARCHED]
    ids = [each["newest"] for each in latest]
    items = list(Delivery.objects.filter(pk__in=ids).only("release_uid", "body_size"))
    load_bodies(items)
    return {item.release_uid: read_release_name(item) for item in items}
