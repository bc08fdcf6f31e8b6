"""Is anything running, and is anything stuck? No answer here costs more in a larger log."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import overload

from django.db.models import Count, Max, QuerySet
from django.utils import timezone

from ..intake.rows import OWN_REQUEST_ID_PREFIX
from ..models import Burst, Call, CallState, Delivery, Job, Origin, Process, Receiver, Status
from ..models.gates import CLOCK_TOLERANCE
from ..processing.host import peers

#: Work that has been due for longer than this is overdue: nothing seems to be running it.
OVERDUE_SECONDS = 60
#: A receiver that has been running for longer than this is taken to hang.
MAX_RUNNING_SECONDS = 15 * 60
#: A resource with more deliveries than this within `LOOP_MINUTES` is taken to loop.
LOOP_DELIVERIES = 50
LOOP_MINUTES = 10

_REJECTION_STREAK_REQUESTS = 3
_MAX_LOOPS = 5


@dataclass(frozen=True)
class Loop:
    """A resource that gets so many deliveries that a receiver probably writes back to it."""

    uid: str
    title: str
    count: int
    latest_id: int


def overdue_jobs(model: type[Job]) -> QuerySet[Job]:
    """Return the jobs that have been due for longer than `OVERDUE_SECONDS`, oldest first."""
    cutoff = timezone.now() - timedelta(seconds=OVERDUE_SECONDS)
    # The order holds the database to the index, however common it believes such rows to be.
    return model.objects.filter(next_attempt_at__lt=cutoff).order_by("next_attempt_at")


def rejection_streak(endpoint: str) -> Delivery | None:
    """Return the newest of an endpoint's latest few POSTs, if all of those were rejected."""
    posts = posts_to(endpoint).only("status", "detail")
    latest = list(posts[:_REJECTION_STREAK_REQUESTS])
    all_rejected = all(row.status == Status.REJECTED for row in latest)
    return latest[0] if latest and all_rejected else None


def live_processes() -> list[Process]:
    return list(peers.live().order_by("kind", "host", "pid"))


def paused_receivers() -> list[Receiver]:
    return list(Receiver.objects.order_by("name"))


def running_calls() -> list[Call]:
    """Return them oldest first, with one call for each batch. A dead process's are left out."""
    calls = hung_calls_on(Delivery, 0).union(hung_calls_on(Burst, 0), all=True)
    by_invocation: dict[tuple[str, int], Call] = {}
    for call in sorted(calls, key=lambda call: call.changed_at):
        by_invocation.setdefault(identify_invocation(call), call)
    return list(by_invocation.values())


def identify_invocation(call: Call) -> tuple[str, int]:
    """Return what is equal for the running calls of one batch."""
    return call.receiver, call.batch or -call.pk


def hung_calls_on(model: type[Job], max_running: float = MAX_RUNNING_SECONDS) -> QuerySet[Call]:
    """Return the hung calls of deliveries, or those of bursts."""
    now = timezone.now()
    began_before = now - timedelta(seconds=max_running)
    running = Call.objects.filter(state=CallState.RUNNING, changed_at__lt=began_before)
    leased = model.objects.filter(status=Status.PROCESSING, next_attempt_at__gt=now)
    return running.filter(**{f"{model._meta.model_name}__in": leased.values("pk")})


def looping_resources() -> list[Loop]:
    """Return the busiest few of the resources that seem to loop."""
    now = timezone.now()
    # With both ends given, SQLite too reads this range and not the index on the resource.
    window = (now - timedelta(minutes=LOOP_MINUTES), now + timedelta(minutes=LOOP_MINUTES))
    # Events without a uid share a resource, though they are not about one thing.
    recent = Delivery.objects.filter(received_at__range=window).exclude(uid="")
    counted = recent.values_list("uid", "resource").annotate(n=Count("*"), latest=Max("pk"))
    busiest = list(counted.filter(n__gt=LOOP_DELIVERIES).order_by("-n")[:_MAX_LOOPS])
    latest = Delivery.objects.filter(pk__in=[pk for *_, pk in busiest])
    titles = dict(latest.values_list("pk", "title"))
    return [Loop(uid, titles.get(pk, ""), count, pk) for uid, _, count, pk in busiest]


def requests_to(endpoint: str) -> QuerySet[Delivery]:
    """Return the endpoint's rows, newest first, without those that this app fetched or made."""
    # A row from a clock that was ahead would stay the newest, and hide what has happened since.
    latest_time = timezone.now() + CLOCK_TOLERANCE
    rows = Delivery.objects.filter(endpoint=endpoint, received_at__lt=latest_time)
    rows = rows.exclude(origin__in=[Origin.BACKFILL, Origin.SYNC, Origin.LOCAL])
    return rows.order_by("-received_at")


def posts_to(endpoint: str) -> QuerySet[Delivery]:
    """Return the endpoint's POSTs, newest first. Contentstack sends no other requests."""
    # That the site accepts its own sample says nothing about Contentstack's credentials.
    posts = requests_to(endpoint).filter(method="POST")
    return posts.exclude(request_id__startswith=OWN_REQUEST_ID_PREFIX, response_status=200)


@overload
def age(time: datetime) -> float: ...
@overload
def age(time: None) -> None: ...
def age(time: datetime | None) -> float | None:
    """Return the seconds since that time."""
    return None if time is None else round((timezone.now() - time).total_seconds(), 3)
