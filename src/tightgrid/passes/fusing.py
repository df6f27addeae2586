"""`--rotate fused`: the float model with one rotation folded into its weights (QuaRot, Ashkboos et al. 2024).

An RMS norm without its gain commutes with any orthogonal map. So the gains move into the layers that read the residual
stream, the stream is rotated once, at the embedding table, and each layer that reads or writes it is rotated to match.
Values are rotated too, within each head. Nothing is left to do at run time.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.formats.files import copy_companions, write_json
from tightgrid.formats.folders.names import Names
from tightgrid.formats.safetensors_files import write_shards
from tightgrid.model import draft_head as parts
from tightgrid.model.draft_head import draft_head, draft_tensors
from tightgrid.model.float_model import FloatModel
from tightgrid.model.pages import release_pages
from tightgrid.model.source import Source
from tightgrid.model.source.deferred import computed
from tightgrid.passes.fusing_drafts import draft_scales
from tightgrid.progress import size_text, track
from tightgrid.solver.rotation import Rotation, random_signs

_PLAIN = ("llama", "mistral", "qwen2", "qwen3", "granite", "ministral", "ministral3", "phi3", "smollm3")
# Their norms' gains are 1 + w. A gate multiplies each of attention's outputs, so values cannot be rotated.
_GATED = ("qwen3_next", "qwen3_5_text", "qwen3_5_moe_text")
FAMILIES = (*_PLAIN, "glm4_moe", "granitemoe", "mixtral", "qwen2_moe", "qwen3_moe", *_GATED)
_WRAPPERS = ("mistral3", "qwen3_5", "qwen3_5_moe")
_NORMS_OUTPUTS = re.compile(r"gemma[234].*|olmo[23]|glm4")

_EXPERTS = r"(mlp|block_sparse_moe)\.(experts\.|shared_experts?\.)?"
_BLOCK = r"model\.(language_model\.)?layers\.\d+\."
_ROLES = {  # of a module, or a stack of experts
    "table": r"model\.(language_model\.)?embed_tokens",
    "head": "lm_head",
    "norm": rf"model\.(language_model\.)?norm|{_BLOCK}(input|post_attention)_layernorm",
    "reads input_layernorm": rf"{_BLOCK}(self_attn\.(q|k|v|qkv)_proj|linear_attn\.in_proj_\w+)",
    "reads post_attention_layernorm": rf"{_BLOCK}{_EXPERTS}((gate|up|gate_up)_proj|gate|router|shared_expert_gate)",
    "writes": rf"{_BLOCK}(self_attn\.o_proj|linear_attn\.out_proj|{_EXPERTS}down_proj)"
    r"|model\.(multi_modal_projector\.linear_2|visual\.merger\.linear_fc2)",
    "stays": rf"{_BLOCK}(self_attn\.[qk]_norm|linear_attn\.(conv1d|norm|dt_bias|A_log)|mlp\.gate\.e_score_\w+)"
    r"|model\.(visual|vision_tower|multi_modal_projector)\..+",
}
_ROWS = 2048  # of a table, rotated at a time
RULED_OUT = (
    "A rotation is fused into the weights, so the hidden states are not the source's. That rules out LoRA adapters, "
    "control vectors, and separate projectors (mmproj) or draft heads made for the source, and its input and output "
    "embeddings. To use those, quantize without --rotate fused."
)


def _module(name: str) -> str:
    return name.removesuffix(".weight").removesuffix(".bias")


def _role(name: str) -> str | None:
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, _module(name))), None)


def check_family(source: Source) -> None:
    if kind := source.own_class:
        raise TightgridError(f"--rotate fused cannot tell how to rotate {kind}, the model's own class. Leave it out.")
    outer, family = source.config.model_type, source.config.get_text_config().model_type
    if _NORMS_OUTPUTS.fullmatch(family):
        raise TightgridError(
            f"--rotate fused cannot reach {outer}: it norms each branch's output before adding it to the residual "
            "stream, and no layer follows that could take that norm's gain. Use --rotate none or hadamard."
        )
    if family not in FAMILIES or outer not in (family, *_WRAPPERS):
        covered = ", ".join(sorted({*(name.removesuffix("_text") for name in FAMILIES), *_WRAPPERS}))
        other = outer if family in FAMILIES else family
        raise TightgridError(f"--rotate fused covers {covered}, not {other}. Use --rotate hadamard.")


def _unused_tensors(model: FloatModel) -> list[str]:
    """Tensors that the model's class skips, or of a draft head that we do not know. They would no longer fit."""
    patterns, drafts = model.module._keys_to_ignore_on_load_unexpected or (), draft_tensors(model.source)
    skipped = [name for name in model.unknown_tensors if any(re.search(pattern, name) for pattern in patterns)]
    return sorted({*skipped, *drafts} - {*draft_head(model.source).values()})


def check_fusable(model: FloatModel) -> None:
    unused, head = _unused_tensors(model), draft_head(model.source)
    if unused and not head and (files := model.source.draft_head_files):
        raise TightgridError(
            f"--rotate fused would lose the draft head in {files[0]}. To go on without it, give a folder without "
            "that file."
        )
    if unknown := model.unknown_tensors.keys() - {*unused, *head.values()}:
        raise TightgridError(
            f"--rotate fused cannot tell how to rotate {min(unknown)}, which the model's class does not know."
        )
    for name in model.source.skeleton().state_dict():
        if _role(name) is None:
            raise TightgridError(f"--rotate fused cannot tell how to rotate {name}. Use --rotate none.")


def second_table(model: FloatModel) -> dict[str, Tensor]:
    """The last norm's gain goes into the head and not the table, so tied ones become two."""
    return {name: model.residency.stored[name] for name in model.tied() if _role(name) in ("table", "head")}


def second_table_bytes(model: FloatModel) -> int:
    return sum(tensor.nbytes for tensor in second_table(model).values())


def fusing_notes(model: FloatModel) -> list[str]:
    notes = []
    if extra := second_table_bytes(model):
        notes.append(f"Fusing the rotation untied the head from the embeddings: {size_text(extra)} more.")
    if unused := _unused_tensors(model):
        notes.append(f"Fusing the rotation left out {len(unused)} tensors that the model does not run, as {unused[0]}.")
    if draft_head(model.source):
        notes.append("The draft head is rotated too. That is not exact, so fewer of its drafts may be accepted.")
    if model.source.config.model_type in _WRAPPERS:
        notes.append("The vision part's output is rotated too, so an mmproj file made from the source does not fit.")
    return [*notes, RULED_OUT]


class _Rotator:
    def __init__(self, stored: dict[str, Tensor], config: Any, seed: int) -> None:
        self.stored, self.is_gated = stored, config.model_type in _GATED
        self.head_width = getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads
        self.values = self.head_width * config.num_key_value_heads
        self.stream = Rotation(random_signs(config.hidden_size, seed, "stream")).weights
        self.heads = Rotation(random_signs(self.head_width, seed, "values")).weights
        self.last_norm = next(name for name in stored if _role(name) == "norm" and ".layers." not in name)

    def gain(self, norm: str) -> Tensor:
        return self.stored[norm].double() + self.is_gated

    def _role(self, name: str) -> str:
        return str(_role(name))

    def _reading(self, values: Tensor, norm: str) -> Tensor:
        return self.stream(values * self.gain(norm))

    def _writing(self, values: Tensor) -> Tensor:
        return self.stream(values.t()).t()

    def _each_head(self, values: Tensor) -> Tensor:
        return values if self.is_gated else self.heads(values.unflatten(-1, (-1, self.head_width))).flatten(-2)

    def _rotated_piece(self, name: str, role: str, values: Tensor) -> Tensor:
        """`values` are a vector, a matrix, or some of a table's rows."""
        layer, is_matrix = _module(name).rpartition(".")[2], values.ndim == 2
        if role == "norm":
            return torch.full_like(values, not self.is_gated)
        if role in ("table", "head"):
            return self.stream(values) if role == "table" else self._reading(values, self.last_norm)
        if role == "writes":
            return self._writing(self._each_head(values) if is_matrix and layer == "o_proj" else values)
        if is_matrix:
            block = re.split(r"(?<=\d\.)", name, maxsplit=1)[0]
            values = self._reading(values, f"{block}{role.removeprefix('reads ')}.weight")
        if layer in ("v_proj", "qkv_proj"):
            values = torch.cat([values[: -self.values], self._each_head(values[-self.values :].t()).t()])
        return values

    def __call__(self, name: str) -> Tensor:
        tensor, role = self.stored[name], self._role(name)
        if role == "stays":
            return tensor
        rotated = torch.empty(tensor.shape, dtype=tensor.dtype)
        if tensor.ndim == 3:
            pieces = zip(tensor.unbind(), rotated, strict=True)
        else:
            step = _ROWS if role in ("table", "head") else len(tensor)
            pieces = zip(computed(tensor).split(step), rotated.split(step), strict=True)
        for piece, place in pieces:
            place.copy_(self._rotated_piece(name, role, piece.double()))
        release_pages([tensor])
        return rotated


class _DraftRotator(_Rotator):
    """Takes a draft head's tensors as those of a block `_PREFIX`. `fusing_drafts.py` has the maths."""

    _PREFIX = "model.layers.0."
    _OWN_ROLES = {parts.PROJECTION: "writes", parts.OWN_TABLE: "table", parts.OWN_HEAD: "head"}
    _OWN_ROLES |= dict.fromkeys((parts.EMBEDDING_NORM, parts.HIDDEN_NORM, parts.LAST_NORM), "norm")

    def __init__(self, model: FloatModel, trunk: _Rotator, head: dict[str, Tensor], seed: int) -> None:
        stored = {trunk.last_norm: trunk.stored[trunk.last_norm]}
        stored |= {self._PREFIX + part: tensor for part, tensor in head.items()}
        super().__init__(stored, model.source.config.get_text_config(), seed)
        table = next(tensor for name, tensor in trunk.stored.items() if _role(name) == "table")
        self.scales = draft_scales(
            model,
            head.get(parts.OWN_TABLE, table),
            head[parts.PROJECTION],
            self.gain(self.last_norm),
            lambda part: self.gain(self._PREFIX + part),
        )

    def part(self, part: str) -> Tensor:
        return self(self._PREFIX + part)

    def _role(self, name: str) -> str:
        own = self._OWN_ROLES.get(name.removeprefix(self._PREFIX))
        return own or super()._role(re.sub(r"(?<=\.experts\.)\d+\.", "", name))

    def _reading(self, values: Tensor, norm: str) -> Tensor:
        return super()._reading(values if norm == self.last_norm else values / self.scales.stream, norm)

    def _writing(self, values: Tensor) -> Tensor:
        return super()._writing((values.t() * self.scales.stream).t())

    def _rotated_piece(self, name: str, role: str, values: Tensor) -> Tensor:
        if name == self._PREFIX + parts.LAST_NORM:
            return torch.full_like(values, self.scales.last_gain - self.is_gated)
        if name == self._PREFIX + parts.PROJECTION:
            values = torch.cat([self.stream(half) for half in (values * self.scales.inputs).chunk(2, 1)], 1)
        return super()._rotated_piece(name, role, values)


def _rotated(model: FloatModel, seed: int) -> Iterator[tuple[str, Tensor]]:
    """The rotated tensors, named as in the source's files, since the exports keep those names."""
    source = model.source
    source.restore_dtypes(module := source.load_deferred())
    rotator, names = _Rotator(module.state_dict(), source.config.get_text_config(), seed), Names(source, prefixed=True)
    for name in track(list(rotator.stored), "Folding the rotation in"):
        yield from names.stored({name: rotator(name)}).items()
    if head := draft_head(source):
        raw = source.raw_tensors()
        drafts = _DraftRotator(model, rotator, {part: raw[name] for part, name in head.items()}, seed)
        yield from ((name, drafts.part(part)) for part, name in head.items())


def write_fused(model: FloatModel, seed: int, folder: Path) -> None:
    """Fill `folder` with the rotated float model."""
    write_shards(folder, _rotated(model, seed), model.stored_bytes)
    copy_companions(model.source.folder, folder)
    untied: dict[str, Any] = {"tie_word_embeddings": False}
    config = model.source.raw_config | untied
    inner = {"text_config": config["text_config"] | untied} if "text_config" in config else {}
    write_json(folder / "config.json", config | inner)
