"""Reads the version from the body, for rows stored before 1.2.0 added the column `version`."""

from collections.abc import Iterable

from ...events import InvalidPayload, parse_event
from ...models import Delivery, Status

_MODULES_WITH_VERSIONS = ("entry", "entry_variant", "workflow", "asset")
#: The most bytes of bodies to read at once, smallest body first. Other rows show no version.
_MAX_TOTAL_BYTES = 8 * 1024 * 1024


def fill_in_versions(rows: Iterable[Delivery]) -> None:
    """Set `version`, in memory, on the rows that lack it. If none does, no query is made."""
    lacking = [row for row in rows if _may_have_unstored_version(row)]
    sizes = {row.pk: row.body_size for row in lacking}
    bodies = Delivery.objects.filter(pk__in=_choose_within_budget(sizes)).values_list("pk", "body")
    versions = {pk: _read_version(bytes(body)) for pk, body in bodies}
    for row in lacking:
        row.version = versions.get(row.pk)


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


def _read_version(body: bytes) -> int | None:
    try:
        return parse_event(body).version
    except InvalidPayload:
        return None
