"""A runner only says "look at this row now", so a lost or repeated wake-up does no harm.

Each module has `received(delivery)` for a new delivery, and `wake(ids)` for stored ones that have
become due. Both are called once the response has been sent.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from importlib import import_module
from typing import Protocol

from django.http import HttpRequest

from ...conf import get_config
from ...models import Delivery
from ..leases import in_transaction

#: What is left to do once the response has been sent.
Then = Callable[[], None] | None


class Runner(Protocol):
    def received(self, delivery: Delivery) -> None: ...
    def wake(self, ids: Sequence[int]) -> None: ...


def received(request: HttpRequest, delivery: Delivery) -> Then:
    server = getattr(request, "scope", {}).get("server")
    if server is not None and isinstance(server[1], str) and in_transaction():
        # The async test client closes the response in a thread that cannot see a TestCase's rows.
        get_runner().received(delivery)
        return None
    return lambda: get_runner().received(delivery)


def wake(request: HttpRequest, ids: Sequence[int]) -> Then:
    return partial(get_runner().wake, ids)


def aside(request: HttpRequest, work: Callable[[], None]) -> Then:
    return work


def get_runner() -> Runner:
    return _load(get_config().runner)


@cache
def _load(name: str) -> Runner:
    runner: Runner = import_module(f"{__name__}.{name}")
    return runner
