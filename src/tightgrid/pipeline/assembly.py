"""Quantized tensors and the source's others, put together as a native checkpoint and checked."""

from collections.abc import Iterator
from pathlib import Path

from torch import Tensor

from tightgrid.evaluation.runner import runnable
from tightgrid.evaluation.score import score
from tightgrid.formats.native import Contents, write_native
from tightgrid.formats.table import Outline
from tightgrid.model.float_model import FloatModel
from tightgrid.model.packed import Scheme
from tightgrid.model.source import Source
from tightgrid.pipeline.run import Result
from tightgrid.recipe import Recipe

_CHECK_TOKENS = 256


def _float_tensors(subject: FloatModel) -> Iterator[tuple[str, Tensor]]:
    stored, quantized = subject.residency.stored, {f"{layer.name}.weight" for layer in subject.layers}
    tied = {
        name
        for name, original in subject.module.all_tied_weights_keys.items()
        if name in stored and original in stored and stored[name].data_ptr() == stored[original].data_ptr()
    }
    yield from ((name, tensor) for name, tensor in stored.items() if name not in quantized and name not in tied)
    yield from subject.unknown_tensors.items()


def outline_of(subject: FloatModel, recipe: Recipe, schemes: dict[str, Scheme] | None = None) -> Outline:
    """Without `schemes`, as the recipe will make them; a budget's layers are given its whole bits."""
    if schemes is None:
        schemes = {}
        for layer in subject.layers:
            size = layer.columns if recipe.group_size < 0 else min(recipe.group_size, layer.columns)
            ordered = recipe.groups == "ordered" and recipe.act_order and size < layer.columns
            rotation = "none" if recipe.rotate == "fused" else recipe.rotate
            schemes[layer.name] = Scheme(
                layer.rows, layer.columns, int(recipe.bits), size, ordered, rotation, layer.transposed
            )
    contents = Contents(recipe.as_dict(), schemes, subject.structure.float_layers, subject.stacks)
    return Outline(subject.source, contents, sum(tensor.nbytes for _, tensor in _float_tensors(subject)))


def assemble(folder: Path, subject: FloatModel, outline: Outline, result: Result) -> int:
    """Write the native checkpoint; return its tensors' bytes."""
    source = subject.source
    dtype = str(source.dtype).removeprefix("torch.")
    config = (
        source.raw_config | {"dtype": dtype} | ({"torch_dtype": dtype} if "torch_dtype" in source.raw_config else {})
    )
    tensors = dict(_float_tensors(subject)) | result.tensors
    expected = outline.float_bytes + outline.stored_bits // 8
    return write_native(folder, source.folder, config, outline.contents, tensors.items(), expected)


def check_written(written: Source, original: Source, subject: FloatModel, windows: list[Tensor]) -> dict[str, float]:
    """Open the result as a user would, and compare it with the source. Both stream, one block at a time.

    It takes the most varied window: even a ruined model can go on with a run of blank lines.
    """
    window = max(windows, key=lambda window: len(window[:_CHECK_TOKENS].unique()))
    ids = window[:_CHECK_TOKENS] if len(window) > 1 else window.repeat(2)
    with runnable(written, subject.device, 0) as ours, runnable(original, subject.device, 0) as theirs:
        scores = score(ours, theirs, [ids], subject.device, "Checking the result")
    return {name: scores[name] for name in ("kl", "top1", "tokens")}
