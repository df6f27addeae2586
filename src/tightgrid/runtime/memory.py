"""How a run will use its memory, worked out before it starts. A plan decides the time, and never the result."""

from dataclasses import dataclass

from tightgrid.errors import TooLittleMemory
from tightgrid.kernels.precision import pick_precision
from tightgrid.model.float_model import FloatModel
from tightgrid.model.residency import Limits
from tightgrid.progress import size_text
from tightgrid.recipe import Recipe
from tightgrid.runtime.needs import PROGRAM_BYTES, SMALL_BLOCK_BYTES, Needs, program_bytes

_TUNED_BYTES = 17  # for each weight whose code is tuned: the code, a real-valued copy, Adam's two moments, the weight
_FIXED_BYTES = 7  # for any other: the code, the weight, and its share of the scales and their moments
_WHOLE_SHARE = 0.7  # of the spare memory, the most that the whole model may take
_ROOMY = 4  # times the least memory, from which the heap is left as it is


@dataclass(frozen=True)
class MemoryPlan:
    least: int  # bytes that the run needs, whatever the amount of text
    spare: int  # bytes that are free beyond those
    unit_bytes: int  # the most of one block's weights on the device. Experts beyond that stay in their files
    kept_bytes: int  # of weights that stay on the device from pass to pass
    fits_whole: bool  # whether the float model can stay on the device, with a window's activations for going backwards
    tunes_in_memory: bool  # whether distillation holds its whole state, or takes it from disk layer by layer
    backward_room: int  # bytes that the backward pass may fill, unless the model fits whole
    # The sweep:
    holds_block: bool  # whether a block stays on the device while it is solved, or is taken a stage at a time
    widens_block: bool  # whether its weights and their substitutes are held ready to be multiplied
    spilled_bytes: int  # of activations that wait on disk
    paused_bytes: int  # for batches that stay paused inside a block. The rest run it again for each stage
    solving_room: int  # bytes for a batch of experts

    @property
    def limits(self) -> Limits:
        return Limits(self.unit_bytes, self.kept_bytes)

    @property
    def is_tight(self) -> bool:
        return self.least + self.spare < _ROOMY * self.least


def opening_limits(memory: int) -> Limits:
    """For the forward pass that opens a model, from which the plan is made."""
    room = max(0, memory - PROGRAM_BYTES)
    return Limits(unit=max(SMALL_BLOCK_BYTES, room // 3), kept=room // 2)


def plan_memory(
    model: FloatModel, recipe: Recipe, tokens: int, paired: bool, memory: int, finishing: int = 0
) -> MemoryPlan:
    """Plan for `tokens` of calibration text in this process, which may use `memory` bytes.

    A `paired` run keeps the float model's activations beside the quantized model's. Writing and checking the result
    take `finishing` bytes beyond the program's own.
    """
    needs = Needs(model, recipe, paired)
    if (least := program_bytes(model) + max(needs.peak(), finishing)) > memory:
        shorter = "lower --seq-len, " if needs.has_long_windows else ""
        shorter += "give --long-len 0, " if recipe.long_len else ""
        raise TooLittleMemory(
            f"Too little memory on {model.device}: one block of this model needs about {size_text(least)} with this "
            f"recipe, and this run can have {size_text(memory)}. Free some, {shorter}or use another --device."
        )
    spare, stored = memory - least, model.residency.stored_bytes()
    precision = pick_precision(model.device, recipe.mixed_precision)
    weights = sum(layer.rows * layer.columns for layer in model.layers)
    copies = 0 if precision.factor_dtype == model.source.dtype else precision.copy_bytes * weights
    whole_model = stored + needs.window_graph * len(model.blocks)
    tuning = (_TUNED_BYTES if recipe.tunes_codes else _FIXED_BYTES) * weights
    fits_whole = whole_model + copies < _WHOLE_SHARE * spare
    stays = fits_whole or stored < _WHOLE_SHARE * spare / (2 if recipe.runs_backwards else 1)
    kept = stored if stays and model.device.type != "cpu" else 0  # a CPU has the system's cache of files for that

    # What follows takes from the room in the order of the time that it saves.
    room = spare - kept
    stored_experts = needs.stored_block - needs.stored_dense
    experts = 0 if kept else min(stored_experts, room // 2)
    backward_room = room = room - experts
    dense = 0 if kept or needs.stored_dense <= SMALL_BLOCK_BYTES else needs.stored_dense
    if holds_block := dense <= room // 2:
        room -= dense
    waiting = needs.waiting(tokens)
    if not (spills := waiting > room // 2):
        room -= waiting
    has_experts, is_resident = any(block.experts for block in model.blocks), kept or experts == stored_experts
    held_copies = 1 if is_resident and precision.factor_dtype == model.source.dtype else needs.streams
    widened = held_copies * precision.factor_dtype.itemsize * needs.block_weights
    # A GPU would unpack the experts one by one for every product, which takes longer than all else.
    share = 1 / 3 if not has_experts else 1 / 6 if model.device.type == "cpu" else 1 / 2
    if widens_block := holds_block and widened <= share * room:
        room -= widened
    for_experts = room // 2 if has_experts else 0
    room -= for_experts
    room += least - program_bytes(model) - needs.sweep()  # what only the other passes need
    return MemoryPlan(
        least=least,
        spare=spare,
        unit_bytes=max(SMALL_BLOCK_BYTES, kept, needs.stored_dense + experts),
        kept_bytes=kept,
        fits_whole=fits_whole,
        tunes_in_memory=whole_model + tuning < _WHOLE_SHARE * spare,
        backward_room=backward_room,
        holds_block=holds_block,
        widens_block=widens_block,
        spilled_bytes=waiting if spills else 0,
        paused_bytes=0 if spills else 3 * room // 4,  # the heap is never packed tight
        solving_room=needs.solving + for_experts + (room // 2 if spills else 0),
    )
