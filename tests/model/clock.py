"""A story's time, which owes nothing to the date or to the machine's speed."""

import sys
import time
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from unittest.mock import patch

import time_machine

START = datetime(2026, 1, 5, 9, tzinfo=UTC)


@contextmanager
def stopped_clock():
    """Yield a clock that moves only by its `shift`.

    A worker measures its short waits and its caches with `monotonic`, which `time_machine` leaves
    running. On a busy machine those would end at other points of a story.
    """
    with ExitStack() as stack:
        clock = stack.enter_context(time_machine.travel(START, tick=False))
        for name, module in list(sys.modules.items()):
            if name.startswith("cs_webhooks.processing.") and "monotonic" in vars(module):
                stack.enter_context(patch.object(module, "monotonic", _read_the_stopped_clock))
        yield clock


def _read_the_stopped_clock():
    return time.time() - START.timestamp()
