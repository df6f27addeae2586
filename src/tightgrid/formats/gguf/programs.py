"""Reading a GGUF back with llama.cpp itself."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from tightgrid.errors import TightgridError, optional
from tightgrid.formats.base import Reading
from tightgrid.model.source import Source
from tightgrid.progress import log

_PROGRAM = "llama-results"  # it saves every logit; llama-perplexity cuts off the unlikely ones
_SHORTEST = 8  # tokens


def _run(*command: object) -> subprocess.CompletedProcess[str]:
    """Without the variables through which a user's settings for other models would reach it."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("LLAMA_")}
    words = list(map(str, command))
    return subprocess.run(
        words, env=environment, stdin=subprocess.DEVNULL, capture_output=True, encoding="utf-8", errors="replace"
    )


def _starts(program: str) -> bool:
    try:
        return _run(program, "--version").returncode == 0
    except OSError:
        return False


def _text(native: Source, ids: Tensor, context: int) -> bytes:
    """The program takes text, not ids."""
    tokenizer = native.tokenizer
    known = [index for index in ids.tolist() if index < len(tokenizer)]
    text = tokenizer.decode(known, skip_special_tokens=True).replace("\ufffd", "").strip()
    if len(tokenizer(text, verbose=False)["input_ids"]) < _SHORTEST:
        text = f"{text} and so it was, once upon a time".strip()
    while (
        len(tokenizer(text, verbose=False)["input_ids"]) > max(context * 3 // 4, 2) and text
    ):  # GPT-2 aborts beyond it
        text = text[: len(text) * 7 // 8]
    return text.encode()


def _saved(path: Path, length: int) -> Reading | None:
    """The first `length` tokens of it."""
    try:
        saved = {tensor.name: tensor.data for tensor in optional("gguf", "--format gguf").GGUFReader(path).tensors}
        logits = saved["logits"].reshape(len(saved["tokens"]), -1)
    except (OSError, ValueError, LookupError):
        return None
    ids = torch.tensor(saved["tokens"][:length].tolist())
    return Reading("llama.cpp", ids, torch.from_numpy(np.array(logits[: len(ids) - 1])))


def _complaint(done: subprocess.CompletedProcess[str]) -> str:
    lines = [line.strip() for line in done.stderr.splitlines() if line.strip()]
    telling = (line for line in lines if any(word in line for word in ("error", "ASSERT", "what()")))
    return next(telling, lines[-1] if lines else f"exit status {done.returncode}")[:300]


def _results(
    program: str, path: Path, text: bytes, length: int, arguments: Sequence[str]
) -> tuple[subprocess.CompletedProcess[str], Reading | None]:
    room = len(text) + _SHORTEST  # however it splits the text
    with tempfile.TemporaryDirectory() as folder:
        given, saved = Path(folder, "text"), Path(folder, "logits")
        given.write_bytes(text)
        done = _run(
            *(program, "-m", path, "--binary-file", given, "--output", saved, "-c", room, "-b", room),
            *("-t", torch.get_num_threads(), "--device", "none", *arguments),
        )
        return done, None if done.returncode else _saved(saved, length)


def read_with_llama_cpp(
    path: Path, native: Source, ids: Tensor, window: int | None, arguments: Sequence[str]
) -> Reading | None:
    """None if it is not installed. Beyond `window` tokens it is known to differ from the source."""
    if (program := shutil.which(_PROGRAM)) is None:
        return None
    if not _starts(program):
        log.warning("%s does not start, so the gguf package checks the file instead.", program)
        return None
    length = max(len(ids), _SHORTEST)
    length = min(length, max(window or length, 2))
    context = getattr(native.config.get_text_config(), "max_position_embeddings", None) or 2 * length
    text = _text(native, ids[:length], context)
    done, reading = _results(program, path, text, length, arguments)
    for _ in range(3):  # with an odd vocabulary it has too little room for its own file at two lengths in four
        if reading is None and "obj_new" in done.stderr:
            done, reading = _results(program, path, text := text + b" a", length, arguments)
    if reading is None:
        raise TightgridError(
            f"llama.cpp cannot run the GGUF that was written ({_complaint(done)}). If {program} is older than the "
            "model's family, update it or take it off the PATH, and give the same command again."
        )
    return reading
