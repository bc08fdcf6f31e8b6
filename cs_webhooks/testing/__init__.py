"""For the tests of your own receivers, with pytest or unittest."""

from typing import TYPE_CHECKING, Any

from ..samples.payloads import build_payload

if TYPE_CHECKING:
    from .delivering import deliver
    from .stack import fake_stack

__all__ = ["build_payload", "deliver", "fake_stack"]


def __getattr__(name: str) -> Any:
    # These need the models. Building payloads should work before Django is set up.
    if name == "deliver":
        from .delivering import deliver

        return deliver
    if name == "fake_stack":
        from .stack import fake_stack

        return fake_stack
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
