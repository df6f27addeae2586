"""The bytes that each pass needs at its peak, counted from a model's shapes. Activations and Hessians are fp32."""

from tightgrid.model.float_model import FloatModel
from tightgrid.model.structure import Layer
from tightgrid.recipe import Recipe

PROGRAM_BYTES = 700 * 10**6  # Python, torch and transformers; on a GPU, the libraries' workspaces
SMALL_BLOCK_BYTES = 2**26  # taking a smaller block apart would save too little to be worth its traffic
_FISHER_WIDTH = 1024
_HEAD_PIECES = 10**8  # bytes, for the pieces in which a head is widened and multiplied


def _weights(layers: list[Layer]) -> int:
    return sum(layer.rows * layer.columns for layer in layers)


class Needs:
    """`paired` runs have a float stream beside the quantized one. `batch` is the tokens that run at once."""

    def __init__(self, model: FloatModel, recipe: Recipe, paired: bool, batch: int) -> None:
        self.model, self.recipe, self.batch, self.streams = model, recipe, batch, 2 if paired else 1
        blocks, width, stored_bytes = model.blocks, model.structure.width, model.residency.stored_bytes
        self.block_weights = max(_weights(block.layers) for block in blocks)
        self.largest_layer = max(layer.rows * layer.columns for layer in model.layers)
        self.head_weights = model.source.cutter.vocabulary * width
        self.stored_block = max(stored_bytes([block.module]) for block in blocks)
        self.stored_dense = max(  # a block without its routed experts
            stored_bytes([block.module]) - stored_bytes(layer.module for layer in block.experts) for block in blocks
        )
        self.solving = max(map(self._solving, model.structure.stages))

        # For one token:
        config = model.module.config.get_text_config(decoder=True)
        is_eager = config._attn_implementation == "eager"
        heads = getattr(config, "num_attention_heads", 0)
        heads = max(heads) if isinstance(heads, list) else heads or 0
        self.activations = 4 * max(block.activations for block in blocks)  # inside a block
        self.scores = 4 * heads * recipe.seq_len if is_eager else 0  # one copy of its attention's scores
        slides = 0 < (getattr(config, "sliding_window", None) or 0) <= recipe.seq_len
        self.masks = recipe.seq_len * (8 if self.scores else 5 if slides else 0)  # sliding and full, or bool and float

        # What autograd keeps of one window in one block. Of the scores, those are the capped ones and their softmax.
        self.window_graph = recipe.seq_len * (2 * self.activations + 2 * self.scores)

    def waiting(self, tokens: int) -> int:
        """Between blocks, each batch holds its hidden states, its embeddings and its masks."""
        return self.streams * tokens * (8 * self.model.structure.width + self.masks)

    def _hessians(self, stage: list[Layer]) -> int:
        """The Hessian, and the drift matrix of an engine that reads one or of a layer that feeds no residual."""
        corrects_directly = self.recipe.drift and stage[0].writes_residual and self.recipe.engine == "gptq"
        return 4 * stage[0].columns ** 2 * (1 if corrects_directly else self.streams)

    def _solving(self, stage: list[Layer]) -> int:
        recipe, hessian, weights = self.recipe, 4 * stage[0].columns ** 2, 4 * _weights(stage)
        # Shrinking and factorizing each take a copy and a part of another. Pricing tests its sweeps on one more.
        copies = 2.2 + max(recipe.chooses_grids, stage[0].order is not None)
        if recipe.rotate not in ("none", "fused"):
            copies += 2
        if recipe.engine not in ("gptq", "rtn") or recipe.rule.startswith("rtnh") or recipe.refine:
            copies += 3
        fisher = 8 * _FISHER_WIDTH * sum(layer.rows for layer in stage) if recipe.fisher else 0
        return int(copies * hessian) + 6 * weights + fisher

    def _running(self) -> int:
        """Gathering a stage's statistics: the block, a batch in each stream, the sums, and one widened layer."""
        sums = max(self._hessians(s) + 8 * _weights(s) * bool(self.recipe.drift) for s in self.model.structure.stages)
        batch = self.batch * (self.streams * (self.activations + self.masks) + (1 + self.streams) * self.scores)
        return self.stored_dense + sums + batch + 8 * self.largest_layer

    def _sweep(self) -> int:
        packed = int((self.recipe.bits + 2) / 8 * self.block_weights)  # the block's results, until they are saved
        held = self.stored_dense if self.stored_dense <= SMALL_BLOCK_BYTES else 0
        return packed + max(self._running() + self._expert_batch(), held + self.solving, packed)

    def _expert_batch(self) -> int:
        """Experts' statistics are gathered for a whole batch of them, in the room that solving has."""
        return self.solving if any(block.experts for block in self.model.blocks) else 0

    def _backward(self) -> int:
        model, recipe = self.model, self.recipe
        rows = max(sum(layer.rows for stage in block.stages for layer in stage) for block in model.blocks)
        fisher = 6 * min(_FISHER_WIDTH, rows) * rows if recipe.fisher else 0
        gradients = recipe.seq_len * (3 * self.scores + self.masks)
        block = self.stored_dense + 8 * self.largest_layer + self.window_graph + gradients + fisher
        vocabulary = model.source.cutter.vocabulary
        logits = 4 * min(max(2**23, 64 * vocabulary), recipe.seq_len * vocabulary)  # that are computed at once
        head = 4 * self.head_weights + min(_HEAD_PIECES, 4 * self.head_weights) + 5 * logits
        if recipe.quantizes_tables:
            block, head = (each + 12 * model.structure.width**2 for each in (block, head))
        if recipe.distill:
            block_inputs = 4 * recipe.seq_len * model.structure.width * len(model.blocks)
            return head + block + 40 * self.largest_layer + block_inputs
        return max(head, block)

    def peak(self) -> int:
        """The highest of all passes, beyond the program itself."""
        recipe, peaks = self.recipe, [self._sweep(), min(4 * self.head_weights, 3 * _HEAD_PIECES)]
        if recipe.runs_backwards:
            peaks.append(self._backward())
        if recipe.quantizes_tables:  # the packed pieces and their join
            peaks.append(
                2 * self.head_weights + min(_HEAD_PIECES, 24 * self.head_weights) + 16 * self.model.structure.width**2
            )
        if recipe.rotate == "fused":  # a table before and after, or a layer in float64
            peaks.append(max(2 * self.model.source.dtype.itemsize * self.head_weights, 32 * self.largest_layer))
        return max(peaks)

    def advice(self) -> str:
        return "lower --seq-len, " if self.scores > self.activations or self.recipe.seq_len >= self.batch else ""
