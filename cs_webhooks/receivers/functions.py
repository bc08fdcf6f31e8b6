"""What can be told of a callable from its code.

A callable's annotations are never read. Python 3.14 evaluates them then, which fails for a name
that is imported only for type checkers.
"""

import inspect
from collections.abc import Hashable
from functools import partial
from types import CodeType
from typing import Any


def accepts_keywords(function: Any) -> bool:
    code = _find_code(function)
    if code:
        return bool(code.co_flags & inspect.CO_VARKEYWORDS)
    # What is not written in Python has no annotations.
    parameters = inspect.signature(function, follow_wrapped=False).parameters.values()
    return any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)


def yields(function: Any) -> bool:
    """Whether the callable, or the function under its decorators, is a generator."""
    return _has_flag(function, inspect.CO_GENERATOR | inspect.CO_ASYNC_GENERATOR)


def is_async(function: Any) -> bool:
    """Whether the callable, or the function under its decorators, is an `async def`."""
    return _has_flag(function, inspect.CO_COROUTINE)


def list_required_arguments(function: Any) -> set[str]:
    """Name the parameters that have no default, also of the function under any decorators."""
    given = function.keywords if isinstance(function, partial) else {}
    function = inspect.unwrap(_unwrap_partials(function))
    if not hasattr(function, "__code__"):
        function = type(function).__call__
    code = getattr(function, "__code__", None)
    if not isinstance(code, CodeType):
        return set()
    positional = code.co_varnames[: code.co_argcount - len(function.__defaults__ or ())]
    keyword_only = code.co_varnames[code.co_argcount :][: code.co_kwonlyargcount]
    return {*positional, *keyword_only} - {*(function.__kwdefaults__ or ()), *given}


def is_unrun_body(result: object) -> bool:
    """Whether a call gave back a function's body in place of running it."""
    if inspect.isgenerator(result):
        unstarted = inspect.getgeneratorstate(result) == inspect.GEN_CREATED
        return unstarted and result.gi_code.co_name != "<genexpr>"
    return inspect.isasyncgen(result) and result.ag_code.co_name != "<genexpr>"


def identity(function: object) -> Hashable:
    """Return what is equal for one function, though each access to a method makes a new object."""
    if inspect.ismethod(function):
        return id(function.__self__), id(function.__func__)
    return id(function)


def lasting_name(target: Any) -> str:
    """Return a name that another process would give too, so nothing with an address in it."""
    if isinstance(target, str):
        return target
    if not callable(target):
        return ""
    target = _unwrap_partials(target)
    named = target if hasattr(target, "__qualname__") else type(target)
    return f"{named.__module__}.{named.__qualname__}"


def _has_flag(function: Any, flags: int) -> bool:
    undecorated = inspect.unwrap(_unwrap_partials(function))
    codes = [_find_code(function), _find_code(undecorated)]
    return any(code.co_flags & flags for code in codes if code)


def _unwrap_partials(function: Any) -> Any:
    while isinstance(function, partial):
        function = function.func
    return function


def _find_code(function: Any) -> CodeType | None:
    """Return the code that a call of it runs first, or None if that is not written in Python."""
    function = _unwrap_partials(function)
    constructors = (function.__new__, function.__init__) if inspect.isclass(function) else ()
    for candidate in (function, type(function).__call__, *constructors):
        code = getattr(candidate, "__code__", None)
        if isinstance(code, CodeType):
            return code
    return None
