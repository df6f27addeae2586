"""Takes apart the tensors in which llama.cpp's converter has stacked several layers that read the same input."""

import re

from tightgrid.formats.gguf.families.family import Family
from tightgrid.formats.gguf.reading.header import Stored, damaged

_JOINED = re.compile(r"(blk\.\d+\.)(attn_qkv|attn_qkv_gate|ssm_beta_alpha)\.(weight|bias|scale)")


def _rows_of_parts(tensors: dict[str, Stored], block: str, kind: str, rows: int, family: Family) -> dict[str, int]:
    """Each part's number of rows, in order. It is empty for a single layer, such as linear attention's `attn_qkv`."""
    if kind == "ssm_beta_alpha":
        return {"ssm_beta": rows // 2, "ssm_alpha": rows // 2}
    if kind == "attn_qkv_gate" and (output := tensors.get(f"{block}ssm_out.weight")):
        return {"attn_qkv": rows - output.shape[-1], "attn_gate": output.shape[-1]}
    if kind == "attn_qkv" and (output := tensors.get(f"{block}attn_output.weight")):
        queries = output.shape[-1] * (2 if family.gated_queries else 1)
        return {"attn_q": queries, "attn_k": (rows - queries) // 2, "attn_v": (rows - queries) // 2}
    return {}


def _split(name: str, tensor: Stored, parts: dict[str, int]) -> dict[str, Stored]:
    rows, start, found = tensor.shape[0], tensor.start, {}
    if sum(parts.values()) != rows or min(parts.values()) < 1 or tensor.size % rows:
        raise damaged(tensor.path, f"the {rows:,} rows of {name} do not divide into {', '.join(parts)}")
    for part, count in parts.items():
        found[part] = tensor._replace(start=start, size=tensor.size // rows * count, shape=(count, *tensor.shape[1:]))
        start += found[part].size
    return found


def taken_apart(tensors: dict[str, Stored], family: Family) -> dict[str, Stored]:
    """The same tensors, with each joined one replaced by its parts."""
    if family.joined_qkv:
        return tensors
    apart = dict(tensors)
    for match in filter(None, map(_JOINED.fullmatch, tensors)):
        name, (block, kind, suffix) = match[0], match.groups()
        weight = tensors.get(f"{block}{kind}.weight")
        if weight is None or not (parts := _rows_of_parts(tensors, block, kind, weight.shape[0], family)):
            continue
        tensor = apart.pop(name)
        pieces = dict.fromkeys(parts, tensor) if suffix == "scale" else _split(name, tensor, parts)
        for part, piece in pieces.items():
            if apart.setdefault(f"{block}{part}.{suffix}", piece) is not piece:
                raise damaged(tensor.path, f"it has {block}{part}.{suffix} both by itself and in {name}")
    return apart
