"""The names of types in `--among` and `--tensor-type`, as people type them. Importing this does not import torch."""

from collections.abc import Iterable, Mapping

from tightgrid.errors import TightgridError, unknown
from tightgrid.grids import ALL_TYPES

INTEGER_TYPES = {f"INT{bits}": bits for bits in range(2, 9)}  # on the recipe's --grid and --group-size
SOURCE_FLOATS = ("BF16", "F16", "F32")  # Each of them leaves a layer as the source has it.
_NAMES = (*ALL_TYPES, *INTEGER_TYPES, *SOURCE_FLOATS)
_SPELLINGS = {"FP16": "F16", "FP32": "F32"} | {f"U{name}": name for name in INTEGER_TYPES}


def _type_name(typed: str, option: str) -> str:
    name = _SPELLINGS.get(name := typed.strip().upper(), name)
    if name not in _NAMES:
        raise unknown(f"type for {option}", name, _NAMES)
    return name


def _texts(given: object) -> list[str]:
    return list(map(str, given)) if isinstance(given, Iterable) and not isinstance(given, str) else [str(given)]


def listed_types(given: object) -> tuple[str, ...]:
    """Read `--among`: names in a list, or with commas or spaces between them. Their order does not matter."""
    words = [word for text in _texts(given) for word in text.replace(",", " ").split()]
    names = {_type_name(word, "--among") for word in words}
    if _texts(given) and names <= {*SOURCE_FLOATS}:
        raise TightgridError("--among needs a type to quantize to, as in NVFP4,FP8,BF16 or Q4_K,Q6_K.")
    return tuple(name for name in _NAMES if name in names)


def type_rules(given: object) -> tuple[str, ...]:
    """Read `--tensor-type`: one PATTERN=TYPE, a list of them, or a dictionary."""
    texts = [f"{pattern}={name}" for pattern, name in given.items()] if isinstance(given, Mapping) else _texts(given)
    rules = []
    for text in texts:
        pattern, _, name = text.rpartition("=")  # a regular expression may hold an equals sign
        if not pattern.strip():
            raise TightgridError(f"--tensor-type must be PATTERN=TYPE, such as 'attn_*=Q6_K', not {text!r}.")
        rules.append(f"{pattern.strip()}={_type_name(name, '--tensor-type')}")
    return tuple(dict.fromkeys(rules))


def type_of_rule(rule: str) -> str:
    return rule.rpartition("=")[2]
