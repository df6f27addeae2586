"""`--rotate fused`: the float model with one rotation folded into its weights (QuaRot, Ashkboos et al. 2024).

An RMS norm without its gain commutes with any orthogonal map. So the gains move into the layers that read the residual
stream, the stream is rotated once, at the embedding table, and each layer that reads or writes it is rotated to match.
Values are rotated too, within each head. Nothing is left to do at run time.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.formats.files import copy_companions, write_json, write_shards
from tightgrid.model.float_model import FloatModel
from tightgrid.model.residency import release_pages
from tightgrid.model.source import Source
from tightgrid.progress import size_text, track
from tightgrid.recipe import Recipe
from tightgrid.solver.rotation import Rotation, random_signs

FAMILIES = ("llama", "mistral", "qwen2", "qwen3")
_NORM_OF_READER = {
    "self_attn.q_proj": "input_layernorm",
    "self_attn.k_proj": "input_layernorm",
    "self_attn.v_proj": "input_layernorm",
    "mlp.gate_proj": "post_attention_layernorm",
    "mlp.up_proj": "post_attention_layernorm",
}
_WRITERS = ("self_attn.o_proj", "mlp.down_proj")
_ROWS = 2048  # of a table, rotated at a time
_PAYS_BELOW_BITS = 5  # it was measured at 3 and 4, and rounds every weight to the source's dtype once more


def check_family(source: Source) -> None:
    if source.config.model_type not in FAMILIES:
        raise TightgridError(
            f"--rotate fused covers {', '.join(FAMILIES)}, not {source.config.model_type}. Use --rotate hadamard."
        )


def check_fusable(model: FloatModel) -> None:
    for name in model.unknown_tensors:
        raise TightgridError(f"--rotate fused cannot tell how to rotate {name}, which the model's class does not know.")


def second_table(model: FloatModel) -> dict[str, Tensor]:
    """The last norm's gain goes into the head and not the table, so tied ones become two."""
    return {
        name: model.residency.stored[name] for name in {"model.embed_tokens.weight", "lm_head.weight"} & model.tied()
    }


def second_table_bytes(model: FloatModel) -> int:
    return sum(tensor.nbytes for tensor in second_table(model).values())


def with_rotation(recipe: Recipe, model: FloatModel) -> Recipe:
    """Settle `auto`: fused wherever that adds no bytes and the model is one that we know."""
    if recipe.rotate != "auto":
        return recipe
    known = model.source.config.model_type in FAMILIES and type(model.module).__module__.startswith("transformers.")
    free = known and not model.unknown_tensors and not second_table_bytes(model)
    return replace(recipe, rotate="fused" if free and recipe.bits < _PAYS_BELOW_BITS else "none")


def fusing_notes(model: FloatModel) -> list[str]:
    extra = second_table_bytes(model)
    untied = [f"Fusing the rotation untied the head from the embeddings: {size_text(extra)} more."] if extra else []
    return [*untied, "A rotation is fused into the weights. For adapters made for the source, use --rotate none."]


def _rotated(model: FloatModel, seed: int) -> Iterator[tuple[str, Tensor]]:
    stored, config = model.residency.stored, model.source.config
    head_width = getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads
    stream = Rotation(random_signs(config.hidden_size, seed, "stream")).weights
    heads = Rotation(random_signs(head_width, seed, "values")).weights

    def each_head(values: Tensor) -> Tensor:
        return heads(values.unflatten(-1, (-1, head_width))).flatten(-2)

    def turned(name: str, values: Tensor) -> Tensor:
        parts = name.split(".")
        block, module, is_weight = ".".join(parts[:3]), ".".join(parts[3:-1]), parts[-1] == "weight"
        if name == "model.norm.weight" or module in _NORM_OF_READER.values():
            return torch.ones_like(values)
        if name in ("model.embed_tokens.weight", "lm_head.weight"):
            return stream(values * stored["model.norm.weight"] if name == "lm_head.weight" else values)
        if is_weight and module in _NORM_OF_READER:
            values = stream(values * stored[f"{block}.{_NORM_OF_READER[module]}.weight"])
        if is_weight and module == "self_attn.o_proj":
            values = each_head(values)
        outputs = each_head if module == "self_attn.v_proj" else stream if module in _WRITERS else None
        return values if outputs is None else outputs(values.t()).t()

    for name, tensor in track(stored.items(), "Folding the rotation in"):
        pieces = [tensor] if ".layers." in name or tensor.ndim < 2 else tensor.split(_ROWS)
        yield name, torch.cat([turned(name, piece.double()).to(tensor.dtype) for piece in pieces])
        release_pages([tensor])


def write_fused(model: FloatModel, seed: int, folder: Path) -> None:
    """Fill `folder` with the rotated float model."""
    write_shards(folder, _rotated(model, seed), model.stored_bytes)
    copy_companions(model.source.folder, folder)
    write_json(folder / "config.json", model.source.raw_config | {"tie_word_embeddings": False})
