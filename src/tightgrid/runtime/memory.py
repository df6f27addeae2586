"""How a run will use its memory, worked out before it starts."""

from dataclasses import dataclass

from tightgrid.errors import TightgridError
from tightgrid.kernels.precision import Precision, pick_precision
from tightgrid.model.float_model import FloatModel
from tightgrid.progress import size_text
from tightgrid.recipe import Recipe

BATCH_TOKENS = 2048
_PROGRAM_BYTES = 700 * 10**6  # Python, torch and transformers; on a GPU, the libraries' workspaces
_TUNED_BYTES = 17  # for each weight whose code is tuned: the code, a real-valued copy, Adam's two moments, the weight


@dataclass(frozen=True)
class MemoryPlan:
    least: int  # bytes that the run needs
    spare: int  # bytes that are free beyond those
    paused_batches: int  # how many batches can stay paused inside a block; the rest run it again for each stage
    spilled_bytes: int  # of activations that wait on disk
    fits_whole: bool  # whether the float model can stay on the device, with a window's activations for going backwards
    tunes_codes: bool  # whether distillation has room to tune the codes


def _least_bytes(model: FloatModel, recipe: Recipe, paired: bool, batch: int, precision: Precision) -> int:
    """The highest peak of the sweep, the head and the backward pass. `batch` is the bytes of a batch's activations."""
    block = max(4 * sum(parameter.numel() for parameter in block.module.parameters()) for block in model.blocks)
    hessian_bytes = 20 if paired else 12  # for each entry: three fp32 matrices of the Hessian's shape, or five
    solving = max(
        hessian_bytes * stage[0].columns ** 2 + 24 * stage[0].columns * sum(layer.rows for layer in stage)
        for stage in model.structure.stages
    )
    head_weights = model.source.cutter.vocabulary * model.structure.width
    peaks = [2 * block + solving + batch, 4 * head_weights + block]
    if recipe.runs_backwards:
        head = (8 + precision.rounding_bytes) * head_weights  # two fp32 copies
        block_inputs = 4 * recipe.seq_len * model.structure.width * len(model.blocks)
        peaks.append(head + 3 * block + 2 * batch + block_inputs)
    return _PROGRAM_BYTES + max(peaks)


def plan_memory(model: FloatModel, recipe: Recipe, tokens: int, paired: bool, memory: int) -> MemoryPlan:
    """Plan for `tokens` of calibration text in this process, which may use `memory` bytes.

    A `paired` run keeps the float model's activations beside the quantized model's.
    """
    streams = 2 if paired else 1
    token_bytes = 4 * max(block.activations for block in model.blocks)  # one token's activations inside a block
    batch = streams * max(BATCH_TOKENS, recipe.seq_len) * token_bytes
    precision = pick_precision(model.device, recipe.mixed_precision)
    if (least := _least_bytes(model, recipe, paired, batch, precision)) > memory:
        raise TightgridError(
            f"Too little memory on {model.device}: one block of this model needs about {size_text(least)} with this "
            f"recipe, and this run can have {size_text(memory)}. Free some, or use another --device."
        )
    spare = memory - least
    hidden_states = 4 * streams * tokens * model.structure.width  # of all the text, as it waits between blocks
    spills = hidden_states > spare / 3
    weights = sum(layer.rows * layer.columns for layer in model.layers)
    whole_model = model.residency.float_bytes() + 2 * recipe.seq_len * token_bytes * len(model.blocks)
    return MemoryPlan(
        least=least,
        spare=spare,
        # A quarter of the spare memory is held back, since the Fisher blocks may take a fifth.
        paused_batches=0 if spills else (3 * spare // 4 - hidden_states) // batch,
        spilled_bytes=2 * hidden_states if spills else 0,
        fits_whole=whole_model + precision.copy_bytes * weights < spare * 0.7,
        tunes_codes=whole_model + _TUNED_BYTES * weights < spare * 0.7,
    )
