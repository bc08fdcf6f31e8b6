"""One query that tells which banners the log may need, so that it skips the others' queries."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from django.db.models import Q, QuerySet, Subquery

from ...conf import get_config
from ...models import Burst, Delivery, Gate, Receiver, Status
from ...operations import health


@dataclass(frozen=True)
class BannerCauses:
    log_is_empty: bool
    may_have_paused_receiver: bool
    may_have_failing_receiver: bool
    has_hung_call: bool = False
    has_overdue_job: bool = False
    #: The endpoints whose latest POST was rejected.
    rejecting_endpoints: list[str] = field(default_factory=list)


def find_banner_causes() -> BannerCauses:
    failing_gates = Gate.objects.filter(
        Q(down_since__isnull=False) | Q(failing_since__isnull=False)
    )
    subqueries = {
        # A receiver has a `Receiver` row only while it is paused.
        "paused": _select_first(Receiver.objects.all()),
        "failing": _select_first(failing_gates),
        "hung_on_delivery": _select_first(health.hung_calls_on(Delivery)),
        "hung_on_burst": _select_first(health.hung_calls_on(Burst)),
        "overdue_delivery": _select_first(health.overdue_jobs(Delivery)),
        "overdue_burst": _select_first(health.overdue_jobs(Burst)),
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
            log_is_empty=True, may_have_paused_receiver=True, may_have_failing_receiver=True
        )
    return BannerCauses(
        log_is_empty=False,
        may_have_paused_receiver=bool(found["paused"]),
        may_have_failing_receiver=bool(found["failing"]),
        has_hung_call=bool(found["hung_on_delivery"] or found["hung_on_burst"]),
        has_overdue_job=bool(found["overdue_delivery"] or found["overdue_burst"]),
        rejecting_endpoints=[
            endpoint for endpoint, alias in aliases.items() if found[alias] == Status.REJECTED
        ],
    )


def _select_first(rows: QuerySet[Any], column: str = "pk") -> Subquery:
    # `Exists` would drop the ORDER BY, which is what makes the database use an index.
    return Subquery(rows.values(column)[:1])
