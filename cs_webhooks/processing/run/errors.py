"""Describing a receiver's error in text that can be stored: its type, place and traceback."""

import traceback
from contextlib import suppress
from pathlib import PurePath
from types import TracebackType

from ...common.text import storable
from ...conf import get_config
from ...exceptions import DoNotRetry, RetryAfter
from ...receivers.calling.thread_locals import is_library_file
from ..rules.transitions import ErrorSummary, Outcome, TryResult
from .time_limit import TimedOut

_MAX_TRACEBACK_CHARACTERS = 20_000
# The packages whose frames lie between a run and its receiver. A stored traceback leaves them out.
_OURS = ("cs_webhooks.processing", "cs_webhooks.receivers", "asgiref", "concurrent.futures")
_MISSING_ADVICE = (
    "This receiver is no longer connected, or its filters no longer match. If it was renamed, "
    "give the new receiver this name in previous_names. Otherwise connect it again and retry, or "
    "discard this call."
)
MISSING = TryResult(
    Outcome.MISSING,
    traceback=_MISSING_ADVICE,
    error=ErrorSummary("No longer connected", "", _MISSING_ADVICE),
)


def failure(error: BaseException, duration: float | None) -> TryResult:
    """Describe a try that ended in this error, in text that any database can store."""
    frames = _skip_our_frames(
        error.stuck_at if isinstance(error, TimedOut) else error.__traceback__
    )
    message = ""
    with suppress(Exception):
        message = get_config().secrets.mask_within(str(error))
    error_type = storable(type(error).__name__, 200)
    location = storable(_locate_error(frames), 200)
    return TryResult(
        Outcome.FAILED,
        duration,
        _format_traceback(error, frames),
        ErrorSummary(error_type, location, storable(message, 500)),
        wait=error.seconds if isinstance(error, RetryAfter) else None,
        final=isinstance(error, DoNotRetry),
    )


def _skip_our_frames(frames: TracebackType | None) -> TracebackType | None:
    while frames and frames.tb_next:
        package = frames.tb_frame.f_globals.get("__package__") or ""
        if not package.startswith(_OURS):
            break
        frames = frames.tb_next
    return frames


def _format_traceback(error: BaseException, frames: TracebackType | None) -> str:
    text = "".join(traceback.format_exception(type(error), error, frames))
    text = get_config().secrets.mask_within(text)
    if len(text) > _MAX_TRACEBACK_CHARACTERS:
        half = _MAX_TRACEBACK_CHARACTERS // 2 - 5
        text = f"{text[:half]}\n[...]\n{text[-half:]}"
    return storable(text, _MAX_TRACEBACK_CHARACTERS)


def _locate_error(frames: TracebackType | None) -> str:
    """Name the deepest line of the project's code. A library's is the same for many faults."""
    stack = [(frame.f_code, number) for frame, number in traceback.walk_tb(frames)]
    if not stack:
        return ""
    project_stack = [
        (code, number) for code, number in stack if not is_library_file(code.co_filename)
    ]
    code, number = (project_stack or stack)[-1]
    short_path = "/".join(PurePath(code.co_filename).parts[-2:])
    return f"{short_path}:{number} in {code.co_name}"
