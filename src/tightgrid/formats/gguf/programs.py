"""Starting llama.cpp's programs, and finding in their logs why they failed."""

import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import torch

from tightgrid.local_paths import without_paths

_TOO_OLD = re.compile(
    r"unknown (model architecture|pre-tokenizer type|tokenizer:)|invalid ggml type|error: invalid argument"
    r"|unsupported prism\.hadamard\.version|(unknown|unsupported) projector type"
)


class TooOld(Exception):
    """This build of llama.cpp does not know the file's family, tokenizer, types or rotation, so it cannot run it."""


def environment(empty_folder: str) -> dict[str, str]:
    """Ours, without the user's settings for llama.cpp, which come through variables and llama.cpp/config.ini."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("LLAMA_")}
    return kept | dict.fromkeys(("XDG_CONFIG_HOME", "APPDATA", "PROGRAMDATA"), empty_folder)


def common_arguments() -> list[str]:
    """Run on the CPU. The default cache types are spelled out because /etc/llama.cpp/config.ini cannot be hidden."""
    return ["-t", str(torch.get_num_threads()), "--device", "none", "-ctk", "f16", "-ctv", "f16", "--fit", "off"]


def run_program(*command: object) -> subprocess.CompletedProcess[str]:
    with tempfile.TemporaryDirectory() as folder:
        options: dict[str, Any] = {"capture_output": True, "encoding": "utf-8", "errors": "replace"}
        return subprocess.run(list(map(str, command)), env=environment(folder), stdin=subprocess.DEVNULL, **options)


def starts(program: str) -> bool:
    try:
        return run_program(program, "--version").returncode == 0
    except OSError:
        return False


def why_refused(path: Path, log: str, status: int) -> str:
    """The cause of a program's failure on the file, from its `log`. Raises `TooOld` if its age is the cause."""
    # Most programs log from another thread, and may exit before it has written the cause. This one does not.
    if program := shutil.which("llama-simple"):
        done = run_program(program, "-m", path, "-n", 1, "-ngl", 0, "a")
        log = f"{log}\n{done.stderr}" if done.returncode else log
    if _TOO_OLD.search(log):
        raise TooOld
    lines = [re.sub(r"^[\d.]+ [A-Z] ", "", line).strip() for line in log.splitlines() if line.strip()]
    telling = (line for line in lines if any(word in line for word in ("error", "Error", "ASSERT", "what()")))
    # The cause of an error in a chat template comes some lines after the first complaint.
    causes = [line for line in lines if line.startswith("Error: ")]
    cause = next(telling, lines[-1] if lines else f"exit status {status}")
    return without_paths(" ".join(dict.fromkeys([cause, *causes[:1]])))[:400]
