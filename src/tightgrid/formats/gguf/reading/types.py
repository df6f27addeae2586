"""llama.cpp's types of tensors: those of the gguf package, and the newer ones that its releases lack."""

from collections.abc import Callable, Iterable
from enum import IntEnum
from functools import cache, partial
from typing import Any

import gguf
import numpy as np

from tightgrid.threads import in_threads

_WEIGHTS_A_THREAD = 2**19  # with fewer, threads mostly wait for the interpreter


class Newer(IntEnum):
    Q2_0 = 42
    F8_E4M3 = 43


_BLOCKS = {Newer.Q2_0: (64, 18), Newer.F8_E4M3: (1, 1)}  # The weights and the bytes in a block.


def type_numbered(number: int) -> tuple[Any, int, int] | None:
    """The type, the weights in one of its blocks, and the bytes. None if it is unknown."""
    if number in gguf.GGML_QUANT_SIZES:
        return gguf.GGMLQuantizationType(number), *gguf.GGML_QUANT_SIZES[gguf.GGMLQuantizationType(number)]
    return (Newer(number), *_BLOCKS[Newer(number)]) if number in _BLOCKS else None


def type_named(name: str) -> tuple[Any, int, int]:
    """The same, by the type's name."""
    found = type_numbered(Newer[name] if name in Newer.__members__ else gguf.GGMLQuantizationType[name])
    assert found is not None
    return found


def _scaled_levels(levels: tuple[int, ...]) -> Callable[[np.ndarray], np.ndarray]:
    """A decoder for blocks of an fp16 scale and 16 bytes of codes, lowest bits first. A code indexes `levels`."""
    codes = np.arange(256)[:, None] >> np.arange(0, 8, len(levels).bit_length() - 1) & len(levels) - 1
    of_byte = np.array(levels, np.float32)[codes]

    def decode(data: np.ndarray) -> np.ndarray:
        blocks = data.reshape(-1, 18)
        scales = blocks[:, :2].copy().view("<f2").astype(np.float32)
        return (of_byte[blocks[:, 2:]] * scales[:, :, None]).reshape(len(data), -1)

    return decode


def _e4m3(data: np.ndarray) -> np.ndarray:
    import torch

    return torch.from_numpy(data).view(torch.float8_e4m3fn).float().numpy()


_DECODERS = {"Q1_0": _scaled_levels((-1, 1)), "Q2_0": _scaled_levels((-1, 0, 1, 2)), "F8_E4M3": _e4m3}


def dequantize(data: np.ndarray, kind: Any) -> np.ndarray:
    """float32 [rows, columns], from uint8 [rows, bytes]."""
    decode = _DECODERS.get(kind.name) or partial(gguf.dequantize, qtype=kind)
    _, length, size = type_named(kind.name)
    values = np.empty((len(data), data.shape[1] // size * length), np.float32)
    step = max(1, _WEIGHTS_A_THREAD // values.shape[1])

    def fill(start: int) -> None:
        # The rows go as one, since the package takes sixteen at a time, in steps too short for threads to overlap.
        with np.errstate(all="ignore"):  # A scale that is NaN shows later, in the logits.
            values[start : start + step].reshape(1, -1)[:] = decode(data[start : start + step].reshape(1, -1))

    in_threads(fill, range(0, len(data), step))
    return values


def decoder_of(kinds: Iterable[str]) -> str:
    """Whose code `dequantize` runs for these types, for a summary."""
    return "tightgrid's own decoder" if _DECODERS.keys() & kinds else "the gguf package"


@cache
def is_decoded(kind: Any) -> bool:
    if kind.name in _DECODERS:
        return True
    try:
        gguf.dequantize(np.zeros((1, gguf.GGML_QUANT_SIZES[kind][1]), np.uint8), kind)
    except NotImplementedError:
        return False
    return True
