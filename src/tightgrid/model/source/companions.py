"""The files that go with a model's weights: tokenizer, processor, chat template, code, licence."""

import re
import shutil
from pathlib import Path

from tightgrid.model.source.folder import read_json

COMPANION_FOLDERS = ("additional_chat_templates", "custom_generate")
VOCABULARY = re.compile(
    r"tokenizer\.json|tekken.*\.json|.*vocab.*\.(json|txt)|merges\.txt|.*\.(model|tiktoken)(\.v\w+)?"
)
_WEIGHTS = re.compile(
    r"\.(safetensors|bin|pt|pth|ckpt|h5|msgpack|ot|onnx|onnx_data|gguf|tflite|pkl)(\.index(\.\w+)?\.json)?$"
)
# These describe the source's weights, and would mislead whoever loads ours.
_OF_THE_WEIGHTS = (
    "config.json",
    "tightgrid.json",
    "adapter_config.json",
    "quantize_config.json",
    "quantization_config.json",
    "quant_config.json",
    "hf_quant_config.json",
    "recipe.yaml",
)
_TOKENS = ("added_tokens.json", "special_tokens_map.json")
_TEMPLATES = ("chat_template.jinja", "chat_template.json", "additional_chat_templates")
_OF_THE_TRAINING = re.compile(
    r"README\.md|trainer_(state|log)\.jsonl?|\w+_results\.json|events\.out\..*|zero_to_fp32\.py"
)


def is_weights(name: str) -> bool:
    return bool(_WEIGHTS.search(name))


def companions(folder: Path) -> dict[str, Path]:
    return {
        path.name: path
        for path in sorted(folder.iterdir())
        if (path.is_dir() and path.name in COMPANION_FOLDERS)
        or (path.is_file() and not (path.name.startswith(".") or path.name in _OF_THE_WEIGHTS or is_weights(path.name)))
    }


def overlaid(base: Path, adapter: Path) -> dict[str, Path]:
    """The adapter's over the base's. A vocabulary or a template replaces the base's in all the forms that it has."""
    own = {name: path for name, path in companions(adapter).items() if not _OF_THE_TRAINING.fullmatch(name)}
    inherited = companions(base)
    if any(map(VOCABULARY.fullmatch, own)):
        inherited = {
            name: path for name, path in inherited.items() if not (VOCABULARY.fullmatch(name) or name in _TOKENS)
        }
    settings = read_json(own["tokenizer_config.json"]) if "tokenizer_config.json" in own else {}
    if settings.get("chat_template") or own.keys() & _TEMPLATES:
        inherited = {name: path for name, path in inherited.items() if name not in _TEMPLATES}
    return inherited | own


def copy_all(paths: dict[str, Path], folder: Path) -> None:
    for name, path in paths.items():
        if path.is_dir():
            shutil.copytree(path, folder / name, copy_function=shutil.copyfile)
        else:
            shutil.copyfile(path, folder / name)
