"""Builds transformers' model from a file's keys."""

import reprlib
from typing import Any

import transformers

from tightgrid.errors import first_line
from tightgrid.formats.gguf.decoding import bare_model
from tightgrid.formats.gguf.families.family import Rotary
from tightgrid.formats.gguf.reading.file import GgufFile
from tightgrid.formats.gguf.reading.header import damaged
from tightgrid.formats.gguf.reading.rows import all_values

# The tensors that hold LongRoPE's factors, and transformers' names for them.
LONGROPE_FACTORS = {f"rope_factors_{length}.weight": f"{length}_factor" for length in ("long", "short")}


def _longrope(file: GgufFile, width: int) -> dict[str, Any]:
    if any(file.tensor(name).shape != (width // 2,) for name in LONGROPE_FACTORS):
        raise damaged(file.name, f"its rotary factors are not {width // 2} each")
    return {
        "rope_type": "longrope",
        "factor": 1.0,
        "attention_factor": 1.0,
        "original_max_position_embeddings": file.original_context,
        **{setting: all_values(file.tensor(name)).tolist() for name, setting in LONGROPE_FACTORS.items()},
    }


def _scaling(file: GgufFile) -> dict[str, Any]:
    kind = file.setting("rope.scaling.type", str, "linear")  # llama.cpp takes a factor with no type as linear.
    if kind not in ("none", "linear", "yarn"):
        raise file.unsupported(f"its rotary scaling is {reprlib.repr(kind)}")
    factor = file.setting("rope.scaling.factor", float, file.setting("rope.scale_linear", float, 0.0)) or 1.0
    if kind == "none" or factor == 1:
        return {"rope_type": "default"}
    scaling = {"rope_type": kind, "factor": factor}
    if kind == "yarn":
        scaling["original_max_position_embeddings"] = file.original_context
        for name in ("beta_fast", "beta_slow"):
            if beta := file.setting(f"rope.scaling.yarn_{name}", float, 0.0):
                scaling[name] = beta
    return scaling


def _rope_parameters(file: GgufFile, rotary: Rotary) -> dict[str, Any]:
    head_width = file.settings.get("attention.key_length") or file.setting("attention.key_length", int)
    width = file.setting("rope.dimension_count", int, head_width)
    if width != head_width and not (rotary.partial or rotary.separate):
        raise file.unsupported("its rotary embedding covers only part of a head")
    if not 0 < width <= head_width or width % 2:
        raise damaged(file.name, f"its rope.dimension_count is {width:,}, in heads of {head_width:,}")
    is_longrope = rotary.longrope and LONGROPE_FACTORS.keys() & file.tensors.keys()
    parameters = _longrope(file, width) if is_longrope else _scaling(file)
    parameters["rope_theta"] = file.rope_base("rope.freq_base", 10000.0)
    file.rope_base("rope.freq_base_swa", 10000.0)  # A senseless value shows damage, even where it goes unused.
    if rotary.partial:
        # transformers multiplies this share by the head's width and rounds down.
        share = width / head_width
        parameters["partial_rotary_factor"] = share if int(share * head_width) == width else (width + 0.5) / head_width
    return parameters


def skeleton_of(file: GgufFile) -> Any:
    """The model without weights. The file's tensors later decide whether the head is tied and which biases exist."""
    family = file.family
    names = file.setting_names | {key: name for key, (name, _) in family.optional.items()}
    settings = {name: file.settings[key] for key, name in names.items()}
    settings |= {name: allowed[0] for name, allowed in family.assumed.items()}
    if family.rotary:
        settings["rope_parameters"] = _rope_parameters(file, family.rotary)
    settings |= family.read_settings(file, settings)
    settings |= {"vocab_size": file.vocabulary, "tie_word_embeddings": False}
    settings |= dict.fromkeys(("bos_token_id", "eos_token_id", "pad_token_id"))
    try:
        return bare_model(transformers.AutoConfig.for_model(file.model_type, **settings))
    except Exception as error:  # A configuration's own checks may raise anything.
        raise file.unsupported(f"transformers refuses its settings ({first_line(error)})") from error
