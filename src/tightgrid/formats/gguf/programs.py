"""Reading a GGUF back with llama.cpp itself."""

import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tightgrid.errors import TightgridError, optional
from tightgrid.formats.base import Reading
from tightgrid.formats.gguf import rope
from tightgrid.local_paths import without_paths
from tightgrid.model.source import Source

_PROGRAM = "llama-results"  # it saves every logit; llama-perplexity cuts off the unlikely ones
_SHORTEST = 8  # tokens
_TOO_OLD = re.compile(
    r"unknown (model architecture|pre-tokenizer type|tokenizer:)|invalid ggml type|error: invalid argument"
)


class TooOld(Exception):
    """This build of llama.cpp does not know the file's family, tokenizer or types, and so is not its consumer."""


def environment(empty_folder: str) -> dict[str, str]:
    """Without the user's settings for other models, which come through variables and llama.cpp/config.ini."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("LLAMA_")}
    return kept | dict.fromkeys(("XDG_CONFIG_HOME", "APPDATA", "PROGRAMDATA"), empty_folder)


def common_arguments() -> list[str]:
    """The cache's types are the usual ones. They are given because /etc/llama.cpp/config.ini cannot be hidden."""
    return ["-t", str(torch.get_num_threads()), "--device", "none", "-ctk", "f16", "-ctv", "f16", "--fit", "off"]


def _run(*command: object) -> subprocess.CompletedProcess[str]:
    with tempfile.TemporaryDirectory() as folder:
        options: dict[str, Any] = {"capture_output": True, "encoding": "utf-8", "errors": "replace"}
        return subprocess.run(list(map(str, command)), env=environment(folder), stdin=subprocess.DEVNULL, **options)


def starts(program: str) -> bool:
    try:
        return _run(program, "--version").returncode == 0
    except OSError:
        return False


def why_refused(path: Path, log: str, status: int) -> str:
    """Why a program has failed on the file. Raises `TooOld` if that is why."""
    # Most programs log from another thread, and may exit before it has written the cause. This one does not.
    if program := shutil.which("llama-simple"):
        done = _run(program, "-m", path, "-n", 1, "-ngl", 0, "a")
        log = f"{log}\n{done.stderr}" if done.returncode else log
    if _TOO_OLD.search(log):
        raise TooOld
    lines = [re.sub(r"^[\d.]+ [A-Z] ", "", line).strip() for line in log.splitlines() if line.strip()]
    telling = (line for line in lines if any(word in line for word in ("error", "Error", "ASSERT", "what()")))
    # The cause of an error in a chat template comes some lines after the first complaint.
    causes = [line for line in lines if line.startswith("Error: ")]
    cause = next(telling, lines[-1] if lines else f"exit status {status}")
    return without_paths(" ".join(dict.fromkeys([cause, *causes[:1]])))[:400]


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


def _results(
    program: str, path: Path, text: bytes, length: int, arguments: Sequence[str]
) -> tuple[subprocess.CompletedProcess[str], Reading | None]:
    room = len(text) + _SHORTEST  # however it splits the text
    with tempfile.TemporaryDirectory() as folder:
        given, saved = Path(folder, "text"), Path(folder, "logits")
        given.write_bytes(text)
        done = _run(
            *(program, "-m", path, "--binary-file", given, "--output", saved, "-c", room, "-b", room),
            *(*common_arguments(), *arguments),
        )
        return done, None if done.returncode else _saved(saved, length)


def why_unread() -> str | None:
    """For the summary, where `read_with_llama_cpp` has given None. None if llama.cpp is not installed."""
    if (program := shutil.which(_PROGRAM)) is None:
        return None
    cause = "is too old for this file" if starts(program) else "does not start"
    return f"The llama.cpp on the PATH {cause}, so the gguf package has checked the file. Update llama.cpp to run it."


def read_with_llama_cpp(path: Path, native: Source, ids: Tensor, window: int | None) -> Reading | None:
    """None if it is missing, broken or too old. Beyond `window` tokens it is known to differ from the source."""
    if (program := shutil.which(_PROGRAM)) is None or not starts(program):
        return None
    config = native.config.get_text_config()
    context = getattr(config, "max_position_embeddings", None) or 2 * max(len(ids), _SHORTEST)
    # llama.cpp picks LongRoPE's factors by its context, and the source by the text's length.
    arguments: list[str] = []
    if short := rope.short_context(config):
        arguments, context = ["-c", str(short)], short
    elif (original := rope.longrope_context(config)) and len(ids) < 2 * original:
        ids = ids.repeat(2 * original)[: 2 * original]
    length = max(len(ids), _SHORTEST)
    length = min(length, max(window or length, 2))
    text = _text(native, ids[:length], context)
    done, reading = _results(program, path, text, length, arguments)
    for _ in range(3):  # with an odd vocabulary it has too little room for its own file at two lengths in four
        if reading is None and "obj_new" in done.stderr:
            done, reading = _results(program, path, text := text + b" a", length, arguments)
    if reading is not None:
        return reading
    try:
        cause = why_refused(path, done.stderr, done.returncode)
    except TooOld:
        return None
    raise TightgridError(
        f"llama.cpp cannot run the GGUF that was written ({cause}). If it is older than the model, update it or take "
        "it off the PATH, and give the same command again."
    )
