"""A receiver's stored error, made fit to show.

An error is masked when it is stored. It is masked again here, because a release before 1.3.0 may
have stored it, or its secret may have been added to the settings since.
"""

import re

from ..conf import get_config

# Python puts one of these sentences between an exception and the one that it led to.
_CHAIN_LINK = re.compile(
    r"\n\n(?:The above exception was the direct cause|During handling of the above).*:\n\n"
)
# Frames are indented. The lines of an exception group are behind a bar.
_UNINDENTED_LINE = re.compile(r"^(?:  \| )?(?!Traceback \(most recent)(\S.*)", re.MULTILINE)
# The middle of a long traceback is left out, and the line after the mark has lost its start.
_CUT = re.compile(r"\n\[\.\.\.\]\n.*")


def mask_error(text: str) -> str:
    return get_config().secrets.mask_within(text)


def find_heading(traceback: str) -> str:
    """Return the type of the last exception in a traceback, and the first line of its message."""
    last_exception = _CHAIN_LINK.split(_CUT.sub("", traceback))[-1]
    line = _UNINDENTED_LINE.search(last_exception)
    return mask_error(line[1] if line else traceback.strip().rpartition("\n")[2])
