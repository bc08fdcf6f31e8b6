"""Reading the bodies of several deliveries with one query, for what no column has."""

from collections.abc import Iterable

from ...events import Event, InvalidPayload
from ...models import Delivery, Status

_MODULES_WITH_VERSIONS = ("entry", "entry_variant", "workflow", "asset")
#: The most bytes to read at once, smallest body first. The other rows are left without a body.
_MAX_TOTAL_BYTES = 8 * 1024 * 1024


def load_bodies(rows: Iterable[Delivery]) -> None:
    """Give the rows that were read without their bodies those bodies, for `read_event`."""
    lacking = [row for row in rows if "body" in row.get_deferred_fields()]
    sizes = {row.pk: row.body_size for row in lacking}
    chosen = Delivery.objects.filter(pk__in=_choose_within_budget(sizes))
    bodies = dict(chosen.values_list("pk", "body"))
    for row in lacking:
        if row.pk in bodies:
            row.body = bodies[row.pk]


def read_event(row: Delivery) -> Event | None:
    """Return the row's event without a query. None if its body is not loaded, or unreadable."""
    if "body" in row.get_deferred_fields():
        return None
    try:
        return row.event
    except InvalidPayload:
        return None


def fill_in_versions(rows: Iterable[Delivery]) -> None:
    """Set `version`, in memory, on rows that were stored before 1.2.0 added that column."""
    lacking = [row for row in rows if _may_have_unstored_version(row)]
    load_bodies(lacking)
    for row in lacking:
        event = read_event(row)
        row.version = event.version if event else None


def _may_have_unstored_version(row: Delivery) -> bool:
    # A rejected body may be forged, so nothing in it is shown as a fact.
    is_trusted = row.status != Status.REJECTED
    return row.version is None and row.module in _MODULES_WITH_VERSIONS and is_trusted


def _choose_within_budget(sizes_by_id: dict[int, int]) -> list[int]:
    chosen = []
    total_bytes = 0
    for pk, size in sorted(sizes_by_id.items(), key=lambda item: item[1]):
        total_bytes += size
        if total_bytes > _MAX_TOTAL_BYTES:
            break
        chosen.append(pk)
    return chosen
