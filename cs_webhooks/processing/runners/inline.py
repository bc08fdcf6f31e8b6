"""Running receivers in the request's own thread, where no dispatcher can."""

from collections.abc import Iterator, Sequence
from itertools import islice

from ...models import Burst, Delivery, Job
from ..dispatch.backlog import Backlog
from ..dispatch.here import finish, run_queues, run_requested
from ..dispatch.resources import run_resource
from ..host.context import RunContext
from ..host.threads import allows_threads
from ..queues import polling
from ..run.steps import RunResult
from ..storage import notices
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
    # A host that freezes the process after the answer would cut a slow alert off.
    with notices.waiting_at_most(UNANSWERED_SECONDS if unanswered else notices.SHORT_WAIT_SECONDS):
        _run_with_other_work(delivery, unanswered)


def _run_with_other_work(delivery: Delivery, unanswered: bool) -> None:
    context = RunContext()
    skip: set[int] = set()
    resource = delivery.resource
    results = list(
        run_resource(Delivery, resource, context, skip, already_read=[delivery], limit=1)
    )
    has_run = any(result.job.pk == delivery.pk for result in results)
    if unanswered and has_run:
        context = RunContext(UNANSWERED_SECONDS)
    results += run_resource(Delivery, resource, context, skip)
    if unanswered:
        finish(sweep(RunContext(UNANSWERED_SECONDS), skip, (Burst, Delivery)))
    else:
        results += sweep(context, skip, (Delivery,))
        # A webhook whose call joined a queue has left that call to whoever opens the gate.
        may_have_opened_a_gate = any(result.may_have_woken_others for result in results)
        if may_have_opened_a_gate and allows_threads() and _has_open_queue(context):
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
    """Run these deliveries, or else the open queues, for up to `seconds`.

    The rest is left for later, or goes on in a thread.
    """
    context = RunContext(seconds)
    finish(run_requested(ids, context) if ids else run_queues(context))
    if then_in_a_thread and context.is_over():
        overflow.run_what_is_due()


def _has_open_queue(context: RunContext) -> bool:
    return any(queue.is_open for queue in polling.read_queues(context.read_catalog()))
