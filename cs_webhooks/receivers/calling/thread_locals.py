"""Undoes what a call stores in the project's `threading.local` objects.

Python has no list of them, so they are found among the globals of the project's own modules, and
the attributes of the classes there. Those of libraries are left alone: that is where Django and
others keep each thread's connections.
"""

import sys
import sysconfig
import threading
from types import ModuleType
from typing import Any

_LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})

#: This thread's attributes of each `threading.local`, by the id of that object.
SavedLocals = dict[int, dict[str, Any]]


def is_library_file(path: str) -> bool:
    return path.startswith(_LIBRARY_FOLDERS) or "site-packages" in path or "dist-packages" in path


class ProjectThreadLocals:
    def __init__(self) -> None:
        self._found: list[threading.local] = []
        self._module_count = 0

    def save(self) -> SavedLocals:
        return {id(local): vars(local).copy() for local in self._find()}

    def restore(self, saved: SavedLocals) -> None:
        for local in self._find():
            if id(local) in saved:
                vars(local).clear()
                vars(local).update(saved[id(local)])
            # The call imported this one's module. A subclass keeps what its `__init__` has set.
            elif type(local) is threading.local:
                vars(local).clear()

    def _find(self) -> list[threading.local]:
        """Return the objects. They are searched for again only after something was imported."""
        module_count = len(sys.modules)
        if module_count != self._module_count:
            modules = filter(_is_project_module, sys.modules.copy().values())
            values = [value for module in modules for value in _list_values(module)]
            # `isinstance` would evaluate lazy objects.
            self._found = [value for value in values if issubclass(type(value), threading.local)]
            self._module_count = module_count
        return self._found


def _list_values(module: ModuleType) -> list[Any]:
    """Return the module's globals, and the attributes of the classes that it defines."""
    values = list(vars(module).copy().values())
    classes = [value for value in values if issubclass(type(value), type)]
    for each in classes:
        attributes = vars(each).copy()
        if attributes.get("__module__") == module.__name__:
            values.extend(attributes.values())
    return values


def _is_project_module(module: object) -> bool:
    # Reading an attribute of a lazy module, which is a subclass, would load it.
    if type(module) is not ModuleType or module.__name__.startswith("cs_webhooks."):
        return False
    path = vars(module).get("__file__")
    return isinstance(path, str) and not is_library_file(path)


project_thread_locals = ProjectThreadLocals()
