"""The memory that writing and checking a result take, beyond the program's own."""

from tightgrid.evaluation.check import CHECKED_TOKENS, logit_bytes
from tightgrid.evaluation.runner import STREAMING
from tightgrid.formats.base import Format
from tightgrid.formats.safetensors_files import RELEASED_AFTER, shard_limit
from tightgrid.job.goals import Goal
from tightgrid.model.float_model import FloatModel
from tightgrid.model.packed.scheme import PIECE

_UNPACKING_BYTES = 16  # for each weight of a piece: its code, its value, and the copies that encode or compare it


def _writing(model: FloatModel, format: Format, goal: Goal) -> int:
    mapped = 2 * min(goal.bytes, RELEASED_AFTER)
    if not format.is_export:
        return mapped
    schemes, tables = goal.outline.contents.packed.values(), goal.outline.contents.tables.values()
    piece = _UNPACKING_BYTES * min(PIECE, max(scheme.rows * scheme.columns for scheme in schemes))
    if format.is_file:
        return mapped + piece
    # A folder's shard waits in memory, while the next block or table is converted whole.
    size = model.source.dtype.itemsize if not format.stores_codes else (goal.recipe.bits + 2) / 8
    converted = [*(3 * each for each in _block_weights(model)), *(t.rows * t.columns for t in tables)]
    weights = sum(scheme.rows * scheme.columns for scheme in schemes)
    return mapped + piece + int(min(size * weights, shard_limit(goal.bytes)) + size * max(converted))


def _block_weights(model: FloatModel) -> list[int]:
    return [sum(layer.rows * layer.columns for layer in block.layers) for block in model.blocks]


def _checking(model: FloatModel, format: Format, goal: Goal) -> int:
    """One block or head runs at a time: packed, or in the source's type with one layer widened."""
    vocabulary, width = model.source.vocabulary, model.structure.width
    packed = int((goal.recipe.bits + 2) / 8 * max(_block_weights(model)))
    stored = min(STREAMING.unit, model.residency.stored_bytes(block.module for block in model.blocks[:1]))
    layer = 8 * max(layer.rows * layer.columns for layer in model.layers)
    block = max(packed, stored) + layer + 4 * CHECKED_TOKENS * max(block.activations for block in model.blocks)
    head = 4 * min(PIECE, vocabulary * width) + (vocabulary * width if goal.tables else 0)
    # A file and a dense folder are always run. A model that caps or scales its logits copies them as it does.
    is_run = format.is_file or not format.stores_codes
    copies = (1 if model.structure.plain_head else 3) if is_run else 0
    return max(block, head) + logit_bytes(vocabulary, copies)


def finishing_bytes(model: FloatModel, format: Format, goals: list[Goal]) -> int:
    """Consumers are not counted, since they run only where they fit."""
    steps = (_writing, _checking) if model.device.type == "cpu" else (_checking,)  # the host does the writing
    return max(step(model, format, goal) for goal in goals for step in steps)
