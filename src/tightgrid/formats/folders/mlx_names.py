"""The names and values that mlx-lm's own conversion gives a model's tensors, and the way back from them."""

import re
from collections.abc import Iterator

import torch
from torch import Tensor

from tightgrid.formats.folders.names import Names
from tightgrid.model.experts import stacked_experts
from tightgrid.model.source import Source

EXPERT_MARK = "#"  # between a stack's name and an expert's number, which only a `Layout` sees
_WITH_LANGUAGE_MODEL = r"gemma3|gemma4(_unified)?|llama4|llava|mistral3|qwen2(_5)?_vl|qwen3_5.*|qwen3_vl(_moe)?"
# (families, pattern, replacement). They apply in this order to the names that transformers saves.
_RENAMINGS = (
    (_WITH_LANGUAGE_MODEL, r"^model\.(language_model\.|(?=layers\.|embed_tokens\.|norm\.))", "language_model.model."),
    (_WITH_LANGUAGE_MODEL, r"^lm_head\.", "language_model.lm_head."),
    (r"qwen3_vl(_moe)?", r"^model\.visual\.", "visual."),
    ("gpt2|gptj", r"^transformer\.", "model."),
    ("gpt_neox", r"^gpt_neox\.layers\.", "model.h."),
    ("gpt_neox", r"^(gpt_neox\.|(?=embed_out\.))", "model."),
    ("gemma4.*", r"\.experts\.(?=\w+_proj\.)", ".experts.switch_glu."),
    ("(?!afmoe|dots1|gemma4|llama4).*", r"\.experts\.(?=\w+_proj\.)", ".switch_mlp."),
    ("nemotron_h", r"switch_mlp\.up_proj", "switch_mlp.fc1"),
    ("nemotron_h", r"switch_mlp\.down_proj", "switch_mlp.fc2"),
    ("kimi_linear", r"\.block_sparse_moe\.(?=switch_mlp|shared_experts|\w+_proj)", ".mlp."),
    ("kimi_linear", r"_conv1d\.", "_conv.conv."),
    ("olmo_hybrid", r"\.attention_layer_norm\.", ".input_layernorm."),
    ("olmo_hybrid", r"\.feedforward_layer_norm\.", ".post_attention_layernorm."),
    ("lfm2_moe", r"\.w1\.", ".gate_proj."),
    ("lfm2_moe", r"\.w2\.", ".down_proj."),
    ("lfm2_moe", r"\.w3\.", ".up_proj."),
)
_CONVOLUTION = re.compile(r"(conv_?1d|conv\.conv)\.weight$")
_COUNTED_FROM_ZERO = re.compile(r"(layernorm|model\.norm|\.[qk]_norm)\.weight$")


class MlxNames(Names):
    """mlx-lm's names for a model's tensors, which do not depend on the names in the source's files."""

    def __init__(self, source: Source) -> None:
        super().__init__(source, as_saved=True)
        self._config, self._family = source.config, source.config.model_type
        self.stacks = stacked_experts(self.skeleton)

    def _renamed_for_mlx(self, name: str) -> str:
        for families, pattern, replacement in _RENAMINGS:
            name = re.sub(pattern, replacement, name) if re.fullmatch(families, self._family) else name
        return name

    def _homes(self, name: str) -> list[str]:
        """mlx-lm's names for the tensors among which this one's rows are divided."""
        if name in self.stacks:
            saved = min(super().stored({name: self.loaded[name]}))
            block = re.sub(r"(\.\d+\.\w+)\..*", r"\1", saved).removesuffix(".experts")
            name = f"{block}.experts.{name.rpartition('.')[2]}.weight"
        elif self._family == "granitemoehybrid" and not self.stacks:
            name = name.replace("shared_mlp.input_linear", "mlp.gate_up_proj")
            name = name.replace("shared_mlp.output_linear", "mlp.down_proj")
        else:
            return [self._renamed_for_mlx(name)]
        parts = dict.fromkeys(name.replace("gate_up_proj", part) for part in ("gate_proj", "up_proj"))
        return [self._renamed_for_mlx(part) for part in parts]

    def homes(self, state: dict[str, Tensor]) -> Iterator[tuple[str, Tensor, list[str]]]:
        """Each of the loaded model's tensors, with the name that transformers saves it under and mlx-lm's names."""
        stacks = {name: tensor for name, tensor in state.items() if name in self.stacks}
        others = super().stored({name: tensor for name, tensor in state.items() if name not in stacks})
        return ((name, tensor, self._homes(name)) for name, tensor in (stacks | others).items())

    def stored(self, state: dict[str, Tensor]) -> dict[str, Tensor]:
        """The tensors under mlx-lm's names, one expert at a time and with their values unchanged."""
        found: dict[str, Tensor] = {}
        for name, tensor, homes in self.homes(state):
            for home, rows in zip(homes, _divided(tensor, len(homes)), strict=True):
                if name in self.stacks:
                    module = home.removesuffix(".weight")
                    found |= {f"{module}{EXPERT_MARK}{index}.weight": expert for index, expert in enumerate(rows)}
                else:
                    found[home] = rows
        return found

    def floats(self, state: dict[str, Tensor]) -> Iterator[tuple[str, Tensor]]:
        """Float tensors of the loaded model, as mlx-lm holds them."""
        for name, tensor, homes in self.homes(state):
            pieces = _divided(tensor.mT if self.stacks.get(name) else tensor, len(homes))
            for home, piece in zip(homes, pieces, strict=True):
                piece = piece.mT if self._is_transposed(home) else piece
                piece = piece + 1 if self._is_shifted(home) else piece
                yield home, multiplied(piece, self.multiplier(home))

    def restored(self, name: str, *pieces: Tensor) -> Tensor:
        """The inverse of `floats` for one of the names that `homes` gives, in fp32."""
        found = []
        for home, piece in zip(self._homes(name), pieces, strict=True):
            factor = self.multiplier(home)
            piece = multiplied(piece.float(), None if factor is None else 1 / factor)
            if self._is_shifted(home):
                piece = piece - 1
            found.append(piece.mT if self._is_transposed(home) else piece)
        whole = torch.cat(found, -2) if found[1:] else found[0]
        return whole.mT if self.stacks.get(name) else whole

    def _is_transposed(self, home: str) -> bool:
        return bool(_CONVOLUTION.search(home) or (self._family == "gpt2" and re.search(r"\.c_\w+\.weight$", home)))

    def _is_shifted(self, home: str) -> bool:
        return self._family.startswith(("qwen3_next", "qwen3_5")) and bool(_COUNTED_FROM_ZERO.search(home))

    def multiplier(self, home: str) -> Tensor | None:
        """Falcon-H1's factors, [rows or 1]. transformers applies them as it runs; mlx-lm wants them in the weights."""
        if self._family != "falcon_h1":
            return None
        config, (layer, kind) = self._config, home.split(".")[-2:]
        inner = config.mamba_d_ssm or config.mamba_expand * config.hidden_size
        sizes = [inner, inner, *2 * [config.mamba_n_groups * config.mamba_d_state], config.mamba_n_heads]
        of_inputs = dict.fromkeys(("q_proj", "k_proj", "v_proj"), config.attention_in_multiplier)
        of_inputs["in_proj"] = config.ssm_in_multiplier
        of_outputs = {
            "embed_tokens": config.embedding_multiplier,
            "lm_head": config.lm_head_multiplier,
            "k_proj": config.key_multiplier,
            "o_proj": config.attention_out_multiplier,
            "in_proj": torch.tensor(config.ssm_multipliers).repeat_interleave(torch.tensor(sizes)),
            "out_proj": config.ssm_out_multiplier,
            "gate_proj": config.mlp_multipliers[0],
            "down_proj": config.mlp_multipliers[1],
        }
        return torch.ones(1) * of_outputs.get(layer, 1) * (of_inputs.get(layer, 1) if kind == "weight" else 1)


def _divided(tensor: Tensor, count: int) -> tuple[Tensor, ...]:
    return tensor.chunk(count, -2) if count > 1 else (tensor,)


def multiplied(tensor: Tensor, factors: Tensor | None) -> Tensor:
    """Multiply each row by its factor, and keep the tensor's dtype."""
    if factors is None:
        return tensor
    return (tensor.float() * factors.to(tensor.device).view(-1, *[1] * (tensor.ndim - 1))).to(tensor.dtype)
