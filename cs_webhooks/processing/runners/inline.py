"""Running receivers in the request's own thread, where no dispatcher can."""

from collections.abc import Iterator, Sequence
from itertools import islice
from math import inf

from ...models import Burst, Delivery, Job
from ..context import RunContext
from ..databases import DatabaseTarget
from ..dispatcher import Dispatcher
from ..queue import Backlog, run_queued, run_resource
from ..run_job import RunResult, run_job

# How much other work one webhook picks up. The process serves no request in the meantime.
SWEEP_COUNT = 10
SWEEP_SECONDS = 5
# How long a bulk run holds the request's thread, if it has another to go to.
FOREGROUND_SECONDS = 2
# How long work other than a request's own may keep its answer waiting.
UNANSWERED_SECONDS = 3


def received(delivery: Delivery, *, unanswered: bool) -> None:
    """Run a new delivery and a little else. If the sender is `unanswered`, nothing comes later."""
    context, skip = RunContext(), set()
    turn = run_job(delivery, context)
    if turn and turn.stalled:
        skip.add(turn.job.pk)
    if unanswered and turn and turn.job is delivery:
        context = RunContext(UNANSWERED_SECONDS)
    list(run_resource(Delivery, delivery.resource, context, skip))
    if unanswered:
        list(sweep(RunContext(UNANSWERED_SECONDS), skip, (Burst, Delivery)))
    else:
        list(sweep(context, skip, (Delivery,)))


def sweep(context: RunContext, skip: set[int], models: Sequence[type[Job]]) -> Iterator[RunResult]:
    """A few due retries and abandoned rows, so that a project with no dispatcher recovers."""
    entered, budget = set(), RunContext(SWEEP_SECONDS)
    for turn in islice(Backlog(context, models, skip=skip).drain(), SWEEP_COUNT):
        entered.add((type(turn.job), turn.job.resource))
        if turn.stalled and isinstance(turn.job, Delivery):
            skip.add(turn.job.pk)
        yield turn
        if budget.is_over():
            break
    # Past the bounds too: a webhook that found its resource held has left its work to the holder.
    for model, resource in entered:
        yield from run_resource(model, resource, context, skip if model is Delivery else None)


def run_many(ids: Sequence[int], *, seconds: float, then_in_a_thread: bool) -> None:
    context = RunContext(seconds)
    for _ in run_queued(ids, context):
        pass
    if then_in_a_thread and context.is_over():
        Dispatcher("web", 1, inf, once=True).start(DatabaseTarget.current())
