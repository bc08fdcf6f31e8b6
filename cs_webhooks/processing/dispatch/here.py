"""Running chosen work in the caller's own thread, for commands, tasks, requests and tests.

Each function here is lazy: a job runs when its result is asked for.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence

from ...models import Burst, Delivery
from ..host.context import RunContext
from ..host.project_code import load_project_code
from ..queues.polling import Queue
from ..run.steps import RunResult
from .backlog import Backlog
from .resources import run_resource


def run_deliveries(ids: Iterable[int], context: RunContext | None = None) -> Iterator[RunResult]:
    """Run what is ready on the resources of these deliveries, and the batches that this fills."""
    context = context or RunContext()
    skip: set[int] = set()
    has_joined_a_queue = False
    for pk in ids:
        if context.is_over() or not load_project_code():
            return
        unfinished = Delivery.objects.filter(pk=pk, next_attempt_at__isnull=False)
        for resource in unfinished.values_list("resource", flat=True):
            for result in run_resource(Delivery, resource, context, skip):
                has_joined_a_queue |= bool(result.queues)
                yield result
    if has_joined_a_queue:
        yield from run_queues(context, lambda queue: queue.limits.batch_size is not None)


def run_requested(ids: Sequence[int], context: RunContext | None = None) -> Iterator[RunResult]:
    """Run these deliveries, and then the bursts that an operator has asked for with them."""
    context = context or RunContext()
    yield from run_deliveries(ids, context)
    for burst in Burst.objects.filter(next_attempt_at__isnull=False, request__isnull=False):
        yield from run_resource(Burst, burst.resource, context)


def run_queues(
    context: RunContext | None = None, takes_queue: Callable[[Queue], bool] = lambda queue: True
) -> Iterator[RunResult]:
    """Run the open queues, and what each call makes due on its resource, but no other due job."""
    context = context or RunContext()
    for result in Backlog(context, models=(), takes_queue=takes_queue).drain():
        yield result
        job = result.job
        skip = {job.pk} if result.needs_later_run else None
        yield from run_resource(type(job), job.resource, context, skip)


def finish(results: Iterable[RunResult]) -> None:
    """Run the jobs behind one of these iterators, without keeping them in memory."""
    for _ in results:
        pass
