"""Draft heads (MTP) for the tiny releases, and a plain way of running one. transformers has neither."""

import copy

import releases
import tiny
import torch
import transformers
from safetensors.torch import load_file, save_file

FAMILIES = ("qwen3.5", "qwen3.5-moe", "qwen3-next", "glm4-moe")
_QWEN = {"eh_proj": "fc", "enorm": "pre_fc_norm_embedding", "hnorm": "pre_fc_norm_hidden", "shared_head.norm": "norm"}


def stored_name(part, is_qwen):
    module = part.removesuffix(".weight")
    if not is_qwen:
        return f"model.layers.2.{part}"
    return f"mtp.{_QWEN[module]}.weight" if module in _QWEN else f"mtp.layers.0.{part}"


def save(folder, name, side_file=None, stacked=False, whole=False, **changes):
    """The head's block is a shuffled copy of the last one. GLM's has a table and an output matrix of its own."""
    model = releases.save(folder, name, whole, spare=False, **changes)
    tensors, is_qwen, width = load_file(folder / "model.safetensors"), "qwen" in name, model.lm_head.in_features
    like = model.state_dict() if stacked else tensors
    head = {key.split(".layers.1.")[1]: tensor for key, tensor in like.items() if ".layers.1." in key}
    if not is_qwen:
        head |= {"embed_tokens.weight": model.lm_head.weight, "shared_head.head.weight": model.lm_head.weight}
    head = {part: each.detach().flatten()[torch.randperm(each.numel())].view(each.shape) for part, each in head.items()}
    head |= {f"{norm}.weight": 0.2 * torch.randn(width) + (not is_qwen) for norm in _QWEN if "norm" in norm}
    head["eh_proj.weight"] = 0.08 * torch.randn(width, 2 * width)
    head = {stored_name(part, is_qwen): tensor for part, tensor in head.items()}
    if side_file:
        save_file(head, folder / side_file)
    else:
        tiny.edit_tensors(folder, lambda tensors: tensors.update(head))
    return folder


def _block_as_a_model(model, tensors, is_qwen):
    config = copy.deepcopy(model.config)
    config.num_hidden_layers, config.tie_word_embeddings = 1, False
    vars(config).update({"layer_types": ["full_attention"]} if is_qwen else {"first_k_dense_replace": 0})
    block = stored_name("", is_qwen)
    state = {"model.layers.0." + key.removeprefix(block): each for key, each in tensors.items() if block in key}
    state["model.norm.weight"] = tensors[stored_name("shared_head.norm.weight", is_qwen)]
    state["model.embed_tokens.weight"] = tensors.get(f"{block}embed_tokens.weight", model.model.embed_tokens.weight)
    state["lm_head.weight"] = tensors.get(f"{block}shared_head.head.weight", model.lm_head.weight)
    return type(model).from_pretrained(None, config=config, state_dict=state)


@torch.no_grad()
def logits(folder, ids, steps=2):
    """[steps, tokens, vocabulary]. The first step reads the model's hidden states, and each later one its own."""
    tensors = {key: each for file in folder.glob("*.safetensors") for key, each in load_file(file).items()}
    model = transformers.AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
    head = _block_as_a_model(model, tensors, is_qwen := "qwen" in model.config.model_type)

    def normed(values, norm):
        gain = tensors[stored_name(f"{norm}.weight", is_qwen)] + is_qwen
        return torch.nn.functional.rms_norm(values, gain.shape, gain, model.config.rms_norm_eps)

    hidden, found = model.model(input_ids=ids[None, :-steps], use_cache=False).last_hidden_state, []
    for step in range(1, steps + 1):
        embedded = head.model.embed_tokens(ids[None, step : len(ids) - steps + step])
        joined = torch.cat([normed(embedded, "enorm"), normed(hidden, "hnorm")], -1)
        stream = joined @ tensors[stored_name("eh_proj.weight", is_qwen)].T
        hidden = head.model(inputs_embeds=stream, use_cache=False).last_hidden_state
        found.append(head.lm_head(hidden)[0])
    return torch.stack(found)
