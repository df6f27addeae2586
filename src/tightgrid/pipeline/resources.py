"""What a run will need, worked out before it starts."""

from dataclasses import dataclass

from tightgrid.errors import TightgridError
from tightgrid.model.float_model import FloatModel
from tightgrid.model.machine import device_memory
from tightgrid.progress import size_text
from tightgrid.recipe import Recipe

BATCH_TOKENS = 2048
_PROGRAM = 700 * 10**6  # Python, torch and transformers
_TUNED_BYTES = 17  # for each weight whose code is tuned: the code, a real-valued copy, Adam's two moments, the weight


@dataclass(frozen=True)
class Resources:
    memory: int
    spare: int  # beyond the least that the block loop needs
    held: int  # batches that stay paused inside a block; the rest run it again for each stage
    spilled_bytes: int  # of activations that wait on disk
    fits_whole: bool  # the float model can stay on the device, with a window's activations for the backward pass
    tunes_codes: bool


def plan(subject: FloatModel, recipe: Recipe, tokens: int, paired: bool, cap: int | None) -> Resources:
    memory, streams = device_memory(subject.device, cap), 1 + paired
    block_bytes = max(4 * sum(parameter.numel() for parameter in block.module.parameters()) for block in subject.blocks)
    solving = max(
        (12 + 8 * paired) * stage[0].columns ** 2 + 24 * stage[0].columns * sum(layer.rows for layer in stage)
        for stage in subject.structure.stages
    )
    activations = 4 * max(block.activations for block in subject.blocks)  # a token's, inside a block
    batch = streams * max(BATCH_TOKENS, recipe.seq_len) * activations
    head = 4 * subject.source.cutter.vocabulary * subject.structure.width
    least = _PROGRAM + max(2 * block_bytes + solving + batch, head + block_bytes)
    if recipe.runs_backwards:
        entries = 4 * recipe.seq_len * subject.structure.width * len(subject.blocks)
        least = max(least, _PROGRAM + 2 * head + 3 * block_bytes + 2 * batch + entries)
    if least > memory:
        raise TightgridError(
            f"Too little memory on {subject.device}: one block of this model needs about {size_text(least)} with this "
            f"recipe, and there is {size_text(memory)}."
        )
    spare, waiting = memory - least, 4 * streams * tokens * subject.structure.width
    spills = waiting > spare / 3
    whole = subject.residency.float_bytes() + 3 * recipe.seq_len * activations * len(subject.blocks)
    weights = sum(layer.rows * layer.columns for layer in subject.layers)
    return Resources(
        memory=memory,
        spare=spare,
        held=0 if spills else spare // 3 // batch,
        spilled_bytes=2 * waiting if spills else 0,
        fits_whole=whole < spare * 0.7,
        tunes_codes=whole + _TUNED_BYTES * weights < spare * 0.7,
    )
