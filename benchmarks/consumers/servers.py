"""Load our exports in the real servers, each in its own environment, and fail if one computes something else.

python -m benchmarks.consumers.servers MODEL --data DIR [--only vllm|gptqmodel|llama.cpp]... [--label NAME]
"""

import argparse
import shlex
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import save_file
from transformers import AutoTokenizer

import tightgrid
from benchmarks.common.environments import ask
from benchmarks.common.records import WORK, record
from benchmarks.common.texts import FILES
from tests.support import llama
from tightgrid.formats.folders.unpacking import unpacked
from tightgrid.formats.native import Checkpoint
from tightgrid.model.source import Source
from tightgrid.model.source.deferred import computed

PROMPTS = ("The capital of France is", "def mean(values):\n")
TEXTS = (
    "Naïve café, Straße; Привет, 世界! 🙂👩‍🔬",
    "def f(x):\n\tif x >= 1234.5:\n        return {'a': x}  # it's fine\r\n\n\n",
    "  two spaces before, and 1000000 after  ",
)
NEW_TOKENS = 16
ROUNDING = 0.25  # nats: a logit between 16 and 32 moves in steps of 0.125 in bf16
Outcome = Iterator[tuple[str, dict[str, Any], bool]]  # what was loaded, figures, and whether they hold


def _llama_cpp_build(server: llama.Server) -> str:
    """conda-forge's programs all call themselves build 1, so there the package's name says it."""
    packages = Path(llama.program("llama-server")).parent.parent.glob("conda-meta/llama.cpp-*.json")
    return next((package.name.split("-")[1] for package in packages), server.ask("/props")["build_info"])


class Trial:
    def __init__(self, model: str, data: Path, work: Path) -> None:
        self.model, self.data, self.work = model, data, work.resolve()
        self.tokenizer = AutoTokenizer.from_pretrained(model)
        self.prompts = self.tokenizer(list(PROMPTS))["input_ids"]

    def exported(self, bits: int, format: str) -> tuple[Path, Path]:
        """The native checkpoint and its export."""
        native = self.work / "exports" / f"{Path(self.model).name}-w{bits}"
        text = {"calibration": self.data / FILES["calibration"], "samples": 4, "seq_len": 512}
        tightgrid.quantize(self.model, native, preset="fast", bits=bits, **text)
        if not (path := Path(f"{native}.{format}")).exists():
            tightgrid.export(native, path, format=format)
        return native, path

    def greedy(self, server: str, native: Path, job: dict[str, Any]) -> tuple[dict[str, Any], bool]:
        job |= {"prompts": self.prompts, "new_tokens": NEW_TOKENS}
        return self.judged(native, ask(server, f"consumers/load_{server}.py", job, self.work))

    @torch.no_grad()
    def judged(self, native: Path, found: dict[str, Any]) -> tuple[dict[str, Any], bool]:
        """Our model reads what the server wrote. Each token must be our choice too, or lose to it by a rounding."""
        model, regrets, gaps = tightgrid.load(native, dtype=torch.float32), [], []
        for prompt, tokens, theirs in zip(
            self.prompts, found.pop("tokens"), found.pop("log_probabilities"), strict=True
        ):
            ours = model(torch.tensor([prompt + tokens])).logits[0, len(prompt) - 1 : -1].log_softmax(-1)
            chosen = ours.gather(1, torch.tensor(tokens)[:, None])[:, 0]
            regrets += (ours.amax(1) - chosen).tolist()
            gaps += (chosen - torch.tensor(theirs)).abs().tolist()
        figures = found | {"same_tokens": regrets.count(0), "tokens": len(regrets), "largest_gap": max(gaps)}
        return figures, max(regrets + gaps) < ROUNDING

    def vllm(self) -> Outcome:
        for format in ("compressed-tensors", "gptq"):
            native, path = self.exported(4, format)
            yield f"{format}, 4 bits", *self.greedy("vllm", native, {"model": str(path)})

    def gptqmodel(self) -> Outcome:
        for bits in (2, 3, 4, 8):
            native, path = self.exported(bits, "gptq")
            checkpoint, weights = Checkpoint(native), self.work / "exports" / "weights.safetensors"
            ours = unpacked(Source(path)).raw_tensors()  # a bf16 model's scales are rounded in the export
            save_file({name: computed(ours[f"{name}.weight"]) for name in checkpoint.schemes}, weights)
            figures, holds = self.greedy("gptqmodel", native, {"model": str(path), "weights": str(weights)})
            yield f"gptq, {bits} bits", figures, holds and not figures["weight_difference"]

    def llama_cpp(self) -> Outcome:
        """With the llama-server on the PATH."""
        native, path = self.exported(4, "gguf")
        texts = [*TEXTS, "a".join(self.tokenizer.all_special_tokens) + "\nb"]
        request = {"n_predict": NEW_TOKENS, "temperature": 0, "n_probs": 1, "ignore_eos": True}
        with llama.serving(shlex.join(["llama-server", "-m", str(path)])) as server:
            same = list(map(server.tokenize, texts)) == self.tokenizer(texts, add_special_tokens=False)["input_ids"]
            steps = [server.ask("/completion", prompt=p, **request)["completion_probabilities"] for p in self.prompts]
            found = {"version": _llama_cpp_build(server), "same_pieces": same}
        found["tokens"], found["log_probabilities"] = (
            [[s[k] for s in each] for each in steps] for k in ("id", "logprob")
        )
        figures, holds = self.judged(native, found)
        yield "gguf, 4 bits", figures, holds and same


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--only", action="append", choices=(servers := ["vllm", "gptqmodel", "llama.cpp"]))
    parser.add_argument("--label", help="keep the figures in results.json, under this name for the model")
    parser.add_argument("--work", type=Path, default=WORK)
    arguments, failed = parser.parse_args(), []
    trial = Trial(arguments.model, arguments.data, arguments.work)
    for server in arguments.only or servers:
        for what, figures, holds in getattr(trial, server.replace(".", "_"))():
            print(server, what, figures, "holds" if holds else "FAILS", flush=True)
            if arguments.label:
                record("consumers", f"{server}|{arguments.label}|{what}", figures | {"holds": holds})
            failed += [] if holds else [f"{server} ({what})"]
    sys.exit(f"Not the same model in {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
