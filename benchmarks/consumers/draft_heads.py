"""Have llama.cpp draft with the heads (MTP) that we keep, and compare its drafts with those from the converter's file.

    PATH=NEWER_LLAMA_CPP/bin:$PATH python -m benchmarks.consumers.draft_heads LLAMA_CPP_CHECKOUT [FAMILY]...

The models are tiny and random. Ours are at 8 bits: plain, with `--rotate fused`, and with `--rotate hadamard`. Each
prompt's first round of three drafts is compared, as far as the server's log tells: the likeliest tokens, and their
probabilities. A file of `--type Q4_K_M` must also be no larger than llama-quantize's.
"""

import importlib
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.consumers.converter import convert, named_families

PROMPTS, ROUND = 60, 3
LEAST = {"none": 0.85, "fused": 0.7, "hadamard": 0.85}  # of the first drafts must be those from the converter's file
_CANDIDATE = re.compile(r"draft candidate +0, pos +\d+: +(\d+) \( *([\d.]+)\)")

Round = list[tuple[int, float]]  # each draft's token and probability


def first_rounds(command: str, log: Path) -> list[Round]:
    """The model's first token is forced, so that every file's head starts from the same tokens."""
    llama, tiny = map(importlib.import_module, ("llama", "tiny"))
    tokenizer = tiny.tokenizer()
    with llama.serving(command, "-np", "1", "-lv", "5", "--log-file", str(log)) as server:
        for seed in range(PROMPTS + 1):  # The log may lag behind the last answer.
            *prompt, forced = tokenizer(tiny.prose(12, seed))["input_ids"]
            options = {"n_predict": ROUND + 2, "temperature": 0, "logit_bias": [[forced, 1e3]], "cache_prompt": False}
            server.ask("/completion", prompt=prompt, **options)
    tasks = log.read_text(errors="replace").split("processing task, is_child")[1 : PROMPTS + 1]
    rounds = [[(int(token), float(chance)) for token, chance in _CANDIDATE.findall(task)[:ROUND]] for task in tasks]
    if [len(each) for each in rounds] != [ROUND] * PROMPTS:
        sys.exit(f"{command} has not drafted for every prompt.")
    return rounds


def agreement(ours: list[Round], theirs: list[Round], depth: int) -> float:
    """The share of prompts whose first `depth` drafts are the same."""
    pairs = zip(ours, theirs, strict=True)
    return sum([t for t, _ in one[:depth]] == [t for t, _ in other[:depth]] for one, other in pairs) / len(ours)


def compare(family: str, scratch: Path) -> bool:
    from tightgrid.formats.gguf.metadata import metadata_of
    from tightgrid.formats.gguf.reading.shards import read_shards
    from tightgrid.model.source import Source

    drafts, tiny = map(importlib.import_module, ("drafts", "tiny"))
    # Every token takes every expert, so that rounding cannot change a router's choice.
    changes = {} if family == "qwen3.5" else {"num_experts_per_tok": 4}
    source, floats = drafts.save(scratch / "source", family, **changes), scratch / "float.gguf"
    keys = {key: value for key, value in metadata_of(Source(source)).keys.items() if key.startswith("tokenizer.")}
    convert(family, source, floats, keys, drafts=True)
    theirs = first_rounds(f"llama-server -m {floats} --spec-type draft-mtp", scratch / "float.log")
    print(f"{family}: another prompt has the same first draft in {agreement(theirs[1:], theirs[:-1], 1):.0%}")
    options, passed = {"calibration": [tiny.prose(2000)]}, True
    for rotate in [each for each in LEAST if (each, family) != ("hadamard", "glm4-moe")]:
        summary = tiny.quantize(source, scratch / f"{rotate}.gguf", type="Q8_0", pure=True, rotate=rotate, **options)
        ours = first_rounds(summary.commands["llama.cpp"], scratch / f"{rotate}.log")
        gaps = [abs(one[0][1] - other[0][1]) for one, other in zip(ours, theirs, strict=True)]
        table = ", table rotated" * ("prism.hadamard.inverse_weight_names" in read_shards(Path(summary.output)).keys)
        print(
            f"    --rotate {rotate}{table}: the same first draft in {agreement(ours, theirs, 1):.0%}, and all three in "
            f"{agreement(ours, theirs, ROUND):.0%}. Its probability is {sum(gaps) / len(gaps):.3f} off."
        )
        passed &= agreement(ours, theirs, 1) >= LEAST[rotate] and summary.checked_by == "llama.cpp"
    subprocess.run(["llama-quantize", floats, scratch / "theirs.gguf", "Q4_K_M", "1"], check=True, capture_output=True)
    size = tiny.quantize(source, scratch / "ours.gguf", type="Q4_K_M", **options).file_bytes
    limit = (scratch / "theirs.gguf").stat().st_size
    print(f"    Q4_K_M takes {size:,} bytes, and llama-quantize's {limit:,}.")
    return passed and 0.95 * limit < size < limit + 512  # The keys differ, and a tiny model has few steps.


def main() -> None:
    families = named_families(__doc__)
    failed = []
    for family in families or importlib.import_module("drafts").FAMILIES:
        with tempfile.TemporaryDirectory() as scratch:
            failed += [] if compare(family, Path(scratch)) else [family]
    if failed:
        sys.exit(f"These differ from the converter's: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
