"""Running receivers in the request's own thread, where no dispatcher can."""

from collections.abc import Iterator, Sequence
from itertools import islice

from django.db.models import Exists, OuterRef
from django.utils import timezone

from ...models import Burst, Call, CallState, Delivery, Job
from ..dispatch.backlog import Backlog, finish, run_queued, run_resource
from ..host.context import RunContext
from ..run.steps import RunResult
from .hosts import allows_threads
from .overflow import overflow

# How much other work one webhook picks up. The process serves no request in the meantime.
SWEEP_COUNT = 10
SWEEP_SECONDS = 5
# How long a bulk run holds the request's thread, if it can then move to another thread.
FOREGROUND_SECONDS = 2
# How long work other than a webhook's own may keep the answer waiting.
UNANSWERED_SECONDS = 3
# How long an operator's bulk run may keep the answer waiting.
UNANSWERED_BULK_SECONDS = 6


def received(delivery: Delivery, *, unanswered: bool) -> None:
    """Run a new delivery, what else is ready on its resource, and a few other due jobs.

    If the sender is still `unanswered`, the other work gets little time. It then includes bursts,
    because nothing runs on such a host once the answer has been given.
    """
    context = RunContext()
    skip: set[int] = set()
    resource = delivery.resource
    results = list(
        run_resource(Delivery, resource, context, skip, already_read=[delivery], limit=1)
    )
    has_run = any(result.job.pk == delivery.pk for result in results)
    if unanswered and has_run:
        context = RunContext(UNANSWERED_SECONDS)
    finish(run_resource(Delivery, resource, context, skip))
    if unanswered:
        finish(sweep(RunContext(UNANSWERED_SECONDS), skip, (Burst, Delivery)))
    else:
        finish(sweep(context, skip, (Delivery,)))
        # The webhooks whose calls were parked have left their work to whoever opens the gate.
        if context.may_need_gate_check and allows_threads() and _has_woken_calls():
            overflow.run_what_is_due()


def sweep(context: RunContext, skip: set[int], models: Sequence[type[Job]]) -> Iterator[RunResult]:
    """Run a few due retries and abandoned jobs, so that a project with no dispatcher recovers."""
    time_limit = RunContext(SWEEP_SECONDS)
    held_resources = set()
    for result in islice(Backlog(context, models, skip=skip).drain(), SWEEP_COUNT):
        held_resources.add((type(result.job), result.job.resource))
        if result.needs_later_run and isinstance(result.job, Delivery):
            skip.add(result.job.pk)
        yield result
        if time_limit.is_over():
            break
    # The limits do not apply here: a webhook that found its resource held has left its work to us.
    for model, resource in held_resources:
        yield from run_resource(model, resource, context, skip if model is Delivery else None)


def run_many(ids: Sequence[int], *, seconds: float, then_in_a_thread: bool = False) -> None:
    """Run these deliveries for up to `seconds`. The rest stay due, or go on in a thread."""
    context = RunContext(seconds)
    finish(run_queued(ids, context))
    if then_in_a_thread and context.is_over():
        overflow.run_what_is_due()


def _has_woken_calls() -> bool:
    """Whether a gate has let calls through that have not run yet. Until then they look parked."""
    parked = Call.objects.filter(state__in=(CallState.THROTTLED, CallState.RECEIVER_DOWN))
    due = Delivery.objects.filter(next_attempt_at__lte=timezone.now())
    return due.filter(Exists(parked.filter(delivery=OuterRef("pk")))).exists()
