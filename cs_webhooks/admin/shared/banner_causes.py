"""One query that tells which banners the log may need, so that it skips the others' queries."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from django.db.models import QuerySet, Subquery, Value
from django.db.models.functions import Coalesce

from ...conf import get_config
from ...models import Burst, Call, Delivery, Notice, Receiver, Status
from ...operations import health, outages, waits
from ...processing.host import peers
from ...receivers.catalog import Catalog


@dataclass(frozen=True)
class BannerCauses:
    log_is_empty: bool
    may_have_paused_receiver: bool
    #: Whether `diagnose` may find anything.
    may_have_findings: bool
    #: The endpoints whose latest POST was rejected.
    rejecting_endpoints: list[str] = field(default_factory=list)


def find_banner_causes() -> BannerCauses:
    suspects = [_select_first(rows.annotate(one=Value(1)), "one") for rows in _list_suspects()]
    subqueries = {
        # A receiver has a `Receiver` row only while it is paused.
        "paused": _select_first(Receiver.objects.all()),
        # The database stops at the first of these that has a row.
        "suspect": Coalesce(*suspects),
    }
    # An endpoint's name need not be a valid alias in SQL.
    aliases = {name: f"endpoint_{index}" for index, name in enumerate(get_config().endpoints)}
    for endpoint, alias in aliases.items():
        subqueries[alias] = _select_first(health.posts_to(endpoint), "status")

    # The ORM needs a table to select the subqueries from. Which row it takes does not matter.
    found: Mapping[str, object] | None = Delivery.objects.values(**subqueries).first()
    if found is None:
        # Without a row there are no answers, and a receiver can be paused while the log is empty.
        return BannerCauses(
            log_is_empty=True, may_have_paused_receiver=True, may_have_findings=True
        )
    return BannerCauses(
        log_is_empty=False,
        may_have_paused_receiver=bool(found["paused"]),
        may_have_findings=bool(found["suspect"]),
        rejecting_endpoints=[
            endpoint for endpoint, alias in aliases.items() if found[alias] == Status.REJECTED
        ],
    )


def _list_suspects() -> list[QuerySet[Any]]:
    """Return the rows from which a finding can come, with the cheapest to look for first."""
    # Only an unfinished call has a line. The order holds the database to that index.
    unfinished = Call.objects.filter(line__isnull=False).order_by("line")
    return [
        outages.select_troubled_gates(),
        waits.select_gates_with_queue(),
        Notice.objects.all(),
        peers.live().filter(lost_threads__0__isnull=False),
        *(health.overdue_jobs(model) for model in (Delivery, Burst)),
        *(health.hung_calls_on(model) for model in (Delivery, Burst)),
        unfinished.exclude(receiver__in=Catalog().list_local_names()),
    ]


def _select_first(rows: QuerySet[Any], column: str = "pk") -> Subquery:
    # `Exists` would drop the ORDER BY, which is what makes the database use an index.
    return Subquery(rows.values(column)[:1])
