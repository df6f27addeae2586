"""The one exception that means "the input is at fault", and the wording that goes with it."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class TightgridError(ValueError):
    """A mistake that the user can mend. The message names the cause and the way out."""


def unknown(what: str, value: object, choices: Iterable[str]) -> TightgridError:
    choices = list(choices)
    near = difflib.get_close_matches(str(value), choices, n=1)
    hint = f" Did you mean {near[0]}?" if near else ""
    return TightgridError(f"Unknown {what} {value!r}; choose from {', '.join(choices)}.{hint}")


def first_line(error: BaseException) -> str:
    """A library's message, cut down to fit inside one of ours."""
    lines = str(error).strip().splitlines()
    return lines[0][:300].rstrip(". ") if lines else type(error).__name__


def optional(module: str, purpose: str) -> ModuleType:
    """Import a library that only some features need."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("_", "-")
        raise TightgridError(f"{purpose} needs the {package} package: pip install {package}") from error
