"""Removing all that the log holds about an entry or asset."""

import re
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from django.db.models import Exists, F, Max, Min, OuterRef, QuerySet
from django.utils.translation import gettext_lazy

from ..common.text import storable
from ..models import (
    UNFINISHED,
    Attempt,
    AuditRecord,
    Burst,
    Call,
    Delivery,
    memberships,
)
from ..models.batches import in_batches, load_small_bodies, with_small_bodies
from ..models.locks import own_transaction, retry_on_db_error
from ..remote.tombstones import remember
from . import control
from .records import Actor, audit

CANNOT_FIND = gettext_lazy(
    "Erasing cannot find copies inside other entries, comments or releases, or in the errors of "
    "their deliveries, nor a rejected request that was cut off before the uid. It does not reach "
    "your receivers' data, server logs, exports, backups or Contentstack's own log."
)

_BATCH = 500
_LONGEST_SCOPE = 500
_UNPACKED_BYTES = 2**24


@dataclass(frozen=True)
class Erased:
    count: int
    #: The ids of other deliveries that have become due.
    freed: list[int]


def find(uids: Collection[str]) -> list[int]:
    return sorted(set().union(*find_each(uids).values()))


def find_each(uids: Collection[str]) -> dict[str, set[int]]:
    """The ids of each one's deliveries, and of rows that have no uid and name it in the body."""
    if not all(uid.strip() for uid in uids):
        raise ValueError("A uid cannot be empty.")
    found = {storable(uid, 255): set[int]() for uid in uids}
    for uid, pk in (*_stored_under(list(found)), *_naming(list(found))):
        # MariaDB compares without regard to case.
        if uid in found:
            found[uid].add(pk)
    return found


def erase(uids: Collection[str], actor: Actor, token: str | None = None) -> Erased:
    """Delete what `find` finds, with its attempts and calls. A used `token` deletes nothing."""
    found = find_each(uids)
    ids = sorted(set().union(*found.values()))

    @own_transaction()
    def work() -> Erased:
        if not _record(found, actor, token):
            return Erased(0, [])
        freed = set[int]()
        for start in range(0, len(ids), _BATCH):
            rows = Delivery.objects.filter(pk__in=ids[start : start + _BATCH])
            # The lock keeps a replay or a duplicate from being added to them meanwhile.
            rows.update(revision=F("revision"))
            bursts = _bursts_of(rows)
            freed.update(control.retire(control.discardable(rows).values_list("pk", flat=True)))
            remember(rows)
            rows.only("pk").delete()
            for first in range(0, len(bursts), _BATCH):
                _clear_bursts(bursts[first : first + _BATCH])
        return Erased(len(ids), sorted(freed.difference(ids)))

    return retry_on_db_error(work)


def _record(found: dict[str, set[int]], actor: Actor, token: str | None) -> bool:
    """In as many records as it takes to name every uid. False if the `token` has been used."""
    groups: list[list[str]] = [[]]
    for uid in found:
        if len(" ".join([*groups[-1], uid])) > _LONGEST_SCOPE:
            groups.append([])
        groups[-1].append(uid)
    for group in groups:
        count = len({pk for uid in group for pk in found[uid]})
        if not audit(AuditRecord.Action.ERASE, actor, count, " ".join(group), token):
            return False
        token = None
    return True


def _stored_under(uids: Sequence[str]) -> Iterator[tuple[str, int]]:
    for start in range(0, len(uids), _BATCH):
        rows = Delivery.objects.filter(uid__in=uids[start : start + _BATCH])
        yield from rows.values_list("uid", "pk")


def _naming(uids: Sequence[str]) -> Iterator[tuple[str, int]]:
    """Rejected requests, and events of an unknown shape, have their uid only in the body."""
    choices = b"|".join(re.escape(uid.encode()) for uid in uids)
    # In a form, or in JSON within JSON, an escape such as %22 or \u0022 may come just before it.
    pattern = re.compile(rb"(?:^|\W|%%\w\w|\\u\w{4})(%b)(?!\w)" % choices)
    for batch in in_batches(with_small_bodies(Delivery.objects.filter(uid="").only("pk")), 100):
        load_small_bodies(batch)
        for row in batch:
            for uid in set(pattern.findall(_plain(bytes(row.body)))):
                yield uid.decode(), row.pk
            del row.body


def _plain(body: bytes) -> bytes:
    """Unpacked if it is gzip, and without the zeros that UTF-16 and UTF-32 put between letters."""
    with suppress(zlib.error):
        body = zlib.decompressobj(16 + zlib.MAX_WBITS).decompress(body, _UNPACKED_BYTES) or body
    return body.replace(b"\0", b"")


def _bursts_of(rows: QuerySet[Delivery]) -> list[int]:
    """Those that hold any of the rows, or that may have held one until it was discarded."""
    found = set(memberships().filter(delivery__in=rows).values_list("burst", flat=True))
    calls = Call.objects.filter(delivery__in=rows, signal="burst_settled").values_list("receiver")
    spans = calls.annotate(arrived=Min("delivery__received_at"), joined=Max("changed_at"))
    for receiver, arrived, joined in spans.order_by():
        discards = AuditRecord.objects.filter(action=AuditRecord.Action.DISCARD)
        if discards.filter(created_at__gte=arrived).exists():
            opened = Burst.objects.filter(receiver=receiver, opened_at__lte=joined)
            found.update(
                opened.filter(attempts__started_at__gte=arrived).values_list("pk", flat=True)
            )
    return sorted(found)


def _clear_bursts(ids: Sequence[int]) -> None:
    """A burst's error may quote any of its members, so its text goes and its outcome stays."""
    bursts = Burst.objects.filter(pk__in=ids)
    members = memberships().filter(burst=OuterRef("pk"))
    bursts.exclude(status__in=UNFINISHED).filter(~Exists(members)).delete()
    Call.objects.filter(burst__in=ids).update(error_message="")
    for rows, column in ((bursts, "progress"), (Attempt.objects.filter(burst__in=ids), "results")):
        for pk, value in rows.select_for_update().values_list("pk", column):
            if (cleared := _without_tracebacks(value)) != value:
                rows.filter(pk=pk).update(**{column: cleared})


def _without_tracebacks(value: Any) -> Any:
    if isinstance(value, list):
        return [_without_tracebacks(each) for each in value]
    if isinstance(value, dict):
        return {k: "" if k == "traceback" else _without_tracebacks(v) for k, v in value.items()}
    return value
