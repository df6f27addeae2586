"""Digests of the code that decides a result: tightgrid's own, and a user's rule or engine."""

import ast
import hashlib
import importlib.util
import inspect
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType

_LIBRARIES = {"site-packages", "dist-packages"}


@cache
def digest_of_tightgrid() -> str:
    """The version number is not enough, since a checkout changes with every pull."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def digest_of_code(name: str) -> str:
    """Of the user's `module:function`, and of the user's other modules that it imports. Empty for a rule of ours.

    A process keeps running what it imported after the file is edited, so the loaded functions count beside the files.
    """
    if ":" not in name:
        return ""
    module = importlib.import_module(name.partition(":")[0])
    sources: dict[str, bytes] = {}
    _gather(module.__name__, getattr(module, "__file__", None), module.__package__, sources)
    loaded = [
        [key, *_instructions(value.__code__)]
        for key, value in sorted(vars(module).items())
        if inspect.isfunction(value) and value.__module__ == module.__name__
    ]
    return hashlib.sha256(repr([sorted(sources.items()), loaded]).encode()).hexdigest()


def _instructions(code: CodeType) -> Iterator[object]:
    yield code.co_code, code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)
        else:
            yield sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant


def _gather(name: str, file: str | None, package: str | None, sources: dict[str, bytes]) -> None:
    if name in sources or not file or not Path(file).is_file():
        return
    sources[name] = Path(file).read_bytes()
    for imported in _imports(sources[name], package):
        top = imported.partition(".")[0]
        with suppress(ImportError, ValueError):  # it may be a function's name, or an optional library's
            if (top == name.partition(".")[0] or _is_users(top)) and (spec := importlib.util.find_spec(imported)):
                _gather(imported, spec.origin, spec.parent, sources)


def _imports(source: bytes, package: str | None) -> Iterator[str]:
    """The names of all that may be modules, wherever in the file they are imported."""
    with suppress(SyntaxError, ValueError, ImportError):  # a compiled extension has no source to read
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield (base := importlib.util.resolve_name("." * node.level + (node.module or ""), package))
                yield from (f"{base}.{alias.name}" for alias in node.names)


def _is_users(top: str) -> bool:
    if top == "tightgrid" or top in sys.stdlib_module_names or not (spec := importlib.util.find_spec(top)):
        return False
    place = Path(spec.origin or next(iter(spec.submodule_search_locations or ()), ""))
    return not (_LIBRARIES & {*place.parts} or place.is_relative_to(sysconfig.get_path("purelib")))
