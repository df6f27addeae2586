"""The protocol's tokens. `data` is a folder with c4/{train,validation}.jsonl and wikitext2/{valid,test}.txt."""

import json
from pathlib import Path

import torch
from transformers import AutoTokenizer

WINDOWS, LENGTH = 32, 512
FILES = {
    "calibration": "c4/train.jsonl",
    "wikitext2": "wikitext2/test.txt",
    "c4": "c4/validation.jsonl",
    "tuning": "wikitext2/valid.txt",  # for choosing settings, never for reporting
}


def windows(model: str, data: Path, split: str, count: int = WINDOWS) -> torch.Tensor:
    """[count, LENGTH]: the start of the text, with no special tokens."""
    path = data / FILES[split]
    with path.open(encoding="utf-8") as file:
        text = "\n\n".join(json.loads(row)["text"] for row in file) if path.suffix == ".jsonl" else file.read(10**6)
    tokens = AutoTokenizer.from_pretrained(model)(text, add_special_tokens=False, verbose=False)["input_ids"]
    return torch.tensor(tokens[: count * LENGTH]).view(count, LENGTH)
