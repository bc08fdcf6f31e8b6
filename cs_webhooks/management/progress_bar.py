"""Progress on standard error: one line redrawn on a terminal, a line now and then in a file."""

from time import monotonic

from django.core.management.base import OutputWrapper

_WIDTH = 30


class ProgressBar:
    def __init__(self, out: OutputWrapper, verbosity: int) -> None:
        self._out, self._silent = out, verbosity < 1
        self._on_terminal = out.isatty()
        self._drawn_at = float("-inf")
        self._line_is_open = False

    def show(self, label: str, done: int, total: int | None) -> None:
        finished = done == total
        interval = 0.1 if self._on_terminal else 5
        if self._silent or (monotonic() - self._drawn_at < interval and not finished):
            return
        self._drawn_at = monotonic()
        text = f"{label} {done}"
        if total:
            text = f"{label} [{'#' * (_WIDTH * done // total):<{_WIDTH}}] {done}/{total}"
        self._line_is_open = self._on_terminal and not finished
        ending = "" if self._line_is_open else "\n"
        self._out.write(f"\r{text}" if self._on_terminal else text, str, ending)

    def close(self) -> None:
        if self._line_is_open:
            self._out.write("", str)
            self._line_is_open = False
