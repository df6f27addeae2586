"""Quantize any model with any recipe on the benchmark's protocol, and score it.

python -m benchmarks.quality.protocol openai-community/gpt2 --data DIR bits=3 preset=paper rotate=hadamard
"""

import argparse
import json
import tempfile
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM
from transformers.pytorch_utils import Conv1D

import tightgrid
from benchmarks.common.texts import FILES, WINDOWS, windows
from tightgrid.cli.process import prepare_process

prepare_process()  # as the command does; the peers' processes inherit it

UNTIMED = ("writing", "checking")  # the protocol times from the loaded model to the last quantized layer


class Scorer:
    """Scores every tool's result the same way: dense fp32 weights in plain transformers."""

    def __init__(self, model: str, data: Path, split: str, count: int = WINDOWS, cache: Path | None = None) -> None:
        """The original's log-probabilities take gigabytes, and are kept in the folder `cache` if one is given."""
        self.model, self.ids = model, windows(model, data, split, count)
        kept = None if cache is None else cache / f"{Path(model).name}-{split}-{count}.safetensors"
        if kept is not None and kept.exists():
            self.reference = load_file(kept)["reference"]
            return
        original = self._open(model)
        self.reference = torch.empty(count, self.ids.shape[1] - 1, original.config.vocab_size)
        for index, ids in enumerate(self.ids):
            self.reference[index] = self._log_probabilities(original, ids)
        if kept is not None:
            save_file({"reference": self.reference}, kept)

    @staticmethod
    def _open(model: str | Path) -> Any:
        return AutoModelForCausalLM.from_pretrained(model, dtype=torch.float32)

    @staticmethod
    @torch.no_grad()
    def _log_probabilities(model: Any, ids: torch.Tensor) -> torch.Tensor:
        return model(ids[None], use_cache=False).logits[0, :-1].log_softmax(-1)

    def score(self, model: Any) -> dict[str, float]:
        kl = nll = 0.0
        for ids, theirs in zip(self.ids, self.reference, strict=True):
            ours = self._log_probabilities(model, ids)
            nll -= float(ours.gather(1, ids[1:, None]).mean())
            kl += sum(float((p - q).mul_(p.exp()).sum()) for p, q in zip(theirs.split(16), ours.split(16), strict=True))
        return {"kl": kl / self.ids[:, 1:].numel(), "perplexity": float(torch.tensor(nll / len(self.ids)).exp())}

    def of_folder(self, folder: Path) -> dict[str, float]:
        return self.score(self._open(folder))

    def of_weights(self, weights: dict[str, torch.Tensor]) -> dict[str, float]:
        """These [out, in] weights, by layer, put into the original model. A tied table stays tied."""
        model = self._open(self.model)
        for name, weight in weights.items():
            layer = model.get_submodule(name)
            layer.weight.data = weight.T.contiguous() if isinstance(layer, Conv1D) else weight
        return self.score(model)


def run_tightgrid(model: str, data: Path, folder: Path, options: dict[str, Any]) -> dict[str, Any]:
    """Leave the dense result in `folder`/dense, unless it is there; return its seconds, bits and recipe."""
    if not (folder / "done.json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        rows = windows(model, data, "calibration").tolist()
        (folder / "windows.jsonl").write_text("".join(json.dumps({"input_ids": row}) + "\n" for row in rows))
        given = {"calibration": folder / "windows.jsonl", "samples": len(rows), "seq_len": len(rows[0])}
        summary = tightgrid.quantize(model, folder / "native", **given | options)
        tightgrid.export(folder / "native", folder / "dense", format="dense")
        seconds = sum(value for phase, value in summary.phases.items() if phase not in UNTIMED)
        facts = {name: summary[name] for name in ("bits_per_weight", "phases", "layers", "notes", "recipe")}
        (folder / "done.json").write_text(json.dumps({"seconds": seconds, **facts}))
    return json.loads((folder / "done.json").read_text())


def parse_options(words: list[str]) -> dict[str, Any]:
    def value(text: str) -> Any:
        try:
            return json.loads(text)
        except ValueError:
            return text

    return {word.partition("=")[0].replace("-", "_"): value(word.partition("=")[2]) for word in words}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("options", nargs="*", metavar="OPTION=VALUE")
    parser.add_argument("--data", type=Path, required=True, help="a folder with " + ", ".join(FILES.values()))
    parser.add_argument("--score-on", action="append", choices=list(FILES), help="default: wikitext2")
    arguments = parser.parse_intermixed_args()
    with tempfile.TemporaryDirectory() as scratch:
        result = run_tightgrid(arguments.model, arguments.data, Path(scratch), parse_options(arguments.options))
        for split in arguments.score_on or ["wikitext2"]:
            result[split] = Scorer(arguments.model, arguments.data, split).of_folder(Path(scratch) / "dense")
    print(json.dumps(result, indent=2))


if __name__ == "__main__":
    main()
