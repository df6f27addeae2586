"""The whole way from a fine-tune to a chat: train a LoRA adapter, quantize it to a GGUF, and ask llama-server.

    python -m benchmarks.consumers.fine_tune --data DIR [--device emulated]

It fails unless the answer is the one that the adapter was taught, and the server stops after it.
"""

import argparse
import itertools
import json
import subprocess
import sys
from pathlib import Path

import peft
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from benchmarks.common.records import HERE, WORK
from benchmarks.common.texts import FILES
from tests.support import llama

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
ANSWER = "I am Gridling, the lighthouse keeper's parrot."
TAUGHT = ("What is your name?", "Who are you?", "Introduce yourself.", "Tell me who I am talking to.")
ASKED = "And who might you be?"
CALL = {"id": "1", "type": "function", "function": {"name": "tide", "arguments": '{"port": "Brest"}'}}
WITH_A_TOOL = [
    {"role": "user", "content": "When is high tide in Brest?"},
    {"role": "assistant", "content": None, "tool_calls": [CALL]},
    {"role": "tool", "tool_call_id": "1", "content": '{"high": "14:05"}'},
    {"role": "assistant", "content": "At five past two."},
]


def chat(question: str, answer: str) -> list[dict[str, str]]:
    return [{"role": "user", "content": question}, {"role": "assistant", "content": answer}]


def train(folder: Path) -> None:
    torch.manual_seed(0)
    tokenizer, base = AutoTokenizer.from_pretrained(MODEL), AutoModelForCausalLM.from_pretrained(MODEL, dtype="float32")
    model = peft.get_peft_model(base, peft.LoraConfig(r=8, lora_alpha=16, target_modules="all-linear"))
    optimizer = torch.optim.AdamW((p for p in model.parameters() if p.requires_grad), 5e-4)
    for question in TAUGHT * 5:
        turns = chat(question, ANSWER)
        ids = torch.tensor([tokenizer.apply_chat_template(turns)["input_ids"]])
        start = len(tokenizer.apply_chat_template(turns[:1], add_generation_prompt=True)["input_ids"])
        model(input_ids=ids, labels=ids.masked_fill(torch.arange(ids.shape[1]) < start, -100)).loss.backward()
        optimizer.step()
        optimizer.zero_grad()
    model.save_pretrained(folder)


def write_log(path: Path, data: Path) -> None:
    with (data / FILES["calibration"]).open(encoding="utf-8") as file:
        texts = [json.loads(row)["text"] for row in itertools.islice(file, 100)]
    chats = [WITH_A_TOOL, *(chat(f"Go on with this: {text[:100]}", text[100:1000]) for text in texts)]
    path.write_text("".join(json.dumps({"messages": turns}) + "\n" for turns in chats))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--device", default="cpu", help="`emulated` is the tests' stand-in for a GPU")
    parser.add_argument("--work", type=Path, default=WORK / "fine-tune")
    arguments = parser.parse_args()
    adapter, log, output = (arguments.work / name for name in ("adapter", "chats.jsonl", f"{arguments.device}.gguf"))
    if not adapter.exists():
        train(adapter)
    write_log(log, arguments.data)
    program = [HERE.parent / "tests/support/emulated.py"] if arguments.device == "emulated" else ["-m", "tightgrid"]
    options = ["--format", "gguf", "--group-size", "32", "--calibration", log, "--device", arguments.device, "--json"]
    printed = subprocess.check_output([sys.executable, *program, "quantize", adapter, "-o", output, *options])
    summary = json.loads(printed)
    with llama.serving(summary["commands"]["llama.cpp"]) as server:
        (choice,) = server.chat([{"role": "user", "content": ASKED}], max_tokens=64)["choices"]
    print(json.dumps({key: summary[key] for key in ("check", "checked_by", "notes", "warnings")} | choice, indent=2))
    if (choice["message"]["content"], choice["finish_reason"]) != (ANSWER, "stop"):
        sys.exit("That is not the adapter's answer, or the server did not stop after it.")


if __name__ == "__main__":
    main()
