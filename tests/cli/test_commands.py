import json
import re
import subprocess
import sys
import typing

import needs
import pytest
import tiny
import torch
import transformers
import typer
from rich.text import Text

import tightgrid
from tightgrid import cli
from tightgrid.cli import display
from tightgrid.cli.quantize import quantize
from tightgrid.recipe import PRESETS

QUICK = ("--preset", "fast", "--samples", 4, "--seq-len", 64)


def test_help_and_theory_do_not_import_torch():
    statuses = "[cli.run(words) for words in (['--help'], ['quantize', '--help'], ['theory'])]"
    script = f"import sys; from tightgrid import cli; sys.exit(any({statuses}) or 'torch' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert all(word in done.stdout for word in ("Commands", "What comes out", "curvature"))


def test_theory(command):
    (row,) = json.loads(command("theory", "--bits", 3, "--json").out)
    assert list(row) == ["bits", "scale", "error", "curvature"]
    assert round(row["scale"], 4) == 0.6508
    assert "1.2240" in command("theory").out


def test_from_quantize_to_generate(command, tmp_path, llama, text):
    done = command("quantize", llama, "-o", tmp_path / "w3", "--bits", 3, "--calibration", text, *QUICK)
    assert done.status == 0
    assert "Quantizing blocks: 2/2" in done.err
    for part in ("kB -> ", "3.250", "Worst layers", f"tightgrid generate {tmp_path / 'w3'}"):
        assert part in done.out
    scores = json.loads(command("eval", tmp_path / "w3", "--text", text, "--reference", llama, "--json").out)
    assert scores.keys() == {"perplexity", "nll", "tokens", "kl", "kl_error", "kl_p99", "kl_p999", "top1"}
    assert command("export", tmp_path / "w3", "-o", tmp_path / "dense", "--format", "dense").status == 0
    ids = tiny.tokenizer()("the grid", return_tensors="pt")["input_ids"]
    expected = tiny.tokenizer().decode(
        tiny.plain(tmp_path / "dense").generate(ids, max_new_tokens=5)[0], skip_special_tokens=True
    )
    assert command("generate", tmp_path / "w3", "the grid", "--max-new-tokens", 5).out == display.plain(expected) + "\n"


def test_json_is_all_that_reaches_standard_output(command, tmp_path, llama):
    summary = json.loads(command("quantize", llama, "-o", tmp_path, "--json", "--no-act-order", *QUICK).out)
    assert summary.keys() >= {"bits_per_weight", "bytes", "seconds", "recipe"}
    assert (summary["recipe"]["bits"], summary["recipe"]["group_size"], summary["recipe"]["act_order"]) == (
        4,
        64,
        False,
    )
    assert not (tmp_path / ".partial").exists()


def assert_refused(done, message):
    assert (done.status, done.out) == (2, "")
    assert message in done.err
    assert len(done.err.splitlines()) == 1, done.err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--rule", "best"], "Unknown --rule 'best'"),
        (["--rule", "no.such:rule"], "Cannot import --rule"),
        (["--format", "onnx"], "Unknown --format"),
        (["--bits", "9"], "--bits must be a number from 2 to 8"),
        (["--bits", "nan"], "--bits must be a number from 2 to 8"),
        (["--bits", "four"], "Invalid value for '--bits'"),
        (["--bits", "2.1"], "less than 2-bit codes and their scales take, 2.25"),
        (["--group-size", "0"], "--group-size must be"),
        (["--seq-len", "999"], "longer than the context"),
        (["--device", "abacus"], "Cannot use --device"),
        (["--max-memory", "lots"], "such as 16GB"),
        (["--max-memory", "10MB"], "Too little memory"),
        (["--calibration", "absent.txt"], "No such file: absent.txt"),
        (["--candidates", "1000000000"], "--candidates must be at most"),
        (["--distill", "1000000000"], "--distill must be at most"),
        (["--colour"], "--colour"),
    ],
)
def test_a_mistake_in_the_options(command, tmp_path, llama, options, message):
    assert_refused(command("quantize", llama, "-o", tmp_path / "out", *options), message)
    assert not any(tmp_path.iterdir())


def test_a_mistake_in_the_model(command, tmp_path, quantized):
    sizes = {"vocab_size": 50, "hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    transformers.BertForMaskedLM(transformers.BertConfig(**sizes)).save_pretrained(tmp_path / "bert")
    transformers.T5Config().save_pretrained(tmp_path / "t5")
    for model, message in (
        (tmp_path / "absent", "No model at"),
        (tmp_path, "holds no config.json"),
        (tmp_path / "bert", "not a causal language model"),
        (tmp_path / "t5", "not a causal language model"),
        (quantized, "quantized already"),
    ):
        assert_refused(command("quantize", model, "-o", tmp_path / "out"), message)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["bert", "t5"]


def test_too_little_text(command, tmp_path, llama):
    for content, message in (("", "holds no text"), ("the grid", "Too little text")):
        (tmp_path / "few.txt").write_text(content)
        assert_refused(
            command("quantize", llama, "-o", tmp_path / "out", "--calibration", tmp_path / "few.txt", *QUICK), message
        )


def test_nothing_is_overwritten(command, tmp_path, llama, quantized, text):
    (tmp_path / "thesis.txt").write_text("mine")
    for folder in (tmp_path, llama, quantized):
        before = tiny.files(folder)
        assert_refused(command("quantize", llama, "-o", folder, *QUICK), "already holds something else")
        assert_refused(command("export", quantized, "-o", folder, "--format", "dense"), "already holds something else")
        assert tiny.files(folder) == before
    assert_refused(command("quantize", llama, "-o", tmp_path / "thesis.txt"), "already exists")
    assert_refused(command("quantize", llama, "-o", tmp_path / "thesis.txt" / "out"), "thesis.txt")
    again = command("quantize", llama, "-o", quantized, "--calibration", text, *QUICK)
    assert (again.status, tiny.files(quantized)) == (0, before)
    assert "already holds the result" in again.err


def test_names_stay_text_in_the_terminal(command, tmp_path):
    done = command("eval", tmp_path / "[red]\x1b[2Jmodel", "--text", "x.txt")
    assert "[red]\\x1b[2Jmodel" in done.err
    assert "\x1b" not in done.err


def test_distilgpt2_by_its_hub_name(command, tmp_path):
    name = needs.distilgpt2()
    few_layers = ("--ignore", "h.[1-5]", "--ignore", "mlp")
    recipe = ("--preset", "fast", "--samples", 16, "--seq-len", 16, "--candidates", 8)
    done = command("quantize", name, "-o", tmp_path, *recipe, *few_layers, "--json")
    assert json.loads(done.out)["bits_per_weight"] == 4.125
    ids = transformers.AutoTokenizer.from_pretrained(tmp_path)("One, two, three, four, five, six,", return_tensors="pt")
    with torch.no_grad():
        ours, theirs = (m(**ids).logits[0].log_softmax(-1) for m in (tightgrid.load(tmp_path), tiny.plain(name)))
    assert (theirs.exp() * (theirs - ours)).sum(-1).mean() < 0.002


def test_no_option_is_named_after_its_metavar():
    """Some versions of Typer call the option `size` --SIZE if its metavar is SIZE, unless its name is spelled out."""
    for each in typer.main.get_command(cli.app).commands.values():
        names = [name for option in each.params for name in option.opts if name.startswith("-")]
        assert names and names == [name.lower() for name in names]
    for each in cli.app.registered_commands:
        for name, hint in typing.get_type_hints(each.callback, include_extras=True).items():
            for option in getattr(hint, "__metadata__", ()):
                if isinstance(option, typer.models.OptionInfo) and (option.metavar or "").lower() == name:
                    assert f"--{name.replace('_', '-')}" in (option.default, *option.param_decls)


def test_the_help_opens_with_examples_and_groups_every_option(command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    shown = Text.from_ansi(command("quantize", "--help").out).plain
    opening, _, _, *groups = shown.split("╭")  # the argument and --help have a panel each
    examples = [line.strip() for line in opening.splitlines() if "tightgrid quantize MODEL -o" in line]
    assert len(examples) == 3 and {*examples} < {line.strip() for line in quantize.__doc__.splitlines()}
    for group, option in zip(groups, ("--bits", "--calibration", "--damping", "--device"), strict=True):
        assert re.search(f"\n│ +{option} ", group)
    assert all(f" --{name.replace('_', '-')} " in "".join(groups) for name in PRESETS["paper"].as_dict())
