"""llama.cpp. llama-results gives its logits, and `gguf/server.py` compares its tokens, stops and chats."""

import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

import gguf
import numpy as np
import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.formats.base import Format
from tightgrid.formats.consumers.base import Consumer, Draft, Reading, Unusable, has_room
from tightgrid.formats.gguf import drafting, rope
from tightgrid.formats.gguf.format import Gguf
from tightgrid.formats.gguf.programs import TooOld, common_arguments, run_program, starts, why_refused
from tightgrid.formats.gguf.reading.rotation import PREFIX
from tightgrid.formats.gguf.rotation import rotated_block
from tightgrid.formats.gguf.server import can_serve, check_before_the_work, check_served, has_server
from tightgrid.formats.gguf.writer import GgufWriter
from tightgrid.formats.outline import Outline
from tightgrid.model.source import Source
from tightgrid.shell import command_line

_PROGRAM = "llama-results"  # it saves every logit; llama-perplexity cuts off the unlikely ones
_SHORTEST = 8  # tokens
_PROGRAM_BYTES = 3 * 10**8  # its libraries, the vocabulary, the cache and a batch's activations
_LOGIT_COPIES = 4
_NEWLY_JOINED = (".attn_qkv_gate.weight", ".ssm_beta_alpha.weight")  # older builds look for their parts
# A build that knows the rotation refuses a file with this key. One that runs it all the same ignores the rotation.
_SPOILED_ROTATION = ["--override-kv", f"{PREFIX}transform=str:none"]
_CANNOT_DRAFT = (
    "The llama-server on the PATH cannot draft with this file's head. Update it, or leave out --spec-type draft-mtp."
)


class LlamaCpp(Consumer):
    name, formats, order = "llama.cpp", ("gguf",), 1
    writer: GgufWriter

    @classmethod
    def check_source(cls, format: Format, source: Source) -> None:
        """We can predict llama.cpp's tokens, but neither its Jinja nor what it makes of a template's vocabulary."""
        assert isinstance(format, Gguf)
        metadata = format.metadata(source)
        if format.template or "tokenizer.chat_template" in metadata.keys:
            check_before_the_work(metadata.keys, metadata.arguments, metadata.expected)

    def commands(self, outline: Outline, path: str) -> dict[str, str]:
        return {self.name: command_line(["llama-server", "-m", path, *self.writer.metadata.arguments, *self._drafting])}

    @property
    def _drafting(self) -> Sequence[str]:
        """The flags with which llama-server uses the file's draft head, if it has one."""
        return drafting.ARGUMENTS if drafting.has_draft_head(self.writer.metadata) else ()

    def run(self, draft: Draft, ids: Tensor, device: torch.device) -> Reading | None:
        if (program := shutil.which(_PROGRAM)) is None:
            return None
        if not starts(program):
            raise _unusable("does not start")
        if device.type == "cpu" and not has_room(self._needed_bytes(draft, ids), self.writer.format.max_memory):
            raise Unusable("llama.cpp does not fit in --max-memory, so only the file's tensors were checked.")
        try:
            reading, metadata = self._logits(program, draft, ids), self.writer.metadata
        except TooOld:
            raise _unusable("is too old for this file") from None
        try:
            if rotated_block(draft.outline) and can_serve(draft.path, [*metadata.arguments, *_SPOILED_ROTATION]):
                raise TooOld
            seeing = ["--mmproj", str(draft.projector), "--no-mmproj-offload"] if draft.projector else []
            chat = check_served(draft.path, [*metadata.arguments, *seeing], metadata.expected, draft.native.vocabulary)
        except TooOld:
            warning = "The llama-server on the PATH is too old for this file, so no chat was run."
            return reading._replace(warning=warning)
        is_refused = self._drafting and not can_serve(draft.path, [*metadata.arguments, *self._drafting])
        return reading._replace(chat=chat, warning=_CANNOT_DRAFT if is_refused and has_server() else None)

    def _needed_bytes(self, draft: Draft, ids: Tensor) -> int:
        """llama.cpp maps the whole file and touches every page."""
        logits = 4 * len(ids) * draft.native.vocabulary
        projector = draft.projector.stat().st_size if draft.projector else 0
        return _PROGRAM_BYTES + projector + self.writer.tensor_bytes(draft.outline) + _LOGIT_COPIES * logits

    def _logits(self, program: str, draft: Draft, ids: Tensor) -> Reading:
        config = draft.native.config.get_text_config()
        context = getattr(config, "max_position_embeddings", None) or 2 * max(len(ids), _SHORTEST)
        # llama.cpp picks LongRoPE's factors by its context, and the source by the text's length.
        arguments: list[str] = []
        if short := rope.short_context(config):
            arguments, context = ["-c", str(short)], short
        elif (original := rope.longrope_context(config)) and len(ids) < 2 * original:
            ids = ids.repeat(2 * original)[: 2 * original]
        if self.writer.format.max_memory:
            arguments.append("--no-repack")  # which would hold a second copy of the weights
        length = max(len(ids), _SHORTEST)
        if window := self.writer.metadata.window:
            length = min(length, max(window, 2))
        text = _text(draft.native, ids[:length], context)
        # With an odd vocabulary size, the program runs out of room for its own output at two text lengths in four.
        for _ in range(4):
            done, reading = _results(program, draft.path, text, length, arguments)
            if reading is not None:
                spoiled = [*arguments, *_SPOILED_ROTATION]
                if rotated_block(draft.outline) and _results(program, draft.path, text, length, spoiled)[1]:
                    raise TooOld
                return reading
            if "obj_new" not in done.stderr:
                break
            text += b" a"
        cause, template = why_refused(draft.path, done.stderr, done.returncode), self.writer.format.template
        if "missing tensor" in cause and template and any(name.endswith(_NEWLY_JOINED) for name in template.tensors):
            raise TooOld
        last = self.writer.metadata.settings["block_count"] - 1
        if self._drafting and f"missing tensor 'blk.{last}.ssm_" in cause:  # it takes the head for one of the blocks
            raise TooOld
        raise TightgridError(
            f"llama.cpp cannot run the GGUF that was written ({cause}). If it is older than the model, update it or "
            "take it off the PATH, and give the same command again."
        )


def _unusable(cause: str) -> Unusable:
    return Unusable(
        f"The llama.cpp on the PATH {cause}, so only the file's tensors were checked. Update llama.cpp to run it."
    )


def _text(native: Source, ids: Tensor, context: int) -> bytes:
    """The window as text that fits the context, since the program takes no ids."""
    tokenizer = native.tokenizer
    known = [index for index in ids.tolist() if index < len(tokenizer)]
    text = tokenizer.decode(known, skip_special_tokens=True).replace("\ufffd", "").strip()
    if len(tokenizer(text, verbose=False)["input_ids"]) < _SHORTEST:
        text = f"{text} and so it was, once upon a time".strip()
    most = max(context * 3 // 4, 2)  # with GPT-2 it aborts beyond the context, and it may count other tokens
    while text and len(tokenizer(text, verbose=False)["input_ids"]) > most:
        text = text[: len(text) * 7 // 8]
    return text.encode()


def _saved(path: Path, length: int) -> Reading | None:
    """The first `length` tokens of what the program has saved. None if that cannot be read."""
    try:
        saved = {tensor.name: tensor.data for tensor in gguf.GGUFReader(path).tensors}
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
        done = run_program(
            *(program, "-m", path, "--binary-file", given, "--output", saved, "-c", room, "-b", room),
            *(*common_arguments(), *arguments),
        )
        return done, None if done.returncode else _saved(saved, length)
