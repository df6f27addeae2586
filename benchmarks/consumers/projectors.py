"""Compare our mmproj files with those of llama.cpp's converter, and what llama.cpp sees in them with transformers.

    PATH=NEWER_LLAMA_CPP/bin:$PATH python -m benchmarks.consumers.projectors LLAMA_CPP_CHECKOUT [FAMILY]...

The models are tiny and random, in bf16. `llama-server` reads an image of noise with the printed command, and saves
the embeddings. Its answer must also stay the same, at 8 bits, under each rotation that the family takes.
"""

import importlib
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.io import wavfile

from benchmarks.consumers.converter import named_families

WORST_EMBEDDING, WORST_ANSWER = 0.03, 0.1  # relative errors
ROTATIONS = {"qwen3.5": ("fused", "hadamard"), "qwen3.5-moe": ("fused", "hadamard"), "mistral3": ("fused",)}
EIGHT_BITS = {"type": "Q8_0", "pure": True}
_ROW_END = "v.token_embd.img_break"  # The converter skips Mistral 3's embedding table, from which it would take this.


def differences(source: Path, ours: Path, theirs: Path) -> Iterator[str]:
    """Of the keys under `clip.`, and of the tensors' names, types, shapes and bytes."""
    import gguf

    conversion = importlib.import_module("conversion")
    (architecture,) = conversion.ModelBase.load_hparams(source, False)["architectures"]
    kind = conversion.get_model_class(architecture, mmproj=True)
    kind(source, gguf.LlamaFileType.MOSTLY_BF16, theirs, eager=True).write()
    files = [gguf.GGUFReader(path) for path in (ours, theirs)]
    keys = [{n: (f.types, f.contents()) for n, f in file.fields.items() if n.startswith("clip.")} for file in files]
    tensors = [
        {t.name: (t.tensor_type.name, t.shape.tolist(), hash(t.data.tobytes())) for t in f.tensors} for f in files
    ]
    print(f"    {len(keys[1])} keys and {len(tensors[1])} tensors in the converter's file")
    if _ROW_END in tensors[0].keys() - tensors[1].keys():
        print(f"    it lacks {_ROW_END}, which llama.cpp needs")
        del tensors[0][_ROW_END]
    for here, there in (keys, tensors):
        for name in sorted(name for name in here.keys() | there.keys() if here.get(name) != there.get(name)):
            yield f"{name}: {here.get(name)} here, {there.get(name)} there"


def patches(pixels: torch.Tensor, side: int) -> tuple[torch.Tensor, torch.Tensor]:
    """As Gemma 4 takes an image: each patch with its colours last, and each patch's column and row."""
    grid = pixels.unfold(1, side, side).unfold(2, side, side).permute(1, 2, 3, 4, 0)
    places = torch.cartesian_prod(*map(torch.arange, grid.shape[:2])).flip(1)
    return grid.flatten(2).flatten(0, 1)[None], places[None]


def image_embeddings(name: str, model: Any, pixels: torch.Tensor) -> torch.Tensor:
    """What transformers gives the language model for an image that needs no resizing."""
    seeing, tiny = map(importlib.import_module, ("seeing", "tiny"))
    mean, deviation = (torch.tensor(each)[:, None, None] for each in seeing.PIXELS.values())
    normed, (height, width) = (pixels - mean) / deviation, pixels.shape[1:]
    if name.startswith("qwen"):  # in squares of four patches, each with two equal frames
        squares = normed.view(3, height // 8, 2, 4, width // 8, 2, 4).permute(1, 4, 2, 5, 0, 3, 6).flatten(0, 3)
        inputs = torch.stack([squares] * 2, 2).flatten(1), torch.tensor([[1, height // 4, width // 4]])
    elif name.startswith("gemma4"):
        inputs = patches(pixels, 6 if name == "gemma4-unified" else 2)
    else:
        inputs = (normed[None], torch.tensor([[height, width]])) if name == "mistral3" else (normed[None],)
    found = torch.cat([each.view(-1, 64) for each in model.model.get_image_features(*inputs).pooler_output])
    if name != "mistral3":
        return found
    row_end = model.get_input_embeddings().weight[len(tiny.tokenizer())][None]
    return torch.cat([each for row in found.split(width // 8) for each in (row, row_end)][:-1])


def sound_embeddings(name: str, model: Any, sound: np.ndarray) -> torch.Tensor:
    import transformers

    kind = "Gemma4UnifiedAudioFeatureExtractor" if name == "gemma4-unified" else "Gemma4AudioFeatureExtractor"
    features = getattr(transformers, kind)()([sound], sampling_rate=16000, return_tensors="pt")
    return model.model.get_audio_features(features["input_features"], features["input_features_mask"]).pooler_output[0]


@torch.no_grad()
def embeddings_agree(name: str, model: Any, command: str, scratch: Path) -> bool:
    seeing, tiny = map(importlib.import_module, ("seeing", "tiny"))
    width, height = {"gemma3": (32, 32), "gemma4": (60, 48), "gemma4-unified": (60, 48)}.get(name, (48, 32))
    expected = {"image.ppm": image_embeddings(name, model, seeing.save_image(scratch / "image.ppm", width, height))}
    if name.startswith("gemma4"):
        wavfile.write(scratch / "sound.wav", 16000, sound := np.random.default_rng(0).normal(0, 0.1, 16000).astype("f"))
        expected["sound.wav"] = sound_embeddings(name, model, sound)
    os.environ["MTMD_DEBUG_EMBEDDINGS"], errors = str(dump := scratch / "embeddings"), []
    for file, embeddings in expected.items():
        seeing.predictions(command, [scratch / file], *["--image-max-tokens", "80"] * name.startswith("gemma4"))
        found = torch.from_numpy(np.fromfile(dump, np.float32, offset=8)).view(-1, 64)
        errors.append(tiny.distance(found, embeddings))
        print(f"    llama.cpp's {len(found)} embeddings of {file} are {errors[-1]:.4f} from transformers'")
    del os.environ["MTMD_DEBUG_EMBEDDINGS"]
    return max(errors) < WORST_EMBEDDING


def compare(name: str, scratch: Path) -> bool:
    seeing, tiny = map(importlib.import_module, ("seeing", "tiny"))
    seeing.save(source := scratch / "source", name, torch.bfloat16)
    # Every token takes every expert, so that rounding cannot change a router's choice.
    if name.endswith("-moe"):
        tiny.edit_json(source / "config.json", lambda config: config["text_config"].update(num_experts_per_tok=4))
    model = importlib.import_module("transformers").AutoModelForImageTextToText.from_pretrained(source, dtype="float32")

    def command(rotate: str) -> str:
        options = EIGHT_BITS | {"rotate": rotate, "calibration": [tiny.prose(2000)]}
        return tiny.quantize(source, scratch / f"{rotate}.gguf", **options).commands["llama.cpp"]

    print(f"{name}:")
    passed = embeddings_agree(name, model, plain := command("none"), scratch)
    for difference in differences(source, scratch / "mmproj-none.gguf", scratch / "theirs.gguf"):
        print(f"    {difference}")
        passed = False
    if name in ROTATIONS:
        lines = {f"--rotate {rotate}": command(rotate) for rotate in ROTATIONS[name]}
        lines["the wrong mmproj"] = plain.replace("mmproj-none", "mmproj-fused")
        expected = seeing.predictions(plain, images := [scratch / "image.ppm"])
        errors = {label: tiny.distance(seeing.predictions(line, images), expected) for label, line in lines.items()}
        print("    the answer's logits move by", ", ".join(f"{error:.3f} with {by}" for by, error in errors.items()))
        passed &= errors.pop("the wrong mmproj") > WORST_ANSWER > max(errors.values())
    return passed


def main() -> None:
    families = named_families(__doc__)
    failed = []
    for name in families or importlib.import_module("seeing").WHOLE:
        with tempfile.TemporaryDirectory() as scratch:
            failed += [] if compare(name, Path(scratch)) else [name]
    if failed:
        sys.exit(f"These differ: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
