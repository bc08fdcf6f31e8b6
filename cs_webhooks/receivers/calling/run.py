"""The two ways into the project's code: a receiver, and a receiver's `when`."""

import inspect
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

from ...events import Event
from .awaiting import wait_for_result
from .event_loop import CouldNotStart, async_to_sync_on, event_loops
from .isolation import run_isolated

# How Python's own errors end when it refuses to start a thread, or to give one work.
_SHUTDOWN_MESSAGE = "interpreter shutdown"


def run_to_completion(function: Callable[[], Any]) -> Any:
    """Call a sync or async function, and return its result."""
    # A sync receiver that uses `async_to_sync` may share a client with the async ones.
    loop = event_loops.get_running_loop()
    try:
        with async_to_sync_on(loop) if loop else nullcontext():
            result = function()
            return wait_for_result(result) if inspect.isawaitable(result) else result
    except RuntimeError as error:
        if str(error).endswith(_SHUTDOWN_MESSAGE):
            raise CouldNotStart(str(error)) from error
        raise


def ask_when(when: Callable[[Event], object], event: Event) -> bool:
    return run_isolated(lambda: bool(when(event)))
