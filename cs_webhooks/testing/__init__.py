"""Helpers for testing your own receivers, with pytest or unittest."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ..samples.payloads import build_payload

__all__ = ["advance", "build_payload", "deliver", "fake_stack"]

# These helpers need the models, so each is imported at its first use. `build_payload` then works
# before Django is set up.
_MODULES_OF_HELPERS = {"advance": ".advancing", "deliver": ".delivering", "fake_stack": ".stack"}

if TYPE_CHECKING:
    from .advancing import advance
    from .delivering import deliver
    from .stack import fake_stack


def __getattr__(name: str) -> Any:
    if name not in _MODULES_OF_HELPERS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES_OF_HELPERS[name], __name__), name)
