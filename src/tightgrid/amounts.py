"""How small a result is to be. A recipe has exactly one of these. Importing this does not import torch."""

import re
from dataclasses import dataclass
from decimal import Decimal

from tightgrid.errors import TightgridError
from tightgrid.grids import FLOAT_TYPES


@dataclass(frozen=True)
class Width:
    """`--bits 4`: every layer gets codes of that many bits."""

    bits: int


@dataclass(frozen=True)
class Budget:
    """`--bits 3.5`: the layers get that many bits a weight in all, scales included."""

    bits: float


@dataclass(frozen=True)
class Size:
    """`--size 4GB`: the most that the whole output may take."""

    bytes: int
    weights: int = 0  # of the model, once that is known

    @property
    def bits(self) -> int:
        """About what it leaves for a weight."""
        return max(2, min(8 * self.bytes // self.weights, 8)) if self.weights else 4


@dataclass(frozen=True)
class Type:
    """`--type Q4_K_M`: the size of llama-quantize's file of that name. If `pure`, every layer gets that tensor type."""

    name: str
    pure: bool

    @property
    def bits(self) -> int:
        """The width that its name tells."""
        if self.name in FLOAT_TYPES:
            return FLOAT_TYPES[self.name].bits
        digit = re.search(r"\d", self.name)
        return max(2, min(int(digit[0]), 8)) if digit else 4


Amount = Width | Budget | Size | Type


def byte_count(size: object, option: str) -> int:
    """Read a number of bytes, or a text such as 7.5GB or 900MiB."""
    found = re.fullmatch(r"(\d{1,18}(?:\.\d+)?(?:E\+?\d\d?)?) ?(?:([KMGT])(I?))?B?", str(size).strip().upper())
    unit = (1024 if found[3] else 1000) ** (1 + "KMGT".index(found[2])) if found and found[2] else 1
    if not found or not 1 <= (count := int(Decimal(found[1]) * unit)) < 2**63:
        raise TightgridError(f"--{option.replace('_', '-')} must be a size such as 16GB or 1500MB, not {size!r}.")
    return count
