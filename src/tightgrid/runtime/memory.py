"""How a run will use its memory, worked out before it starts."""

from dataclasses import dataclass

import torch

from tightgrid.errors import TightgridError
from tightgrid.kernels.precision import product_dtype
from tightgrid.model.float_model import FloatModel
from tightgrid.progress import size_text
from tightgrid.recipe import Recipe

BATCH_TOKENS = 2048
_PROGRAM = 700 * 10**6  # Python, torch and transformers; on a GPU, the libraries' workspaces
_TUNED_BYTES = 17  # for each weight whose code is tuned: the code, a real-valued copy, Adam's two moments, the weight


@dataclass(frozen=True)
class MemoryPlan:
    least: int  # bytes that the run needs
    spare: int  # bytes that are free beyond those
    paused_batches: int  # that stay paused inside a block; the rest run it again for each stage
    spilled_bytes: int  # of activations that wait on disk
    fits_whole: bool  # the float model can stay on the device, with a window's activations for the backward pass
    tunes_codes: bool


def _least(model: FloatModel, recipe: Recipe, paired: bool, batch: int, products: torch.dtype) -> int:
    """The peak of the sweep, of the head or of the backward pass. `batch` is the bytes of one batch's activations."""
    block = max(4 * sum(parameter.numel() for parameter in block.module.parameters()) for block in model.blocks)
    solving = max(
        (12 + 8 * paired) * stage[0].columns ** 2 + 24 * stage[0].columns * sum(layer.rows for layer in stage)
        for stage in model.structure.stages
    )
    head = 4 * model.source.cutter.vocabulary * model.structure.width
    entries = 4 * recipe.seq_len * model.structure.width * len(model.blocks)
    heads = 2 + (products == torch.int16)  # padded, as it is rounded
    backwards = heads * head + 3 * block + 2 * batch + entries if recipe.runs_backwards else 0
    return _PROGRAM + max(2 * block + solving + batch, head + block, backwards)


def plan_memory(model: FloatModel, recipe: Recipe, tokens: int, paired: bool, memory: int) -> MemoryPlan:
    """Plan for `tokens` of calibration text in this process. If `paired`, the float model's activations go along."""
    activations = 4 * max(block.activations for block in model.blocks)  # a token's, inside a block
    batch = (1 + paired) * max(BATCH_TOKENS, recipe.seq_len) * activations
    products = product_dtype(model.device, recipe.mixed_precision)
    if (least := _least(model, recipe, paired, batch, products)) > memory:
        raise TightgridError(
            f"Too little memory on {model.device}: one block of this model needs about {size_text(least)} with this "
            f"recipe, and this run can have {size_text(memory)}. Free some, or use another --device."
        )
    spare, waiting = memory - least, 4 * (1 + paired) * tokens * model.structure.width
    spills = waiting > spare / 3
    weights = sum(layer.rows * layer.columns for layer in model.layers)
    narrow_copy = 2 * weights * (products == torch.bfloat16)
    whole = model.residency.float_bytes() + 2 * recipe.seq_len * activations * len(model.blocks)
    return MemoryPlan(
        least=least,
        spare=spare,
        paused_batches=0 if spills else (3 * spare // 4 - waiting) // batch,  # a fifth may go to the Fisher blocks
        spilled_bytes=2 * waiting if spills else 0,
        fits_whole=whole + narrow_copy < spare * 0.7,
        tunes_codes=whole + _TUNED_BYTES * weights < spare * 0.7,
    )
