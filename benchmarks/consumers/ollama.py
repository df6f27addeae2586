"""Whether Ollama's prompt for a chat is the source's, token for token, after the `ollama create` line that we print.

    python -m benchmarks.consumers.ollama PATH/llama.cpp/models/templates [--every [GLOB]]

The models are tiny and random. SmolLM2 has its real tokenizer, and the others a small one with the template's special
tokens. With --every, all the templates in the folder are tried on one model, by the text of the prompt alone.
`ollama` must be on the PATH. The script starts a server of its own, on the loopback and in a temporary folder.
"""

import argparse
import json
import logging
import os
import re
import shlex
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path
from typing import Any, NamedTuple

import transformers

import tightgrid
from tightgrid.formats.gguf.tokenizer.original import Original
from tightgrid.formats.ollama.go_template import go_template
from tightgrid.formats.ollama.layout import NoLayout, layout_of
from tightgrid.formats.ollama.modelfile import Modelfile
from tightgrid.model.source import Source

sys.path.insert(0, str(Path(__file__).parents[2] / "tests/support"))
import tiny
import vocabularies

SMOLLM2 = "HuggingFaceTB/SmolLM2-135M-Instruct"
LLAMA_WORDS, QWEN_WORDS = vocabularies.words(r"\p{N}{1,3}"), vocabularies.words(r"\p{N}")
TEKKEN_WORDS = vocabularies.cased_words(r"\p{N}")


class Case(NamedTuple):
    family: str
    template: str
    splitter: str | None = None
    end: str = "<e>"
    adds_bos: bool = False


CASES = {
    "Llama 3.1": Case("llama", "meta-llama-Llama-3.1-8B-Instruct", LLAMA_WORDS, "<|eot_id|>", adds_bos=True),
    "Llama 3.2": Case("llama", "meta-llama-Llama-3.2-3B-Instruct", LLAMA_WORDS, "<|eot_id|>", adds_bos=True),
    "Qwen3": Case("qwen3", "Qwen-Qwen3-0.6B", QWEN_WORDS, "<|im_end|>"),
    "Mistral Nemo": Case("mistral", "mistralai-Mistral-Nemo-Instruct-2407", TEKKEN_WORDS, adds_bos=True),
    "Mistral Small 3.2": Case("mistral", "Mistral-Small-3.2-24B-Instruct-2506", TEKKEN_WORDS, adds_bos=True),
    "Granite 3.3": Case("granite", "ibm-granite-granite-3.3-2B-Instruct", end="<|end_of_text|>"),
    "Granite 4.0": Case("granite", "ibm-granite-granite-4.0", LLAMA_WORDS, "<|end_of_text|>"),
}
TURNS = ["Hello there", "Good day.\n\n1. Mix", ' Is "it" {{ true }}?\n', "Yes: café <b> & co. ", "What is 2 + 2?"]
CHATS = [
    system + [{"role": "assistant" if at % 2 else "user", "content": turn} for at, turn in enumerate(TURNS[-count:])]
    for system in ([], [{"role": "system", "content": "You are terse.\n"}])
    for count in (1, 3, 5)
]
OPTIONS = {"num_predict": 1, "temperature": 0, "num_thread": 1, "num_ctx": 8192}


class Ollama(NamedTuple):
    port: int
    environment: dict[str, str]

    def ask(self, route: str, **body: Any) -> Any:
        with closing(HTTPConnection("127.0.0.1", self.port)) as connection:
            connection.request("POST", f"/api/{route}", json.dumps({"stream": False, "options": OPTIONS} | body))
            if "error" in (answer := json.load(connection.getresponse())):
                raise RuntimeError(answer["error"])
        return answer

    def create(self, command: list[str]) -> str:
        subprocess.run(command, env=self.environment, check=True, capture_output=True)
        return command[2]

    def prompt(self, model: str, messages: list[dict[str, str]], **body: Any) -> str:
        answer = self.ask("chat", model=model, messages=messages, _debug_render_only=True, truncate=False, **body)
        return answer["_debug_info"]["rendered_template"]

    def tokens(self, model: str, text: str, tokenizer: Any) -> list[int]:
        """Ollama gives tokens only for a prompt with its answer, and without BOS. An EOS keeps the two apart."""
        ids = self.ask("generate", model=model, prompt=text + tokenizer.eos_token, template="{{ .Prompt }}")["context"]
        return ids[: -1 - ids[::-1].index(tokenizer.eos_token_id)]


@contextmanager
def serving(home: Path) -> Iterator[Ollama]:
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    environment = {"PATH": os.environ["PATH"], "HOME": str(home), "OLLAMA_MODELS": str(home / "models")}
    environment |= {"OLLAMA_HOST": f"127.0.0.1:{port}", "OLLAMA_NO_CLOUD": "1", "OLLAMA_MAX_LOADED_MODELS": "1"}
    with (log := home / "ollama.log").open("wb") as output:
        server = subprocess.Popen(["ollama", "serve"], env=environment, stdout=output, stderr=output)
        try:
            while b"Listening on" not in log.read_bytes():
                if server.poll() is not None:
                    sys.exit(log.read_text())
                time.sleep(0.1)
            yield Ollama(port, environment)
        finally:
            server.terminate()
            server.wait()


def tokenizer_of(case: Case, templates: Path) -> Any:
    template = (templates / f"{case.template}.jinja").read_text("utf-8")
    tokenizer = vocabularies.byte_level(*filter(None, [case.splitter]), frame="<s> $A" if case.adds_bos else None)
    special = sorted({*re.findall(r"<\|\w+\|>|\[/?[A-Z_]{4,}\]", template)})
    tokenizer.add_special_tokens({"eos_token": case.end, "additional_special_tokens": special})
    tokenizer.add_tokens(sorted({*re.findall("</?think>", template)}))
    tokenizer.chat_template = template
    return tokenizer


def quantized(folder: Path, family: str, tokenizer: Any) -> Any:
    sizes = {"vocab_size": len(tokenizer), "num_hidden_layers": 1, "max_position_embeddings": OPTIONS["num_ctx"]}
    tiny.model(family, **sizes, eos_token_id=tokenizer.eos_token_id).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    (text := folder.with_suffix(".txt")).write_text(tiny.prose(500), "utf-8")
    return tightgrid.quantize(folder, f"{folder}.gguf", **tiny.QUICK, calibration=text, bits=8, rule="minmax")


def switches(ollama: Ollama, model: str) -> list[tuple[dict[str, bool], dict[str, bool]]]:
    """Options for Ollama, each with the source's that mean the same."""
    thinks = "thinking" in ollama.ask("show", model=model)["capabilities"]
    return [({}, {})] + [({"think": False}, {"enable_thinking": False, "thinking": False})] * thinks


def compare(ollama: Ollama, folder: Path, family: str, tokenizer: Any) -> bool:
    summary = quantized(folder, family, tokenizer)
    if "Ollama" not in summary.commands:
        sys.exit(f"{folder.name}: {summary.notes}")
    model, same, chats = ollama.create(shlex.split(summary.commands["Ollama"])), 0, 0
    for theirs, ours in switches(ollama, model):
        for chat in CHATS:
            expected = tokenizer.apply_chat_template(chat, add_generation_prompt=True, return_dict=False, **ours)
            found = ollama.tokens(model, ollama.prompt(model, chat, **theirs), tokenizer)
            added = ollama.ask("chat", model=model, messages=chat, **theirs)["prompt_eval_count"] - len(found)
            if added >= 0 and [tokenizer.bos_token_id] * added + found == expected:
                same += 1
            else:
                rest = expected[max(added, 0) :]
                start = len(os.path.commonprefix([found, rest]))
                shown = (tokenizer.convert_ids_to_tokens(ids[start : start + 6]) for ids in (found, rest))
                print(
                    f"  Ollama adds {added} tokens in front, and from token {start} has", " for ".join(map(str, shown))
                )
            chats += 1
    notes = [note for note in summary.notes if "Ollama" in note]
    print(f"{folder.name}: {same} of {chats} chats have the source's tokens.", *notes, flush=True)
    return same == chats


def compare_every(ollama: Ollama, home: Path, templates: list[Path]) -> bool:
    quantized(home / "any", "llama", vocabularies.byte_level())
    original, is_right = Original(Source(home / "any")), True
    for path in templates:
        try:
            if (chat := original.chat(template := path.read_text("utf-8"))) is None:
                raise NoLayout("takes no ordinary chat")
            layout = layout_of(chat, template)
        except NoLayout as cause:
            print(f"{path.stem}: no Modelfile, since it {cause}.")
            continue
        (home / "Modelfile").write_bytes(Modelfile(go_template(layout, "")).text("any.gguf"))
        model, results = ollama.create(["ollama", "create", "any", "-f", str(home / "Modelfile")]), []
        limits = " ".join(layout.differences)
        for theirs, ours in switches(ollama, model):
            for messages in CHATS[: 3 if "no system message" in limits else None]:
                if "white space" in limits:
                    messages = [each | {"content": each["content"].strip()} for each in messages]
                results.append(
                    ollama.prompt(model, messages, **theirs) == original.rendered(template, messages, **ours)
                )
        print(f"{path.stem}: {sum(results)} of {len(results)} prompts are the source's.", limits, flush=True)
        is_right &= all(results) or "the time" in limits
    return is_right


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("templates", type=Path)
    parser.add_argument("--every", nargs="?", const="*", metavar="GLOB")
    given = parser.parse_args()
    logging.getLogger("tightgrid").setLevel(logging.ERROR)
    transformers.logging.disable_progress_bar()
    with tempfile.TemporaryDirectory() as folder, serving(home := Path(folder)) as ollama:
        if given.every:
            sys.exit(not compare_every(ollama, home, sorted(given.templates.glob(f"{given.every}.jinja"))))
        sources = {name: (case.family, tokenizer_of(case, given.templates)) for name, case in CASES.items()}
        sources["SmolLM2"] = ("llama", transformers.AutoTokenizer.from_pretrained(SMOLLM2))
        sys.exit(sum(not compare(ollama, home / name, *source) for name, source in sources.items()))


if __name__ == "__main__":
    main()
