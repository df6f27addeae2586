"""The parts of `gpu.py` that quantize a random sample of a large model, and project the whole model's time from it."""

import json
import resource
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import torch
from transformers import AutoConfig

from benchmarks.common.parts import Failed, Report
from benchmarks.common.random_models import llama_settings, random_model, stored_shapes, write_tokenizer
from benchmarks.speed.gpu_meter import OUTSIDE, Meter, opened
from tightgrid.job import plan
from tightgrid.job.quantize import quantize
from tightgrid.job.summary import Summary
from tightgrid.kernels.gpu import GpuKernel
from tightgrid.model.sketch import Sketch
from tightgrid.model.source import Source
from tightgrid.progress import show_with, size_text
from tightgrid.runtime.workspace import Workspace

Settings = dict[str, Any]  # of a config.json

_SHARED = {"head_dim": 128, "max_position_embeddings": 4096, "bos_token_id": 0, "eos_token_id": 0}
_QWEN = {
    "model_type": "qwen3_moe",
    "num_hidden_layers": 48,
    "hidden_size": 2048,
    "moe_intermediate_size": 768,
    "num_attention_heads": 32,
    "num_key_value_heads": 4,
    "num_experts": 128,
    "num_experts_per_tok": 8,
    "norm_topk_prob": True,
    "vocab_size": 151936,
    "tie_word_embeddings": False,
}
MODELS = {
    "llama": ("Llama-3.1-8B", _SHARED | llama_settings("Llama-3.1-8B") | {"num_hidden_layers": 32}),
    "qwen": ("Qwen3-30B-A3B", _SHARED | _QWEN),
}
OUTPUTS = {"gguf": {"format": "gguf"}, "nvfp4": {"format": "compressed-tensors", "type": "NVFP4"}}
_VOCABULARY = 2**14  # of a sample: the least at which a table rests on the host, as a real one does
_WORST_LOSS = 0.25  # of a layer, as a share of its output. At 4 bits it is about 0.01
_QUIET = 10  # seconds between two lines about one task

COMPILING = "compiling"
_TASKS = {"Measuring damage": "allocation: blocks"}  # tasks that are timed apart from the rest of their pass
# What each pass's time is taken to grow with. Any other grows with all weights.
_GROWS_WITH = {
    COMPILING: "nothing",
    "sensitivity": "blocks' weights",
    "allocation": "nothing",
    "allocation: blocks": "blocks",
    "tables": "vocabulary",
    "blocks": "blocks",
}


def toy(settings: Settings, width: int) -> Settings:
    """Of the same family, with every layer `width` wide."""
    heads = {"num_attention_heads": 2, "num_key_value_heads": 1, "head_dim": width // 2}
    experts = {"moe_intermediate_size": width, "num_experts": 4, "num_experts_per_tok": 2}
    sizes = {"hidden_size": width, "intermediate_size": width, "num_hidden_layers": 2, "vocab_size": 288}
    return settings | sizes | heads | (experts if "num_experts" in settings else {})


def sample_of(whole: Settings, blocks: int, uncut: bool) -> Settings:
    """Its blocks are whole, with all their experts."""
    sample = whole | {"num_hidden_layers": min(blocks, whole["num_hidden_layers"])}
    return sample if uncut else sample | {"vocab_size": min(whole["vocab_size"], _VOCABULARY)}


def amounts(settings: Settings) -> Counter[str]:
    """Of all that a pass may grow with."""
    found = Counter(nothing=1, blocks=settings["num_hidden_layers"], vocabulary=settings["vocab_size"])
    for name, shape in stored_shapes(AutoConfig.for_model(**settings)):
        found["weights"] += shape.numel()
        if ".layers." in name:
            found["blocks' weights"] += shape.numel()
    return found


def _projection(title: str, whole: Settings, sample: Settings) -> str:
    counted = {"num_hidden_layers": "blocks", "vocab_size": "tokens of vocabulary"}
    parts = ", ".join(f"{sample[key]:,} of {whole[key]:,} {what}" for key, what in counted.items())
    return (
        f"{title} is projected from a random sample with {parts}, on given tokens and under the whole "
        "model's memory plan. Each pass's time is multiplied by its own factor. Peak and busy are the sample's."
    )


def _prepared(folder: Path, settings: Settings, output: str, **options: Any) -> dict[str, Any]:
    """Write a model, and return the arguments of `quantize`, with more tokens than the default preset reads."""
    write_tokenizer(source := random_model(folder / "source", AutoConfig.for_model(**settings)))
    text = torch.randint(settings["vocab_size"], (options.get("samples", 512) + 2, options.get("seq_len", 512)))
    return {"model": source, "output": folder / f"result.{output}", "calibration": text} | OUTPUTS[output] | options


@contextmanager
def _planned_as(whole: Settings, folder: Path, device: torch.device, report: Report) -> Iterator[None]:
    """A sample would fit on the device where the whole model must stream, so it gets the whole model's plan."""
    AutoConfig.for_model(**whole, dtype="bfloat16").save_pretrained(folder)
    write_tokenizer(folder)
    sketch, plan_memory = Sketch(Source(folder), device), plan.plan_memory

    def planned(model: Any, *arguments: Any, **options: Any) -> Any:
        report(memory_plan=vars(memory := plan_memory(sketch, *arguments, **options)))
        return memory

    with patch.object(plan, "plan_memory", planned):
        yield


@contextmanager
def _metered(meter: Meter, on_pass: Callable[[str], None]) -> Iterator[None]:
    """Each pass becomes a span, and so do the kernels' self-checks, which compile them."""
    timed, difference = Workspace.timed, GpuKernel.difference

    @contextmanager
    def span(name: str) -> Iterator[None]:
        with meter.span(name):
            yield
        on_pass(name)

    @contextmanager
    def phase(workspace: Workspace, name: str) -> Iterator[None]:
        with timed(workspace, name), span(name):
            yield

    def self_check(*arguments: Any) -> float:
        with meter.span(COMPILING):
            return difference(*arguments)

    @contextmanager
    def task(description: str, total: int) -> Iterator[Callable[[], None]]:
        done, said = 0, time.monotonic()

        def advance() -> None:
            nonlocal done, said
            done += 1
            if time.monotonic() - said > _QUIET and done < total:
                print(f"  {description}: {done} of {total}")
                said = time.monotonic()

        with span(_TASKS[description]) if description in _TASKS else nullcontext():
            yield advance

    with ExitStack() as stack:
        stack.enter_context(patch.object(Workspace, "timed", phase))
        stack.enter_context(patch.object(GpuKernel, "difference", self_check))
        stack.callback(show_with, show_with(task))
        stack.enter_context(meter.running())
        yield


def projected(passes: dict[str, dict[str, Any]], whole: Counter[str], sample: Counter[str]) -> dict[str, Any]:
    found = {}
    for name, own in passes.items():
        unit = _GROWS_WITH.get(name, "weights")
        factor = whole[unit] / sample[unit]
        found[name] = own | {"grows_with": unit, "factor": factor, "projected_seconds": factor * own["seconds"]}
    return found


def _print_pass(name: str, own: dict[str, Any]) -> None:
    busy = "" if own["busy"] is None else f"{own['busy']:.0%}"
    print(
        f"{name:20}{own['seconds']:6.1f} s{size_text(own['peak_bytes']):>10}{busy:>6}"
        f"{own['factor']:8.1f}{own['projected_seconds']:9,.0f} s  {own['grows_with']}"
    )


def judge(summary: Summary | SimpleNamespace, width: int, peak: int, cap: int | None) -> None:
    """The KL between two unrelated random models is the variance of their logits, 0.02² for each column."""
    if not summary.check["kl"] < 0.02**2 * width / 2:
        raise Failed(f"The result is little nearer its source than another model is: the KL is {summary.check['kl']}.")
    for name, loss in summary.worst_layers.items():
        if not loss < _WORST_LOSS:
            raise Failed(f"{name} loses {loss:.0%} of its output.")
    if cap and peak > cap:
        raise Failed(f"The peak, {size_text(peak)}, is above the cap.")


def run(
    report: Report, folder: Path, device: str, small: bool, model: str, output: str, cap: int, blocks: int, uncut: bool
) -> None:
    (title, whole), few = MODELS[model], {}
    if small:
        title, whole = f"A toy like {title}", toy(whole, 32 if output == "gguf" else 16)
        few = {"samples": 4, "seq_len": 32, "candidates": 4}
    sample, printed = sample_of(whole, blocks, uncut), {}
    both = amounts(whole), amounts(sample)

    def on_pass(ended: str) -> dict[str, Any]:
        report(passes=(passes := projected(meter.figures(), *both)))
        for name, own in passes.items():  # a pass that comes twice, as for two tables, is printed with its sum so far
            if printed.get(name) != own["seconds"] and ended in (name.partition(":")[0], OUTSIDE):
                printed[name] = own["seconds"]
                _print_pass(name, own)
        return passes

    with opened(device, report) as there:
        if not small:
            print("Warming up on a toy model.")  # so that no pass's time holds an import or a library's start
            quantize(**_prepared(folder / "toy", toy(whole, 256), output, samples=8, seq_len=128), device=there)
        report(projection=_projection(title, whole, sample))
        arguments, meter = _prepared(folder, sample, output, device=there, max_memory=cap, **few), Meter(there)
        print(f"{'Pass':20}{'Sample':>8}{'Peak':>10}{'Busy':>6}{'Factor':>8}{'Projected':>11}  Grows with")
        with _planned_as(whole, folder / "whole", there, report), _metered(meter, on_pass):
            summary = quantize(**arguments)
        passes, peak = on_pass(OUTSIDE), max(meter.peaks.values())
        report(
            projected_seconds=sum(own["projected_seconds"] for own in passes.values()),
            peak_bytes=peak,
            host_peak_bytes=1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
            busy=meter.busy(*passes.keys() - {COMPILING}),
            **{key: summary[key] for key in ("calibration", "bits_per_weight", "check", "checked_by", "worst_layers")},
        )
        print(f"{summary.calibration}. KL {summary.check['kl']:.4f}, checked by {summary.checked_by}.")
        judge(summary, whole["hidden_size"], peak, cap)


def whole_llama(report: Report, folder: Path, device: str, small: bool) -> None:
    """The README's command on all of a random Llama-3.1-8B, in a fresh process. The model writes its own text."""
    settings, few = MODELS["llama"][1], []
    if small:  # another process would not have the emulated device
        settings, few, device = toy(settings, 32), ["--samples=4", "--seq-len=32", "--candidates=4"], "cpu"
    write_tokenizer(source := random_model(folder / "source", AutoConfig.for_model(**settings)))
    command = [sys.executable, "-m", "tightgrid", "quantize", source, "-o", folder / "result.gguf", "--device", device]
    start = time.perf_counter()
    printed = subprocess.run([*command, *few, "--json"], stdout=subprocess.PIPE, check=True).stdout
    taken, summary = time.perf_counter() - start, json.loads(printed)
    kept = ("phases", "calibration", "file_bytes", "check", "checked_by", "worst_layers")
    report(command_seconds=taken, **{key: summary[key] for key in kept})
    print(
        f"The command took {taken:.0f} s:", ", ".join(f"{name} {each:.0f}" for name, each in summary["phases"].items())
    )
    judge(SimpleNamespace(**summary), settings["hidden_size"], 0, None)
