"""Asking llama.cpp's own `llama-tokenize` for a file's tokens."""

import json
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

import transformers

from tightgrid.errors import TightgridError, first_line

_PROGRAM = "llama-tokenize"
_TEXTS_AT_ONCE = 1000
_LONGEST_KEPT = 2**16  # characters of a text whose tokens are remembered


class LlamaTokenize:
    """Making one raises `TightgridError` if the program is not installed, or is too old for the file."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.framed, log = self._run("a")  # with BOS, if llama.cpp opens a text with it
        self.ends = sorted({int(index) for index in re.findall(r"^.*: EOG token += (\d+) ", log, re.M)})

    def _run(self, text: str, *flags: str) -> tuple[list[int], str]:
        """The tokens and the log. The user's settings for other models are kept from it."""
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
        """With nothing added before or after."""
        return self._run(text, "--no-bos")[0] if text else []


class AskingTokenizer(transformers.PreTrainedTokenizerFast):
    """The program cuts the text. Decoding, special tokens and chat templates are transformers' as usual."""

    def ask(self, program: LlamaTokenize, before: list[int], after: list[int]) -> None:
        """`before` and `after` are the tokens that frame a text."""
        self._program, self._before, self._after, self._known = program, before, after, dict[str, list[int]]()

    def _tokens(self, text: str) -> list[int]:
        found = self._known[text] if text in self._known else self._program.tokens(text)
        return found if len(text) > _LONGEST_KEPT else self._known.setdefault(text, found)

    @cached_property
    def _separator(self) -> tuple[str, int] | None:
        """A token after which llama.cpp goes on just as it starts a text."""
        probe = self._tokens(" a ")
        for text, index in ((self.bos_token, self.bos_token_id), (self.eos_token, self.eos_token_id)):
            if text and self._tokens(f" a {text} a ") == [*probe, index, *probe]:
                return text, index
        return None

    def prefetch(self, texts: Iterable[str]) -> None:
        """Asks for many texts in one go, since the program reads the vocabulary each time that it starts."""
        if not (wanted := [text for text in dict.fromkeys(texts) if text not in self._known]) or not self._separator:
            return
        mark, index = self._separator
        wanted = [text for text in wanted if mark not in text]
        for start in range(0, len(wanted), _TEXTS_AT_ONCE):
            ids = self._program.tokens(mark.join(some := wanted[start : start + _TEXTS_AT_ONCE]))
            cuts = [-1, *(at for at, token in enumerate(ids) if token == index), len(ids)]
            if len(cuts) == len(some) + 1:
                self._known |= {text: ids[cuts[n] + 1 : cuts[n + 1]] for n, text in enumerate(some)}

    def _encode_plus(self, text: Any, *, add_special_tokens: bool = True, **options: Any) -> Any:  # type: ignore[override]
        texts = [text] if isinstance(text, str) else text
        if texts[1:]:
            self.prefetch(texts)
        before, after = (self._before, self._after) if add_special_tokens else ([], [])
        rows = [[*before, *self._tokens(each), *after] for each in texts]
        tensors = options.get("return_tensors")
        return self.pad(
            {"input_ids": rows[0] if isinstance(text, str) and not tensors else rows},
            padding=options.get("padding_strategy", False),
            max_length=options.get("max_length"),
            padding_side=options.get("padding_side"),
            return_tensors=tensors,
            verbose=False,
        )
