"""This process's threads that are still inside a call whose result nobody waits for."""

import os
from typing import Literal, TypedDict

#: A process makes no more calls of a receiver that has this many abandoned ones.
MAX_ABANDONED_CALLS = 8


class LostThread(TypedDict):
    """An item of `Process.lost_threads`."""

    receiver: str
    #: The call was abandoned when its time ran out, or its job was discarded or taken over.
    cause: Literal["timeout", "discard"]


#: Changed only by `append` and `remove`, each of which is atomic.
lost_threads: list[LostThread] = []


def has_too_many_abandoned_calls(receiver: str) -> bool:
    abandoned = LostThread(receiver=receiver, cause="timeout")
    return lost_threads.count(abandoned) >= MAX_ABANDONED_CALLS


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lost_threads.clear)
