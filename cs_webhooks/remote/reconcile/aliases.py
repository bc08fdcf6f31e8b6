"""Whether `--all` can trust an equal version number, when BRANCH may be an alias.

Each branch counts its own versions, and no request tells which branch an alias names. So after a
move, the log's version 2 and the listing's version 2 may be different texts.
"""

from enum import Enum, auto

from ..states import State
from ..timing import WEBHOOK_DELAY_SECONDS
from .sync_changes import Change


class Alias(Enum):
    #: BRANCH is a branch, or this reconcile is not `--all`.
    NONE = auto()
    #: BRANCH may be an alias, and nothing shows that it has moved.
    POSSIBLE = auto()
    #: The operator says that the alias has moved, or the webhooks or the listing suggest it.
    MOVED = auto()


def may_be_other_content(state: State, publish: Change, alias: Alias) -> bool:
    """Whether the log's `state` may be of another branch than a publish of the same version."""
    if alias is Alias.NONE:
        return False
    if state.mark.identifies_content:
        return state.mark.has_other_content_than(publish.mark)
    if state.mark.has_other_title_than(publish.mark):
        return True
    # A concise webhook has nothing else but its time to show which publish it was about.
    arrived_soon_after = 0 <= state.time - publish.time <= WEBHOOK_DELAY_SECONDS
    return alias is Alias.MOVED or not arrived_soon_after
