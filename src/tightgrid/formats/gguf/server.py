"""Serving a GGUF as the summary's command does, and comparing its tokens, chat and stops with the source's."""

import http.client
import json
import os
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import torch

from tightgrid.errors import TightgridError
from tightgrid.formats.consumers.base import Reading
from tightgrid.formats.gguf.container import Entry, write_stub
from tightgrid.formats.gguf.programs import TooOld, common_arguments, environment, starts, why_refused
from tightgrid.formats.gguf.tokenizer import Expected
from tightgrid.formats.gguf.tokenizer.original import Chat

_PROGRAM = "llama-server"
_CONTEXT = 256  # tokens; llama.cpp has none shorter
_PREDICTED = 5  # of a chat's tokens
_LIKELIEST = 4096  # tokens, whose log-probabilities come as JSON
_FORCING = 1e6  # added to a logit
_UPDATE = "If this llama.cpp is old, update it or take it off the PATH"
_STUB_WIDTH = 32
_STUB_MATRICES = ("attn_q", "attn_k", "attn_v", "attn_output", "ffn_gate", "ffn_up", "ffn_down")


def _failure(what: str) -> TightgridError:
    return TightgridError(f"{_PROGRAM} {what}. {_UPDATE}; otherwise use --format gptq or compressed-tensors.")


@dataclass
class _Server:
    port: int

    def request(self, route: str, body: dict[str, Any] | None = None) -> tuple[int, Any]:
        with closing(http.client.HTTPConnection("127.0.0.1", self.port)) as connection:
            connection.request("POST" if body else "GET", route, json.dumps(body) if body else None)
            answer = connection.getresponse()
            return answer.status, json.loads(answer.read().decode(errors="replace"))

    def ask(self, route: str, **body: Any) -> Any:
        status, answer = self.request(route, body)
        if status != 200:
            what = "render this model's chat template" if "messages" in body else f"answer {route} with this model"
            raise _failure(f"cannot {what} ({' '.join(answer['error']['message'].split())[-300:]})")
        return answer

    def tokens(self, content: str | list[str], framed: bool = False) -> list[int]:
        return self.ask("/tokenize", content=content, add_special=framed)["tokens"]

    def text(self, ids: list[int]) -> str:
        return self.ask("/detokenize", tokens=ids)["content"]

    def complete(self, prompt: list[int], forced: int | str, **options: Any) -> Any:
        return self.ask("/completion", prompt=prompt, logit_bias=[[forced, _FORCING]], temperature=0, **options)


@contextmanager
def _serving(program: str, path: Path, arguments: Sequence[str]) -> Iterator[_Server]:
    """Start the server on a local port that it picks. The later of two flags wins, so ours set the context."""
    command = [program, "-m", str(path), *arguments, *common_arguments(), "--host", "127.0.0.1", "--port", "0"]
    command += ["-c", str(_CONTEXT), "-np", "1", "--threads-http", "1", "--no-warmup", "--no-repack"]
    with tempfile.TemporaryDirectory() as folder, (log := Path(folder, "log")).open("wb") as output:
        options: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
        with subprocess.Popen(command, env=environment(folder), **options) as process:
            try:
                while process.poll() is None:
                    found = re.search(rb"listening on http://127\.0\.0\.1:(\d+)", log.read_bytes())
                    if found and (server := _Server(int(found[1]))).request("/health")[0] == 200:
                        yield server
                        return
                    time.sleep(0.005)
            except (OSError, http.client.HTTPException):
                pass  # it has died, and its log says why
            finally:
                process.kill()
        cause = why_refused(path, log.read_text("utf-8", "replace"), process.wait())
        raise _failure(f"cannot serve this model or its chat template ({cause})")


def _compare_texts(server: _Server, texts: dict[str, list[int]]) -> None:
    if not texts or server.tokens(list(texts)) == [index for ids in texts.values() for index in ids]:
        return
    for text, ids in texts.items():
        if (found := server.tokens(text)) != ids:
            raise _failure(f"makes the tokens {found} of {text!r}, and the source {ids}")


def _compare_stops(server: _Server, stops: list[int]) -> None:
    for token in stops:
        if server.complete([token], token, n_predict=2)["stop_type"] != "eos":
            raise _failure(f"runs on past {server.text([token])!r} (token {token}), where the source stops")


def _prompts(chat: Chat) -> list[list[int]]:
    """The prompts that count as right. llama-server gives a template today's date, and decides whether it thinks."""
    given = {"date_string": f"{date.today():%d %b %Y}"} if "date_string" in chat.template else {}
    choices = [{"enable_thinking": each} for each in (True, False) if "enable_thinking" in chat.template]
    return [chat.original.encode(chat.rendered(**given, **choice)) for choice in ({}, *choices)]


def _compare_chat(server: _Server, chat: Chat) -> list[int]:
    """The server's prompt, if it is the source's. That is rendered before and after, in case it holds the time."""
    before = _prompts(chat)
    found = server.tokens(server.ask("/apply-template", messages=chat.messages)["prompt"], framed=True)
    if found in before or found in _prompts(chat):
        return found
    start = max(len(os.path.commonprefix([found, before[0]])) - 2, 0)
    ours, theirs = (f"{server.text(ids[start : start + 12])!r} {ids[start : start + 12]}" for ids in (found, before[0]))
    raise _failure(f"lays out a chat otherwise than the source: from token {start} it has {ours} for {theirs}")


def _predictions(server: _Server, ids: list[int], vocabulary: int) -> Reading:
    logits = torch.full((min(_PREDICTED, len(ids) - 1), vocabulary), -torch.inf)
    for row, end in zip(logits, range(len(ids) - len(logits), len(ids)), strict=True):
        # The server fails on an answer that is not UTF-8, and drops one that is a stop string.
        answer = server.complete(ids[:end], "a", n_predict=1, n_probs=_LIKELIEST, stop=["\0"])
        likeliest = answer["completion_probabilities"][0]["top_logprobs"]
        values = [torch.nan if each["logprob"] is None else each["logprob"] for each in likeliest]
        row[[each["id"] for each in likeliest]] = torch.tensor(values)
    return Reading(_PROGRAM, torch.tensor(ids), logits)


def check_served(path: Path, arguments: Sequence[str], expected: Expected, vocabulary: int) -> Reading | None:
    """Fail if llama-server refuses the file or differs from the source. It may also raise `TooOld`.

    Given the size of the `vocabulary`, it returns what the server predicts in a chat.
    """
    if (program := shutil.which(_PROGRAM)) is None:
        return None
    try:
        with _serving(program, path, arguments) as server:
            _compare_texts(server, expected.texts)
            _compare_stops(server, expected.stops)
            prompt = _compare_chat(server, expected.chat) if expected.chat else []
            if not prompt or not vocabulary:
                return None
            prompt = prompt[: server.request("/props")[1]["default_generation_settings"]["n_ctx"] - 2]
            return _predictions(server, prompt, vocabulary) if len(prompt) > 1 else None
    except TightgridError:
        if starts(program):
            raise
    return None


def has_server() -> bool:
    program = shutil.which(_PROGRAM)
    return program is not None and starts(program)


def can_serve(path: Path, arguments: Sequence[str]) -> bool:
    """Whether llama-server is installed, and starts on the file with these arguments."""
    if program := shutil.which(_PROGRAM):
        with suppress(TightgridError, TooOld), _serving(program, path, arguments):
            return True
    return False


def _stub_entries(rows: int) -> list[Entry]:
    def zeros(name: str, *shape: int) -> Entry:
        return Entry(f"{name}.weight", "F32", shape, lambda: [torch.zeros(shape)])

    norms = [zeros(name, _STUB_WIDTH) for name in ("output_norm", "blk.0.attn_norm", "blk.0.ffn_norm")]
    matrices = [zeros(f"blk.0.{name}", _STUB_WIDTH, _STUB_WIDTH) for name in _STUB_MATRICES]
    return [zeros("token_embd", rows, _STUB_WIDTH), *norms, *matrices]


def check_before_the_work(keys: dict[str, Any], arguments: Sequence[str], expected: Expected) -> None:
    """Run `check_served` on a tiny model of zeros that has the file's tokenizer and chat templates."""
    if not shutil.which(_PROGRAM) or (tokens := keys.get("tokenizer.ggml.tokens")) is None:
        return
    sizes = {"context_length": _CONTEXT, "block_count": 1, "attention.head_count": 1}
    sizes |= dict.fromkeys(("embedding_length", "feed_forward_length"), _STUB_WIDTH)
    stub: dict[str, Any] = {f"llama.{name}": size for name, size in sizes.items()}
    stub["llama.attention.layer_norm_rms_epsilon"] = 1e-5
    stub |= {key: value for key, value in keys.items() if key.startswith("tokenizer.") or key == "general.name"}
    rows = len(tokens if isinstance(tokens, list) else tokens.value)
    with tempfile.TemporaryDirectory() as folder, suppress(TooOld):
        write_stub(path := Path(folder, "stub.gguf"), "llama", stub, _stub_entries(rows))
        check_served(path, arguments, expected, 0)
