"""What llama.cpp can rotate at run time, and reading the keys that ask for it. This needs no torch.

A rotated tensor holds W·D·H, and llama.cpp gives it the input H·D·x. D is a diagonal of signs, the same for all tensors
of one width, and H has normalized Sylvester matrices of one size along its diagonal.
"""

import re
import reprlib

import numpy as np

from tightgrid.formats.gguf.reading.header import Header, Stored, Strings, damaged

PREFIX = "prism.hadamard."
ARCHITECTURES = ("llama", "qwen3", "qwen3moe", "qwen35", "qwen35moe", "qwen3next")
WITH_TILED_HEADS = ("qwen35", "qwen35moe")  # `gdn_v_grouped` keeps their rotated `ssm_out` in transformers' order.
FIXED_KEYS = {"transform": "normalized-sylvester-walsh-hadamard", "axis": "input-last-dimension"}
TABLE, HEAD = "token_embd.weight", "output.weight"
_MULTIPLIED = re.compile(
    r"(output|blk\.\d+\.(attn_(q|k|v|qkv|gate|output)|ffn_(gate|up|down)(_exps|_shexp)?|ffn_gate_up_exps|ssm_out))"
    r"\.weight"
)


def can_be_rotated(tensor: str) -> bool:
    return tensor == TABLE or bool(_MULTIPLIED.fullmatch(tensor))


def unknown_rotation(header: Header, architecture: str) -> str | None:
    """Why we cannot follow the file's rotation, if it has one and we cannot."""
    if not any(key.startswith(PREFIX) for key in header.keys):
        return None
    if architecture not in ARCHITECTURES:
        return f"it asks for a run-time rotation, which llama.cpp does not have for {architecture}"
    known = {"version": (1, 2), "sign_mode": ("explicit", "identity")} | {k: (v,) for k, v in FIXED_KEYS.items()}
    for key, values in known.items():
        if (value := header.get(PREFIX + key, type(values[0]))) not in values:
            return f"its {PREFIX}{key} is {reprlib.repr(value)}"
    if architecture not in WITH_TILED_HEADS and header.get(f"{PREFIX}gdn_v_grouped", bool, False):
        return f"it sets {PREFIX}gdn_v_grouped, which is not for {architecture}"
    return None


def _rotated_names(header: Header) -> list[str]:
    names = list(header.get(f"{PREFIX}weight_names", Strings))
    tables = list(header.get(f"{PREFIX}inverse_weight_names", Strings, []))
    if wrong := [name for name in names if not _MULTIPLIED.fullmatch(name)] + [t for t in tables if t != TABLE]:
        raise damaged(header.path, f"it lists {reprlib.repr(wrong[0])} as rotated, where llama.cpp does not take it")
    if absent := [name for name in names + tables if name not in header.tensors]:
        raise damaged(header.path, f"it lists {reprlib.repr(absent[0])} as rotated, and lacks that tensor")
    is_tied = bool(tables) and HEAD not in header.tensors
    if (header.get(f"{PREFIX}tied_output", bool, False), header.get(f"{PREFIX}version", int)) != (is_tied, 1 + is_tied):
        raise damaged(header.path, f"its {PREFIX}tied_output and version do not fit its table and its head")
    return names + tables


def _signs_by_width(header: Header, widths: set[int]) -> dict[int, np.ndarray]:
    if header.get(f"{PREFIX}sign_mode", str) == "identity":
        return {width: np.ones(width, np.int8) for width in widths}
    listed, values = (np.asarray(header.get(f"{PREFIX}sign_{key}", memoryview)) for key in ("widths", "values"))
    are_widths = listed.dtype.kind in "iu" and (listed > 0).all() and len(np.unique(listed)) == len(listed)
    if not are_widths or listed.sum() != len(values) or (abs(values) != 1).any():
        raise damaged(header.path, f"its {PREFIX}sign_values are not one vector of ±1 for each of its sign_widths")
    vectors = dict(zip(listed.tolist(), np.split(values.astype(np.int8), listed.cumsum()), strict=False))
    if lacking := widths - vectors.keys():
        raise damaged(header.path, f"its rotation has no signs for the width {min(lacking):,}")
    return vectors


def with_signs(header: Header) -> dict[str, Stored]:
    """The file's tensors, of which the rotated ones have their signs."""
    if f"{PREFIX}version" not in header.keys:
        return header.tensors
    widths = {name: header.tensors[name].shape[-1] for name in _rotated_names(header)}
    block = header.get(f"{PREFIX}block_size", int)
    if block < 1 or block.bit_count() != 1 or any(width % block for width in widths.values()):
        raise damaged(header.path, f"its {PREFIX}block_size of {block:,} is no power of two that divides its rows")
    signs = _signs_by_width(header, {*widths.values()})
    return header.tensors | {
        name: header.tensors[name]._replace(signs=signs[width] if width == block else signs[width].reshape(-1, block))
        for name, width in widths.items()
    }
