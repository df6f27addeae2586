"""llama.cpp's own programs, from the PATH. Each leaves what it printed in a log beside the file that it makes."""

import json
import os
import re
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import gguf

from benchmarks.common.texts import LENGTH

CHUNK = ("--ctx-size", LENGTH, "--batch-size", LENGTH)


def _run(program: str, *arguments: object, beside: Path) -> str:
    if not shutil.which(program):
        sys.exit(f"llama.cpp's {program} is not on the PATH")
    log = beside.with_name(f"{beside.name}.log")
    environment = {name: value for name, value in os.environ.items() if not name.startswith("LLAMA_")}
    with log.open("w") as file:
        done = subprocess.run([program, *map(str, arguments)], env=environment, stdout=file, stderr=file)
    if done.returncode:
        sys.exit(f"{program} failed; see {log}")
    return log.read_text("utf-8", "replace")


def write_importance(model: Path, text: str, chunks: int, threads: int, path: Path) -> None:
    given = path.with_suffix(".txt")
    given.write_bytes(text.encode())
    options = ("--file", given, "--chunks", chunks, *CHUNK, "--no-ppl", "--threads", threads)
    _run("llama-imatrix", "--model", model, *options, "--output", path, beside=path)


def importance_tokens(path: Path) -> int:
    fields = gguf.GGUFReader(path).fields
    return fields["imatrix.chunk_count"].contents() * fields["imatrix.chunk_size"].contents()


def write_quantized(model: Path, importance: Path, mix: str, table: str | None, threads: int, path: Path) -> None:
    tables = ("--token-embedding-type", table, "--output-tensor-type", table) if table else ()
    _run("llama-quantize", "--imatrix", importance, *tables, model, path, mix, threads, beside=path)


def write_logits(model: Path, text: Path, chunks: int, threads: int, path: Path) -> None:
    options = ("--file", text, "--chunks", chunks, *CHUNK, "--threads", threads)
    _run("llama-perplexity", "--model", model, *options, "--kl-divergence-base", path, beside=path)
    # The program does not notice a full disk. It saves the tokens, then 16 bits a logit for each chunk's second half.
    with path.open("rb") as file:
        (vocabulary,) = struct.unpack("12xi", file.read(16))
    if path.stat().st_size < 20 + chunks * (4 * LENGTH + (LENGTH // 2 - 1) * 2 * (vocabulary + vocabulary % 2 + 4)):
        sys.exit(f"llama-perplexity left {path} short")


def write_scores(model: Path, logits: Path, threads: int, path: Path) -> None:
    options = ("--kl-divergence", "--kl-divergence-base", logits, *CHUNK, "--threads", threads)
    printed = _run("llama-perplexity", "--model", model, *options, beside=path)
    kl, top = re.search(r"Mean +KLD: +(\S+) ± +(\S+)", printed), re.search(r"Same top p: +(\S+) ±", printed)
    if not (kl and top):
        sys.exit(f"llama-perplexity gave no score; see {path}.log")
    path.write_text(json.dumps({"kl": float(kl[1]), "kl_error": float(kl[2]), "top1": float(top[1]) / 100}))
