"""Progress on standard error: one line redrawn on a terminal, a line now and then in a file."""

from time import monotonic

from django.core.management.base import OutputWrapper

_WIDTH_CHARACTERS = 30
_TERMINAL_INTERVAL_SECONDS = 0.1
_FILE_INTERVAL_SECONDS = 5


class ProgressBar:
    def __init__(self, out: OutputWrapper, verbosity: int) -> None:
        self._out = out
        self._is_silent = verbosity < 1
        self._on_terminal = out.isatty()
        self._drawn_at = float("-inf")
        self._line_is_open = False

    def show(self, label: str, done: int, total: int | None) -> None:
        finished = done == total
        interval = _TERMINAL_INTERVAL_SECONDS if self._on_terminal else _FILE_INTERVAL_SECONDS
        is_too_soon = monotonic() - self._drawn_at < interval
        if self._is_silent or (is_too_soon and not finished):
            return
        self._drawn_at = monotonic()
        text = f"{label} {done}"
        if total:
            filled = "#" * (_WIDTH_CHARACTERS * done // total)
            text = f"{label} [{filled.ljust(_WIDTH_CHARACTERS)}] {done}/{total}"
        self._line_is_open = self._on_terminal and not finished
        ending = "" if self._line_is_open else "\n"
        # `str` as the style keeps Django from colouring standard error red.
        self._out.write(f"\r{text}" if self._on_terminal else text, str, ending)

    def close(self) -> None:
        if self._line_is_open:
            self._out.write("", str)
            self._line_is_open = False
