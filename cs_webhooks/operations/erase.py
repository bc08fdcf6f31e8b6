"""Removing all that the log holds about an entry or asset."""

import re
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

from django.db.models import Exists, F, Max, Min, OuterRef, Q, QuerySet
from django.utils.translation import gettext_lazy

from ..common.text import storable
from ..models import UNFINISHED, AuditRecord, Burst, Call, Delivery, memberships
from ..models.batches import in_batches, load_small_bodies, split, with_small_bodies
from ..models.transactions import own_transaction, retry_on_db_error
from ..processing.storage.erasure import clear_burst_errors
from ..remote.tombstones import remember
from . import discarding
from .erased_searches import find_scopes_to_rewrite
from .records import LONGEST_SCOPE_CHARACTERS, Actor, audit

CANNOT_FIND = gettext_lazy(
    "Erasing cannot find copies inside other entries, comments or releases, or in the errors of "
    "their deliveries, nor a rejected request that was cut off before the uid. It does not reach "
    "your receivers' data, server logs, exports, backups or Contentstack's own log."
)

_BATCH_SIZE = 500
_BATCH_SIZE_WITH_BODIES = 100
_MOST_UNPACKED_BYTES = 2**24
#: The modules whose events are about one entry or asset, and have its uid.
_CONTENT_MODULES = {"entry", "entry_variant", "workflow", "asset"}
# In a form, or in JSON within JSON, punctuation may be an escape such as %22 or \u0022.
_PUNCTUATION = rb"(?:%\w\w|\\u\w{4}|\W)"
_MODULE = re.compile(rb"module%b++(\w+)" % _PUNCTUATION)


@dataclass(frozen=True)
class Erased:
    count: int
    #: The ids of other deliveries that have become due.
    freed: list[int]


def find(uids: Collection[str]) -> list[int]:
    """The ids of all the deliveries that erasing these uids would delete."""
    return sorted(set().union(*find_each(uids).values()))


def find_each(uids: Collection[str]) -> dict[str, set[int]]:
    """For each uid, the ids of its deliveries, and of rows without a uid whose body names it."""
    if not all(uid.strip() for uid in uids):
        raise ValueError("A uid cannot be empty.")
    ids_by_uid = {storable(uid, 255): set[int]() for uid in uids}
    wanted = list(ids_by_uid)
    for uid, pk in (*_search_uid_column(wanted), *_search_bodies(wanted)):
        # MariaDB compares without regard to case.
        if uid in ids_by_uid:
            ids_by_uid[uid].add(pk)
    return ids_by_uid


def erase(uids: Collection[str], actor: Actor, token: str | None = None) -> Erased:
    """Delete what `find` finds, with its attempts and calls. A used `token` deletes nothing."""
    ids_by_uid = find_each(uids)
    ids = sorted(set().union(*ids_by_uid.values()))
    new_scopes = find_scopes_to_rewrite(ids_by_uid)

    @own_transaction()
    def record_and_delete() -> Erased:
        if not _record_erasure(ids_by_uid, actor, token):
            return Erased(0, [])
        for pk, scope in new_scopes.items():
            AuditRecord.objects.filter(pk=pk).update(scope=scope)
        freed: set[int] = set()
        for batch in split(ids, _BATCH_SIZE):
            freed.update(_delete_deliveries(batch))
        return Erased(len(ids), sorted(freed.difference(ids)))

    return retry_on_db_error(record_and_delete)


def _delete_deliveries(ids: Sequence[int]) -> list[int]:
    """Return the ids of the deliveries that were waiting behind these, and are now due."""
    rows = Delivery.objects.filter(pk__in=ids)
    # This UPDATE locks the rows, so that no replay or duplicate is added to them meanwhile.
    rows.update(revision=F("revision"))
    burst_ids = _find_bursts(rows)
    freed = discarding.retire(discarding.discardable(rows).values_list("pk", flat=True))
    remember(rows)
    rows.only("pk").delete()
    for batch in split(burst_ids, _BATCH_SIZE):
        _delete_empty_bursts(batch)
        clear_burst_errors(batch)
    return freed


def _record_erasure(ids_by_uid: dict[str, set[int]], actor: Actor, token: str | None) -> bool:
    """Write as many audit records as it takes to name every uid. False if `token` has been used."""
    groups: list[list[str]] = [[]]
    for uid in ids_by_uid:
        if len(" ".join([*groups[-1], uid])) > LONGEST_SCOPE_CHARACTERS:
            groups.append([])
        groups[-1].append(uid)
    for group in groups:
        count = len({pk for uid in group for pk in ids_by_uid[uid]})
        if not audit(AuditRecord.Action.ERASE, actor, count, " ".join(group), token):
            return False
        # A token is unique, so only the first record has it.
        token = None
    return True


def _search_uid_column(uids: Sequence[str]) -> Iterator[tuple[str, int]]:
    for batch in split(uids, _BATCH_SIZE):
        yield from Delivery.objects.filter(uid__in=batch).values_list("uid", "pk")


def _search_bodies(uids: Sequence[str]) -> Iterator[tuple[str, int]]:
    """Rejected requests, and events of an unknown shape, have their uid only in the body."""
    choices = b"|".join(re.escape(uid.encode()) for uid in uids)
    pattern = re.compile(rb"(?:^|%b)(%b)(?!\w)" % (_PUNCTUATION, choices))
    is_content = cache(_is_entry_or_asset)
    without_uid = with_small_bodies(Delivery.objects.filter(uid="").only("pk"))
    for batch in in_batches(without_uid, _BATCH_SIZE_WITH_BODIES):
        load_small_bodies(batch)
        for row in batch:
            body = _make_searchable(bytes(row.body))
            for uid in map(bytes.decode, set(pattern.findall(body))):
                # An entry's request names its content type and its release, and is not about them.
                if is_content(uid) or _read_module(body) not in _CONTENT_MODULES:
                    yield uid, row.pk
            # The batch would otherwise hold all its large bodies at once.
            del row.body


def _is_entry_or_asset(uid: str) -> bool:
    """A uid that the log does not know is taken for an entry's."""
    modules = set(Delivery.objects.filter(uid=uid).values_list("module", flat=True).distinct())
    if modules:
        return not modules.isdisjoint(_CONTENT_MODULES)
    return not Delivery.objects.filter(Q(content_type=uid) | Q(release_uid=uid)).exists()


def _read_module(body: bytes) -> str:
    """The body may have been cut off, so it cannot be parsed."""
    found = _MODULE.search(body)
    return found[1].decode() if found else ""


def _make_searchable(body: bytes) -> bytes:
    """Unpack a gzipped body, and drop the zeros that UTF-16 and UTF-32 put between letters."""
    with suppress(zlib.error):
        gunzip = zlib.decompressobj(16 + zlib.MAX_WBITS)
        body = gunzip.decompress(body, _MOST_UNPACKED_BYTES) or body
    return body.replace(b"\0", b"")


def _find_bursts(rows: QuerySet[Delivery]) -> list[int]:
    """The ids of the bursts that hold any of the rows, or may have until one was discarded."""
    found = set(memberships().filter(delivery__in=rows).values_list("burst", flat=True))
    # Discarding takes a delivery out of its burst, so such a burst can only be found by its times.
    discards = AuditRecord.objects.filter(action=AuditRecord.Action.DISCARD)
    calls = Call.objects.filter(delivery__in=rows, signal="burst_settled").values_list("receiver")
    spans = calls.annotate(arrived=Min("delivery__received_at"), joined=Max("changed_at"))
    for receiver, first_arrived, last_joined in spans.order_by():
        if discards.filter(created_at__gte=first_arrived).exists():
            opened = Burst.objects.filter(receiver=receiver, opened_at__lte=last_joined)
            run_since = opened.filter(attempts__started_at__gte=first_arrived)
            found.update(run_since.values_list("pk", flat=True))
    return sorted(found)


def _delete_empty_bursts(ids: Sequence[int]) -> None:
    has_members = Exists(memberships().filter(burst=OuterRef("pk")))
    Burst.objects.filter(~has_members, pk__in=ids).exclude(status__in=UNFINISHED).delete()
