"""Asks llama.cpp's own `llama-tokenize` for a file's tokens."""

import json
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from tightgrid.errors import TightgridError, first_line

_PROGRAM = "llama-tokenize"


class LlamaTokenize:
    """The constructor raises `TightgridError` if the program is not installed, or is too old for the file."""

    def __init__(self, path: Path) -> None:
        self._path = path
        ids, log = self._run("a")
        self.first_token = ids[0] if ids else None  # This is BOS, if llama.cpp opens a text with it.
        self.ends = sorted({int(index) for index in re.findall(r"^.*: EOG token += (\d+) ", log, re.M)})

    def _run(self, text: str, *flags: str) -> tuple[list[int], str]:
        """Returns the tokens and the log. The user's LLAMA_* variables, meant for other models, are not passed on."""
        environment = {name: value for name, value in os.environ.items() if not name.startswith("LLAMA_")}
        with tempfile.TemporaryDirectory() as folder:
            (file := Path(folder, "text")).write_bytes(text.encode(errors="replace"))
            program = shutil.which(_PROGRAM) or _PROGRAM
            words = [program, "-m", str(self._path.absolute()), "-f", str(file), "--ids", "--no-escape", *flags]
            try:
                done = subprocess.run(words, env=environment, stdin=subprocess.DEVNULL, capture_output=True)
            except OSError as error:
                raise TightgridError(f"Cannot start {_PROGRAM}: {first_line(error)}.") from error
        if done.returncode or not (found := re.search(rb"^\[[\d, ]*\]\r?$", done.stdout, re.M)):
            raise TightgridError(
                f"{_PROGRAM} failed on {self._path}, with exit status {done.returncode}. Update llama.cpp, or give the "
                "model that the file was made from as --reference."
            )
        return json.loads(found[0]), (done.stdout + done.stderr).decode(errors="replace")

    def tokens(self, text: str) -> list[int]:
        """The tokens of a text, without BOS or EOS."""
        return self._run(text, "--no-bos")[0] if text else []
