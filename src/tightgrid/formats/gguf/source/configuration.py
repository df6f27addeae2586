"""A float GGUF's config.json.

`reading/configuration.py` leaves the biases, a tied head and some rotary scalings to the file's tensors. Here they
become settings, so that transformers builds the same model unaided.
"""

import copy
import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

from tightgrid.formats.gguf.conversion import HEAD
from tightgrid.formats.gguf.reading.rows import all_values
from tightgrid.formats.gguf.source.file import FloatFile

_BIASES = {"attention_bias": "blk.0.attn_q.bias", "mlp_bias": "blk.0.ffn_up.bias"}
_STOPPED = 1e20  # A frequency that is slowed by more than this stands still.
# Llama 3's original context and its `high_freq_factor`, then others that a fine-tune may have.
_LLAMA3_RAMPS = [(8192, 4), *itertools.product([2**power for power in range(4, 21)], (2, 4, 8, 16, 32))]


def _scalings(factors: Tensor) -> Iterator[dict[str, Any]]:
    """The rotary scalings that a converter may have turned into these `factors`, by which each frequency is slowed."""
    yield {"rope_type": "default"}
    if (factors > _STOPPED).any():
        share, factor = float((factors < _STOPPED).double().mean()), float(factors[0])
        yield {"rope_type": "proportional", "partial_rotary_factor": share} | ({"factor": factor} if factor > 1 else {})
    for context, high in _LLAMA3_RAMPS:
        ramp = {"low_freq_factor": 1.0, "high_freq_factor": float(high), "original_max_position_embeddings": context}
        yield {"rope_type": "llama3", "factor": float(factors.max())} | ramp


def _rope_of(config: Any) -> dict[str, Any]:
    """The rotary parameters of the blocks with full attention. Changing them changes `config`."""
    return config.rope_parameters.get("full_attention", config.rope_parameters)


def _computed_rope(config: Any) -> tuple[Tensor, float]:
    """transformers' frequencies and its factor for the attention, for a rotary embedding that is scaled."""
    kind = {"layer_type": "full_attention"} if "full_attention" in config.rope_parameters else {}
    return ROPE_INIT_FUNCTIONS[_rope_of(config)["rope_type"]](config, **kind)


def _scaling_by_frequency(file: FloatFile, config: Any) -> dict[str, Any]:
    factors, rope = all_values(file.tensor("rope_freqs.weight")), _rope_of(config)
    plain = rope["rope_theta"] ** -(torch.arange(len(factors)) / len(factors))
    for scaling in _scalings(factors) if rope["rope_type"] == "default" else ():
        _rope_of(trial := copy.deepcopy(config)).update(scaling)
        frequencies = plain if scaling["rope_type"] == "default" else _computed_rope(trial)[0]
        if torch.allclose(frequencies, plain / factors, rtol=1e-4, atol=1 / _STOPPED):
            return scaling
    raise file.unsupported("its rope_freqs.weight is no rotary scaling that transformers has")


def _complete_rope(file: FloatFile, config: Any) -> None:
    rope = _rope_of(config)
    if "rope_freqs.weight" in file.tensors:
        rope |= _scaling_by_frequency(file, config)
    if (factor := file.setting("rope.scaling.attn_factor", float, 1.0)) != 1:
        if rope["rope_type"] not in ("yarn", "longrope"):
            raise file.unsupported("it has a rope.scaling.attn_factor without YaRN or LongRoPE")
        rope["attention_factor"] = factor * _computed_rope(config)[1]
    if rope["rope_type"] == "longrope":
        rope["factor"] = max(config.max_position_embeddings / file.original_context, 1.0)


def completed_config(file: FloatFile, model: Any) -> Any:
    """`model` is the one that `reading` has filled from the file."""
    config = copy.deepcopy(model.config)
    config.architectures, config.dtype = [type(model).__name__], file.dtype
    config.tie_word_embeddings = HEAD not in file.tensors
    for setting, tensor in _BIASES.items():
        if hasattr(config, setting) and setting not in file.family.assumed:
            setattr(config, setting, tensor in file.tensors)
    if file.family.rotary:
        _complete_rope(file, config)
    return config
