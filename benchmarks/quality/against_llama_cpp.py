"""Our GGUF files and llama-quantize's, scored by llama-perplexity against an fp16 GGUF of the source.

    python -m benchmarks.quality.against_llama_cpp --data DIR RUN... [--file RUN=PATH]...

    gpt2:Q4_K_M  gpt2:Q4_K_M,table=Q8_0                        llama-quantize, with an importance matrix
    gpt2:balanced,type=Q4_K_M  smollm2:balanced,size=101000000   tightgrid: a preset, then options
    smollm2:balanced,type=IQ4_XS,own_text=true                 the same with no text given
    gpt2:float  gpt2:imatrix  gpt2:logits                      only that file, which other runs make when they need it

Both tools get the protocol's windows. On smollm2-1.7b tightgrid draws its default amount from the whole calibration
text, and llama-imatrix gets the same windows. Every file is kept in --work; remove one to have it made again.
With --kinds, `tightgrid eval` also scores each model's files by kind of text. With --windows or --chunks the figures
are printed and not kept.
"""

import argparse
import json
import os
import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock

import tightgrid
from benchmarks.common.records import WORK, record
from benchmarks.common.texts import FILES, LENGTH, WINDOWS, windows
from benchmarks.gguf_report import is_theirs
from benchmarks.peers import run_llama_cpp as llama_cpp
from benchmarks.peers.llama_cpp_source import write_float
from benchmarks.quality.compare import MODELS, recipe_of
from benchmarks.quality.protocol import UNTIMED
from tightgrid.model.source import Source
from tightgrid.recipe import PRESETS
from tightgrid.text.documents import texts_of

CHUNKS = 8
WIDE, WIDE_WINDOWS = "smollm2-1.7b", 64  # what `balanced` takes for its 8,192 columns
STEPS = {"float": "float_file", "imatrix": "importance", "logits": "logits"}
UNMEASURED = dict.fromkeys(("tokens", "seconds", "whole_seconds", "threads", "peak_gb"))


def kept(path: Path, write: Callable[[Path], object]) -> Path:
    """A file gets its name only when it is whole. Of two processes that need it, one waits for the other."""
    unfinished = path.parent / "making" / path.name
    unfinished.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{unfinished}.lock"):
        if not path.exists():
            print("making", path, flush=True)
            write(unfinished)
            unfinished.replace(path)
    return path


def quantize_measured(model: str, path: Path, options: dict[str, Any], threads: int) -> dict[str, Any]:
    """For a process of its own. The peak is the resident set, pages of mapped files included, on Linux."""
    torch.set_num_threads(threads)
    resumed = Path(f"{path}.partial").exists()
    summary = tightgrid.quantize(model, path, format="gguf", **options)
    figures = {"tokens": (summary.recipe["samples"] + summary.recipe["teacher_samples"]) * summary.recipe["seq_len"]}
    if not resumed:
        peak = 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
        seconds = sum(value for phase, value in summary.phases.items() if phase not in UNTIMED)
        figures |= {"seconds": seconds, "whole_seconds": summary.seconds, "threads": threads, "peak_gb": peak / 1e9}
    return {"figures": figures, "summary": summary.as_dict()}


@dataclass(frozen=True)
class Bench:
    """The files of one model."""

    name: str
    data: Path
    folder: Path
    threads: int
    count: int  # of calibration windows
    every: int
    chunks: int

    def calibration(self) -> torch.Tensor:
        if self.name != WIDE:
            return windows(MODELS[self.name], self.data, "calibration", self.count)
        texts = texts_of(self.data / FILES["calibration"])
        return torch.stack(Source(MODELS[WIDE]).cutter.draw(texts, LENGTH, self.count, 0, varied=True).windows)

    def float_file(self) -> Path:
        return kept(self.folder / "float.gguf", lambda path: write_float(MODELS[self.name], path))

    def importance(self) -> Path:
        def write(path: Path) -> None:
            rows = self.calibration()[:: self.every]
            # Text may split into a few tokens fewer than it was cut from, and a short last chunk would be dropped.
            ids = torch.cat([*rows, rows[0]]).tolist()
            text = Source(MODELS[self.name]).tokenizer.decode(ids, clean_up_tokenization_spaces=False)
            llama_cpp.write_importance(self.float_file(), text, len(rows), self.threads, path)

        return kept(self.folder / f"imatrix-{self.count}-every-{self.every}.gguf", write)

    def logits(self) -> Path:
        def write(path: Path) -> None:
            llama_cpp.write_logits(self.float_file(), self.data / FILES["wikitext2"], self.chunks, self.threads, path)

        return kept(self.folder / f"logits-{self.chunks}.bin", write)

    def theirs(self, tool: str) -> tuple[Path, dict[str, Any]]:
        (mix, _, table), importance = tool.partition(",table="), self.importance()
        path = kept(
            self.folder / f"{tool}-{self.count}-every-{self.every}.gguf",
            lambda path: llama_cpp.write_quantized(self.float_file(), importance, mix, table, self.threads, path),
        )
        return path, {"tokens": llama_cpp.importance_tokens(importance)}

    def ours(self, tool: str) -> tuple[Path, dict[str, Any]]:
        """tightgrid itself names a file only when it is whole, and goes on with a run that was stopped."""
        path = self.folder / f"{tool}-{self.count}.gguf"
        facts = path.with_suffix(".json")
        if not path.exists():
            facts.unlink(missing_ok=True)
            self.folder.mkdir(parents=True, exist_ok=True)
            recipe, text = recipe_of(tool), {"measurements": self.folder / f"measured-{self.count}-of-c4"}
            if recipe.pop("own_text", False):
                text = {"measurements": self.folder / f"measured-{recipe.get('samples', 'by-default')}"}
            elif (self.name, self.count) == (WIDE, WIDE_WINDOWS):
                text |= {"calibration": self.data / FILES["calibration"]}
            else:
                rows = [{"input_ids": row} for row in self.calibration().tolist()]
                text |= {"calibration": rows, "samples": len(rows), "seq_len": LENGTH}
            print("making", path, flush=True)
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                done = pool.submit(quantize_measured, MODELS[self.name], path, text | recipe, self.threads)
                kept(facts, lambda unfinished: unfinished.write_text(json.dumps(done.result())))
        return path, json.loads(facts.read_text())["figures"] if facts.exists() else {}

    def scores(self, model: Path) -> dict[str, Any]:
        status = model.stat()
        path = kept(
            self.folder / f"{model.stem}-{status.st_size}-{status.st_mtime_ns}-scores-{self.chunks}.json",
            lambda path: llama_cpp.write_scores(model, self.logits(), self.threads, path),
        )
        return json.loads(path.read_text()) | {"bytes": status.st_size}


def named_run(run: str) -> tuple[str, str, Path | None]:
    name, _, tool = run.partition(":")
    if name not in MODELS:
        raise argparse.ArgumentTypeError(f"{run} starts with none of {', '.join(MODELS)}")
    if is_theirs(tool) and re.fullmatch(r"\w+(,table=\w+)?", tool):
        return name, tool.upper().replace(",TABLE=", ",table="), None
    if tool not in STEPS and tool.partition(",")[0] not in PRESETS:
        raise argparse.ArgumentTypeError(f"{tool} is not TYPE[,table=TYPE], PRESET[,OPTION=VALUE]... or a file to make")
    return name, tool, None


def named_file(given: str) -> tuple[str, str, Path | None]:
    """Both the run and the path may hold an equals sign."""
    for sign in re.finditer("=", given):
        if (path := Path(given[sign.end() :]).expanduser()).is_file():
            return *named_run(given[: sign.start()])[:2], path
    raise argparse.ArgumentTypeError(f"{given} does not end in = and a file that exists")


def parsed() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("runs", nargs="*", type=named_run, metavar="RUN")
    parser.add_argument("--file", action="append", type=named_file, default=[], metavar="RUN=PATH", help="score this")
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--work", type=Path, default=WORK / "gguf")
    parser.add_argument("--kinds", action="store_true", help="score by kind of text too")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--every", type=int, default=1, metavar="N", help="llama-imatrix gets every N-th window")
    parser.add_argument("--windows", type=int, help=f"to calibrate on, in place of {WINDOWS} or {WIDE_WINDOWS}")
    parser.add_argument("--chunks", type=int, help=f"to score on, in place of {CHUNKS}")
    arguments = parser.parse_intermixed_args()
    if not arguments.runs + arguments.file:
        parser.error("name a run or a --file")
    return arguments


def main() -> None:
    given = parsed()
    os.environ["OMP_NUM_THREADS"] = str(given.threads)  # for the processes that this one starts
    files: dict[str, dict[str, Path]] = {}

    def keep(name: str, tool: str, figures: dict[str, Any]) -> None:
        if given.windows or given.chunks:
            print(name, tool, json.dumps(figures), flush=True)
        else:
            record(f"gguf {name}", tool, figures)

    for name, tool, path in given.runs + given.file:
        count, folder = given.windows or (WIDE_WINDOWS if name == WIDE else WINDOWS), given.work.resolve() / name
        bench = Bench(name, given.data, folder, given.threads, count, given.every, given.chunks or CHUNKS)
        if tool in STEPS:
            print(getattr(bench, STEPS[tool])())
            continue
        path, figures = (path, {}) if path else bench.theirs(tool) if is_theirs(tool) else bench.ours(tool)
        # A row keeps what is not given again, and an earlier file's figures must not pass for this one's.
        keep(name, tool, ({"tokens": None} if is_theirs(tool) else UNMEASURED) | {"kinds": None} | figures)
        keep(name, tool, bench.scores(path))
        files.setdefault(name, {})[tool] = path
    torch.set_num_threads(given.threads)
    for name, paths in files.items() if given.kinds else ():
        for tool, scores in zip(paths, tightgrid.evaluate([*paths.values()], reference=MODELS[name]), strict=True):
            keep(name, tool, {"kinds": scores["kinds"]})


if __name__ == "__main__":
    main()
