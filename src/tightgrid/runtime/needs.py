"""The bytes that each pass needs at its peak, counted from a model's shapes. Activations and Hessians are fp32."""

import torch

from tightgrid.model.float_model import FloatModel
from tightgrid.model.mixture import RUN_WEIGHTS
from tightgrid.model.structure import Layer
from tightgrid.recipe import Recipe
from tightgrid.solver.matrix import engine_of
from tightgrid.solver.memory import FISHER_BLOCK, solve_bytes

BATCH_TOKENS = 2048  # that run at once in the sweep. The result depends on it, so no cap changes it
PROGRAM_BYTES = 700 * 10**6  # Python, torch and transformers; on a GPU, the libraries' workspaces
SMALL_BLOCK_BYTES = 2**26  # taking a smaller block apart would save too little to be worth its traffic
_HOST_BYTES = 150 * 10**6  # more on a CPU, for Numba and the pages of torch's libraries that the work touches
# A build of torch for GPUs loads their libraries into the host's memory, even for a run on the CPU.
GPU_BUILD_BYTES = 300 * 10**6 if torch.version.cuda or torch.version.hip else 0
_TOKEN_BYTES = 1000  # that a tokenizer takes for each entry of its vocabulary
_HEAD_PIECES = 10**8  # bytes, for the pieces in which a head is widened and multiplied


def _weights(layers: list[Layer]) -> int:
    return sum(layer.rows * layer.columns for layer in layers)


def _largest(setting: int | list[int] | None) -> int:
    """A configuration may give a number for each block."""
    return max(map(_largest, setting), default=0) if isinstance(setting, list) else setting or 0


def expert_bytes(layer: Layer, recipe: Recipe) -> int:
    """For each member of a batch of experts: its weights and statistics, one more Hessian, and the solver's own."""
    return 4 * layer.columns * (2 * layer.columns + 2 * layer.rows) + solve_bytes(layer.rows, layer.columns, recipe)


def program_bytes(model: FloatModel) -> int:
    """What is there through all passes."""
    if model.device.type != "cpu":
        return PROGRAM_BYTES
    return PROGRAM_BYTES + _HOST_BYTES + GPU_BUILD_BYTES + _TOKEN_BYTES * len(model.source.tokenizer or ())


class Needs:
    """`paired` runs have a float stream beside the quantized one."""

    def __init__(self, model: FloatModel, recipe: Recipe, paired: bool) -> None:
        self.model, self.recipe, self.streams = model, recipe, 2 if paired else 1
        self.window = recipe.longest_window
        self.batch = max(BATCH_TOKENS, self.window)
        blocks, width, stored_bytes = model.blocks, model.structure.width, model.residency.stored_bytes
        self.block_weights = max(_weights(block.layers) for block in blocks)
        self.largest_layer = max(layer.rows * layer.columns for layer in model.layers)
        self.head_weights = model.source.cutter.vocabulary * width
        self.stored_block = max(stored_bytes([block.module]) for block in blocks)
        self.stored_dense = max(  # a block without its routed experts
            stored_bytes([block.module]) - stored_bytes(layer.module for layer in block.experts) for block in blocks
        )
        self._has_drift_matrix = engine_of(recipe).paired
        self._expert = max((expert_bytes(stack[0], recipe) for block in blocks for stack in block.stacks), default=0)
        self.solving = max([self._expert, *(self._solving(stage) for block in blocks for stage in block.stages)])

        # For one token:
        config = model.module.config.get_text_config(decoder=True)
        is_eager = config._attn_implementation == "eager"
        layers = list(config.per_layer_config) if getattr(config, "is_heterogeneous", False) else [config]
        heads = max(_largest(getattr(each, "num_attention_heads", 0)) for each in layers)
        self.activations = 4 * max(block.activations for block in blocks)  # inside a block
        self.scores = 4 * heads * self.window if is_eager else 0  # one copy of its attention's scores
        slides = any(0 < _largest(getattr(each, "sliding_window", 0)) <= self.window for each in layers)
        self.masks = self.window * (8 if self.scores else 5 if slides else 0)  # sliding and full, or bool and float

        # What autograd keeps of one window in one block. Of the scores, those are the capped ones and their softmax.
        self.window_graph = self.window * (2 * self.activations + 2 * self.scores)

    def waiting(self, tokens: int) -> int:
        """Each batch holds its hidden states, its embeddings and its masks, and what a block's experts need of it."""
        width = self.model.structure.width
        return tokens * (self.streams * (8 * width + self.masks) + 8 * width * bool(self._expert))

    def _hessians(self, stage: list[Layer]) -> int:
        """The Hessian, and the drift matrix of an engine that reads one or of a layer that feeds no residual."""
        corrects_directly = stage[0].writes_residual and not self._has_drift_matrix
        return 4 * stage[0].columns ** 2 * (1 if corrects_directly else self.streams)

    def _solving(self, stage: list[Layer]) -> int:
        recipe, rows, columns = self.recipe, sum(layer.rows for layer in stage), stage[0].columns
        hessian, weights = 4 * columns**2, 4 * rows * columns
        statistics = hessian + (weights if recipe.drift else 0) + (hessian if self._has_drift_matrix else 0)
        if stage[0].order is not None:  # they are copied into that order
            statistics *= 2
        fisher = 4 * min(FISHER_BLOCK, rows) * rows if recipe.fisher else 0
        sweeping = statistics + weights + fisher + solve_bytes(rows, columns, recipe)
        if not recipe.chooses_grids:
            return sweeping
        return max(sweeping, 2 * hessian + 3 * weights + solve_bytes(0, columns, recipe))  # it tests on a second one

    def _running(self) -> int:
        """Gathering a stage's statistics: the block, a batch in each stream, the sums, and one widened layer."""
        sums = max(self._hessians(s) + 8 * _weights(s) * bool(self.recipe.drift) for s in self.model.structure.stages)
        activations = (1 + self.streams) * self.activations // 2  # one stream runs while the other is paused
        batch = self.batch * (activations + self.streams * self.masks + (1 + self.streams) * self.scores)
        return self.stored_dense + sums + batch + 8 * self.largest_layer

    def sweep(self) -> int:
        packed = int((self.recipe.bits + 2) / 8 * self.block_weights)  # the block's results, until they are saved
        held = self.stored_dense if self.stored_dense <= SMALL_BLOCK_BYTES else 0
        return packed + max(self._running() + self._expert_batch(), held + self.solving)

    def _expert_batch(self) -> int:
        """Experts' statistics are gathered for a whole batch of them, in the room that solving has."""
        return self.solving + self._run() if self._expert else 0

    def _run(self) -> int:
        """A device other than the CPU stacks the weights of some experts, widens them, and pads their tokens."""
        stacks = [stack for block in self.model.blocks if block.mixture for stack in block.stacks]
        if self.model.device.type == "cpu" or not stacks:
            return 0
        return 6 * min(RUN_WEIGHTS, max(map(_weights, stacks))) + self.batch * self.activations

    def _backward(self) -> int:
        model, recipe = self.model, self.recipe
        rows = max(sum(layer.rows for stage in block.stages for layer in stage) for block in model.blocks)
        fisher = 6 * min(FISHER_BLOCK, rows) * rows if recipe.fisher else 0
        gradients = self.window * (3 * self.scores + self.masks)
        block = self.stored_dense + 8 * self.largest_layer + self.window_graph + gradients + fisher + self._run()
        vocabulary = model.source.cutter.vocabulary
        logits = 4 * min(max(2**23, 64 * vocabulary), self.window * vocabulary)  # that are computed at once
        copies = 8 if not model.structure.plain_head else 6 if recipe.distill else 2.5  # of those logits
        head = 4 * self.head_weights + max(min(_HEAD_PIECES, 4 * self.head_weights), int(copies * logits))
        if recipe.quantizes_tables:
            block, head = (each + 12 * model.structure.width**2 for each in (block, head))
        if recipe.distill:
            block_inputs = 4 * self.window * model.structure.width * len(model.blocks)
            return head + block + 40 * self.largest_layer + block_inputs
        return max(head, block)

    def peak(self) -> int:
        """The highest of all passes, beyond the program itself."""
        recipe, peaks = self.recipe, [self.sweep(), min(4 * self.head_weights, 3 * _HEAD_PIECES)]
        if recipe.runs_backwards:
            peaks.append(self._backward())
        if recipe.quantizes_tables:  # the packed pieces and their join
            peaks.append(
                2 * self.head_weights + min(_HEAD_PIECES, 24 * self.head_weights) + 16 * self.model.structure.width**2
            )
        if recipe.rotate == "fused":  # a table before and after, or a layer in float64
            peaks.append(max(2 * self.model.source.dtype.itemsize * self.head_weights, 32 * self.largest_layer))
        return max(peaks)

    @property
    def has_long_windows(self) -> bool:
        """Whether shorter windows would need less."""
        return self.scores > self.activations or self.window > BATCH_TOKENS
