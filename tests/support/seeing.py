"""Tiny random models with parts for images and sound, in the layouts of their releases."""

import base64
import json

import llama
import releases
import tiny
import torch
import transformers

_TOWER = {"hidden_size": 32, "intermediate_size": 48, "num_hidden_layers": 3, "num_attention_heads": 2}
_QWEN = {"depth": 2, "hidden_size": 32, "intermediate_size": 48, "num_heads": 2, "out_hidden_size": 64}
_QWEN |= {"num_position_embeddings": 16, "patch_size": 4}
_GEMMA4 = _TOWER | {"num_key_value_heads": 2, "head_dim": 16, "position_embedding_size": 256, "patch_size": 2}
_CONFORMER = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2, "output_proj_dims": 48}
_UNIFIED = {"patch_size": 2, "mm_embed_dim": 32, "output_proj_dims": 32, "mm_posemb_size": 64}
# By a name of our own: the language model's name in `releases`, the whole model's type, and its further settings.
WHOLE = {
    "qwen3.5": ("qwen3.5", "qwen3_5", {"vision_config": _QWEN}),
    "qwen3.5-moe": ("qwen3.5-moe", "qwen3_5_moe", {"vision_config": _QWEN}),
    "gemma3": (
        "gemma3",
        "gemma3",
        {"vision_config": _TOWER | {"image_size": 32, "patch_size": 4, "vision_use_head": False}}
        | {"mm_tokens_per_image": 16},
    ),
    "gemma4": (
        "gemma4-small",
        "gemma4",
        {"vision_config": _GEMMA4 | {"use_clipped_linears": True, "standardize": True}, "audio_config": _CONFORMER},
    ),
    "gemma4-unified": (
        "gemma4-moe",
        "gemma4_unified",
        {"vision_config": _UNIFIED, "audio_config": {"audio_embed_dim": 640}},
    ),
    "mistral3": (
        "mistral3",
        "mistral3",
        {"vision_config": _TOWER | {"model_type": "pixtral", "head_dim": 16, "patch_size": 4, "hidden_act": "silu"}},
    ),
}
PIXELS = {"image_mean": [0.4, 0.5, 0.6], "image_std": [0.3, 0.25, 0.2]}
_UNSCALED = {"image_mean": [0.0] * 3, "image_std": [1.0] * 3, "do_normalize": False}
_TEMPLATE = "{% for message in messages %}{{ message.role }}: {{ message.content }}\n{% endfor %}assistant:"


def _as_published(tensors):
    """Gemma 3's files have one more level than transformers saves today."""
    for name in [name for name in tensors if name.startswith("vision_tower.") and ".vision_model." not in name]:
        tensors[name.replace("vision_tower.", "vision_tower.vision_model.")] = tensors.pop(name)


@torch.no_grad()
def save(folder, name, dtype=torch.float32):
    language, kind, settings = WHOLE[name]
    text = releases.config(language, whole=False, max_position_embeddings=512).to_dict()
    if name == "gemma4-unified":
        text = tiny.SIZES | releases.LANGUAGE["gemma4-small"][1] | {"max_position_embeddings": 512}
        text = {key: value for key, value in text.items() if "per_layer" not in key}
    parts = {key: each | {"initializer_range": 0.2} if "config" in key else each for key, each in settings.items()}
    is_tied = name.startswith("gemma") or text["tie_word_embeddings"]
    config = transformers.AutoConfig.for_model(kind, text_config=text, tie_word_embeddings=is_tied, **parts)
    torch.manual_seed(0)
    model = transformers.AutoModelForImageTextToText.from_config(config, attn_implementation="eager").eval()
    for path, tensor in model.state_dict().items():
        if path.endswith(("put_min", "put_max")):  # the bounds of Gemma 4's layers
            tensor.uniform_(2, 3).mul_(1 if path.endswith("max") else -1)
        elif tensor.ndim == 1 or path.endswith(("projection_weight", "embedding_table", "pos_embedding")):
            tensor += 0.2 * torch.randn_like(tensor)
    model.to(dtype).save_pretrained(folder)
    if name == "gemma3":
        tiny.edit_tensors(folder, _as_published)
    tokenizer = tiny.tokenizer(chat_template=_TEMPLATE)
    tokenizer.add_tokens(["[IMG_BREAK]"], special_tokens=True)
    tokenizer.save_pretrained(folder)
    pixels = _UNSCALED if name.startswith("gemma4") else PIXELS
    (folder / "preprocessor_config.json").write_text(json.dumps(pixels | {"image_seq_length": 16}))
    return model


def save_image(path, width, height, seed=0):
    """Noise, as a PPM file. Returns its pixels [3, height, width], from 0 to 1."""
    values = torch.randint(256, (height, width, 3), generator=torch.Generator().manual_seed(seed), dtype=torch.uint8)
    path.write_bytes(f"P6 {width} {height} 255\n".encode() + values.numpy().tobytes())
    return values.permute(2, 0, 1) / 255


def _as_content(path):
    data = base64.b64encode(path.read_bytes()).decode()
    if path.suffix == ".wav":
        return {"type": "input_audio", "input_audio": {"data": data, "format": "wav"}}
    return {"type": "image_url", "image_url": {"url": f"data:image/x-portable-pixmap;base64,{data}"}}


def predictions(command, files, *arguments):
    """[files, vocabulary]: llama-server's centred logits for its answer's first token, given each image or sound."""
    found = torch.full((len(files), tiny.VOCABULARY), -30.0)
    with llama.serving(command, "--no-warmup", "--image-min-tokens", "4", *arguments) as server:
        for row, path in zip(found, files, strict=True):
            content = [{"type": "text", "text": "the grid"}, _as_content(path)]
            options = {"max_tokens": 1, "logit_bias": [["a", 1e3]], "logprobs": True, "top_logprobs": len(row)}
            answer = server.chat([{"role": "user", "content": content}], **options)
            for each in answer["choices"][0]["logprobs"]["content"][0]["top_logprobs"]:
                row[each["id"]] = each["logprob"]
    return found - found.mean(1, keepdim=True)
