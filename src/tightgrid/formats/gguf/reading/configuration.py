"""transformers' model for a file's settings."""

import reprlib
from typing import Any

import torch
import transformers

from tightgrid.errors import first_line
from tightgrid.formats.gguf.reading.file import GgufFile
from tightgrid.formats.gguf.reading.header import damaged


def _rope(file: GgufFile) -> dict[str, Any]:
    """What a configuration can say of the rotary embedding. llama.cpp takes a factor with no type for a linear one."""
    width, kind = file.settings["attention.key_length"], file.setting("rope.scaling.type", str, "linear")
    if file.setting("rope.dimension_count", int, width) != width:
        raise file.unsupported("its rotary embedding covers only part of a head")
    if kind not in ("none", "linear", "yarn"):
        raise file.unsupported(f"its rotary scaling is {reprlib.repr(kind)}")
    if (base := file.setting("rope.freq_base", float, 10000.0)) <= 1:
        raise damaged(file.name, f"its rope.freq_base is {base}")
    factor = file.setting("rope.scaling.factor", float, file.setting("rope.scale_linear", float, 0.0)) or 1.0
    if kind == "none" or factor == 1:
        return {"rope_type": "default", "rope_theta": base}
    found = {"rope_type": kind, "rope_theta": base, "factor": factor}
    if kind == "yarn":
        context = file.setting("rope.scaling.original_context_length", int, 0) or file.settings["context_length"]
        betas = {name: file.setting(f"rope.scaling.yarn_{name}", float, 0.0) for name in ("beta_fast", "beta_slow")}
        found |= {"original_max_position_embeddings": context} | {name: beta for name, beta in betas.items() if beta}
    return found


def skeleton_of(file: GgufFile) -> Any:
    """With no weights. Whether the head is tied, and which layers have a bias, is left to the file's tensors."""
    given = {name: file.settings[key] for key, name in file.family.keys.items()}
    given |= {name: values[0] for name, values in file.family.assumed.items()}
    given |= {"rope_parameters": _rope(file)} if file.family.rotary else {}
    given |= {"vocab_size": file.vocabulary, "tie_word_embeddings": False, "bos_token_id": None, "eos_token_id": None}
    try:
        config = transformers.AutoConfig.for_model(file.family.model_types[0], **given)
        with torch.device("meta"):
            return transformers.AutoModelForCausalLM.from_config(config, dtype=torch.float32)
    except Exception as error:  # a configuration's own checks may raise anything
        raise file.unsupported(f"transformers refuses its settings ({first_line(error)})") from error
