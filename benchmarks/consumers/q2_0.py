"""Have llama.cpp run our Q2_0, which the tests' build does not know.

    PATH=NEWER_LLAMA_CPP/bin:$PATH python -m benchmarks.consumers.q2_0

A tiny gpt-oss, whose rows 256 does not divide, gets a size that only Q2_0 reaches, and then Q2_0 for every layer.
`llama-results` must give the logits that the file's values give in transformers, but for its rounding of activations.
"""

import importlib
import sys
import tempfile
from collections import Counter
from pathlib import Path

import torch

from benchmarks.common.records import HERE
from tightgrid.model.source import Source

AMOUNTS = {"size": {"size": 220_000}, "pure": {"type": "Q2_0", "pure": True}}
WORST = 0.05  # of the logits' relative error


@torch.no_grad()
def main() -> None:
    sys.path.insert(0, str(HERE.parent / "tests/support"))
    exporting, releases, tiny = map(importlib.import_module, ("exporting", "releases", "tiny"))
    ids = torch.tensor(tiny.tokenizer()(tiny.prose(60))["input_ids"][:80])
    with tempfile.TemporaryDirectory() as scratch:
        # Every token takes every expert, so that rounding cannot change a router's choice.
        source = releases.save(
            folder := Path(scratch, "source"), "gpt-oss", intermediate_size=192, num_experts_per_tok=4
        )
        for label, amount in AMOUNTS.items():
            native, path = Path(scratch, label), Path(scratch, f"{label}.gguf")
            tiny.quantize(folder, native, calibration=[tiny.prose(2000)], rotate="none", **amount)
            export = exporting.Exporting("gguf", Source(native))
            export.write(path)
            reading = export.read(path, ids)
            if reading.reader != "llama.cpp":
                sys.exit(reading.warning or "llama.cpp's llama-results is not on the PATH.")
            solved, floats = (
                each(input_ids=reading.ids[None]).logits[0, :-1] for each in (Source(native).load(), source)
            )
            types = Counter(each.type for each in export.target.writer.tensors(export.outline).values())
            error, loss = tiny.distance(reading.logits, solved), tiny.distance(solved, floats)
            print(label, dict(types))
            print(f"    llama.cpp is {error:.4f} from the solved model, which is {loss:.2f} from the source.")
            if not types["Q2_0"] or not error < WORST:
                sys.exit("The file has no Q2_0, or llama.cpp computes something else from it.")


if __name__ == "__main__":
    main()
