"""The programs that run a result, one module each. docs/extending.md shows how to add one."""

import importlib
import inspect
import pkgutil

from tightgrid.formats.consumers.base import Consumer


def consumers_of(format: str) -> list[type[Consumer]]:
    """Every subclass of `Consumer` in this package that lists the format."""
    found = []
    for entry in pkgutil.iter_modules(__path__, f"{__name__}."):
        for _, kind in inspect.getmembers(importlib.import_module(entry.name), inspect.isclass):
            if kind.__module__ == entry.name and issubclass(kind, Consumer) and format in kind.formats:
                found.append(kind)
    return sorted(found, key=lambda kind: kind.order)
