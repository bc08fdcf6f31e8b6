"""A runner only says "look at this row now", so a lost or repeated wake-up does no harm.

Each module has `received(delivery)` for a new delivery, and `wake(ids)` for stored ones that have
become due. Both are called once the response has been sent.
"""

from collections.abc import Sequence
from functools import cache
from importlib import import_module
from typing import Protocol

from ...conf import get_config
from ...models import Delivery


class Runner(Protocol):
    def received(self, delivery: Delivery) -> None: ...
    def wake(self, ids: Sequence[int]) -> None: ...


def get_runner() -> Runner:
    return _load(get_config().runner)


@cache
def _load(name: str) -> Runner:
    runner: Runner = import_module(f"{__name__}.{name}")
    return runner
