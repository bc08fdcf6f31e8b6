"""The one way to start a background thread."""

import threading
from collections.abc import Callable
from contextvars import Context


def start_thread(name: str, function: Callable[..., object], *args: object) -> threading.Thread:
    """Run the function in a new daemon thread, with no context variable set.

    Raises `RuntimeError` if the process can start no more threads.
    """
    thread = threading.Thread(target=function, args=args, name=name, daemon=True)
    # In free-threaded Python a thread gets a copy of its starter's context. The starter is often
    # a request, whose user, tenant and URLconf would then apply to all of the thread's work.
    Context().run(thread.start)
    return thread
