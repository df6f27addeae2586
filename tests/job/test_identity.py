"""A result belongs to its inputs."""

import logging
import os
import shutil
import signal
import sys
import time

import forked
import pytest
import tiny

from tightgrid import TightgridError, progress
from tightgrid.runtime.fingerprints import digest_of_code
from tightgrid.stopping import stoppable

RULE = "from tightgrid.solver.gptq import minmax\ndef rule(*given):\n    {}\n    return minmax(*given)\n"


@pytest.fixture
def source(tmp_path, llama):
    return shutil.copytree(llama, tmp_path / "source")


@pytest.fixture
def modules(tmp_path, monkeypatch):
    """Write a user's modules; they are imported afresh afterwards."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(**texts):
        for name, text in texts.items():
            (tmp_path / f"{name}.py").write_text(text)
            monkeypatch.delitem(sys.modules, name, raising=False)

    return write


def test_any_change_to_the_source_is_noticed(tmp_path, source, text):
    tiny.quantize(source, tmp_path / "out", calibration=text)
    changes = {
        "chat_template.jinja": "{{ messages[0].content }}",
        "additional_chat_templates/tools.jinja": "tools",
        "generation_config.json": '{"eos_token_id": [0, 7]}',
        "special_tokens_map.json": '{"eos_token": "a"}',
        "tokenizer_config.json": (source / "tokenizer_config.json").read_text().replace("{", '{"x": 1,', 1),
        "README.md": "---\nlicense: mit\n---\n",
        "LICENSE": "New terms.",
    }
    for index, (name, content) in enumerate(changes.items()):
        changed = shutil.copytree(source, tmp_path / str(index) / "source")
        (changed / name).parent.mkdir(exist_ok=True)
        (changed / name).write_text(content)
        with pytest.raises(TightgridError, match="already holds something else"):
            tiny.quantize(changed, tmp_path / "out", calibration=text)
    (source / "train.jsonl").write_text("{}")
    assert tiny.quantize(source, tmp_path / "out", calibration=text).phases == {}


def test_an_edited_rule_is_noticed(tmp_path, llama, text, modules):
    modules(edited=RULE.format("pass"))
    tiny.quantize(llama, tmp_path / "out", calibration=text, rule="edited:rule")
    modules(edited=RULE.format("return 0.9 * minmax(*given)"))
    with pytest.raises(TightgridError, match="already holds something else"):
        tiny.quantize(llama, tmp_path / "out", calibration=text, rule="edited:rule")


def test_a_rules_digest_covers_its_helpers_and_the_code_that_is_loaded(tmp_path, modules):
    modules(outer=RULE.format("from inner import SHARE"), inner="SHARE = 1")
    digests = [digest_of_code("outer:rule"), digest_of_code("outer:rule")]
    modules(inner="SHARE = 2")
    digests.append(digest_of_code("outer:rule"))
    (tmp_path / "outer.py").write_text(RULE.format("pass"))  # the old one is still loaded
    digests.append(digest_of_code("outer:rule"))
    del sys.modules["outer"]
    digests.append(digest_of_code("outer:rule"))
    assert digests[0] == digests[1] and len(set(digests)) == 4


@pytest.mark.parametrize("change", ["written over", "replaced", "a new template"])
def test_a_source_that_changes_stops_the_run_and_none_of_it_is_kept(tmp_path, source, llama, text, modules, change):
    newer, weights = tiny.save(tmp_path / "newer", seed=3) / "model.safetensors", source / "model.safetensors"
    before = weights.stat()

    def act():
        if change == "written over":  # in place, and with the old time
            with weights.open("r+b") as file:
                file.write(newer.read_bytes())
            os.utime(weights, ns=(before.st_atime_ns, before.st_mtime_ns))
        elif change == "replaced":
            newer.replace(weights)
        else:
            (source / "chat_template.jinja").write_text("new")

    modules(acting="actions = []\n" + RULE.format("actions and actions.pop()()"))
    __import__("acting").actions += [act, *[int] * 5]
    options = {"calibration": text, "rule": "acting:rule", "group_size": -1}
    with pytest.raises(TightgridError, match=r"(safetensors|jinja) changed during the run"):
        tiny.quantize(source, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists() and len(list(tmp_path.glob("out.partial/*/block-*"))) == 1
    shutil.rmtree(source)
    shutil.copytree(llama, source)
    for name in ("out", "unbroken"):
        tiny.quantize(source, tmp_path / name, **options)
    assert tiny.files(tmp_path / "out") == tiny.files(tmp_path / "unbroken")


def run_with_rule(tmp_path, source, text, statement, preamble=""):
    (tmp_path / "mine.py").write_text(f"import ctypes, os, signal\n{preamble}\n{RULE.format(statement)}")
    words = ["--rule=mine:rule", f"--calibration={text}", "--preset=fast", "--samples=2", "--seq-len=32"]
    return forked.run("quantize", source, "-o", "out", *words, folder=tmp_path)


def test_a_source_that_is_cut_short_under_the_run_is_named_as_the_cause(tmp_path, source, text):
    done = run_with_rule(tmp_path, source, text, "os.truncate('source/model.safetensors', 0)")
    assert done.status == 2 and "changed during the run" in done.err, done.err


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_that_arrives_in_a_callback_from_c_stops_the_run(tmp_path, llama, text, name):
    """That is where it arrives while Numba compiles."""
    callback = f"pending = [ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.{name}))]"
    done = run_with_rule(tmp_path, llama, text, "pending and pending.pop()()", callback)
    assert (done.status, (tmp_path / "out").exists()) == (130, False), done.err
    assert "Exception ignored" not in done.err


@pytest.mark.parametrize("instead", [None, RuntimeError("no compiled object yet")])
def test_a_signal_that_a_library_swallows_or_renames_still_stops_the_work(instead):
    before, steps = signal.signal(signal.SIGINT, signal.default_int_handler), []
    with pytest.raises(KeyboardInterrupt), stoppable():
        for step in progress.track(range(3), "Working"):
            steps.append(step)
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                if instead:
                    raise instead from None
    assert steps == [0] and signal.signal(signal.SIGINT, before) is signal.default_int_handler


def test_a_signal_waits_until_llvm_has_returned():
    """An exception in one of its callbacks may crash the process."""
    before, steps = signal.signal(signal.SIGINT, signal.default_int_handler), []
    in_llvm = {"__name__": "llvmlite.binding.executionengine", "signal": signal, "steps": steps}
    started = time.monotonic()
    with pytest.raises(KeyboardInterrupt), stoppable():
        exec("signal.raise_signal(signal.SIGINT); steps.append('returned')", in_llvm)
        time.sleep(60)
        steps.append("went on")
    signal.signal(signal.SIGINT, before)
    assert steps == ["returned"]
    assert time.monotonic() - started < 30  # the signal has ended the sleep, and has not waited for it


@pytest.fixture(scope="module")
def brittle(tmp_path_factory):
    return tiny.save(tmp_path_factory.mktemp("brittle"), initializer_range=0.7)


def test_a_default_that_ruins_the_model_fails_and_keeps_the_work(tmp_path, brittle, text, caplog):
    with pytest.raises(TightgridError, match="ruins this model.* Give --bits 8.* add --bits 4"):
        tiny.quantize(brittle, tmp_path / "out", calibration=text)
    assert not (tmp_path / "out").exists()
    with caplog.at_level(logging.INFO):
        assert tiny.quantize(brittle, tmp_path / "out", calibration=text, bits=4).check["kl"] > 1
    assert "Going on from the work" in caplog.text
    assert tiny.quantize(brittle, tmp_path / "enough", calibration=text, bits=8).check["kl"] < 1


def test_the_advice_for_a_damaged_model_is_what_its_format_takes(tmp_path, brittle, text):
    summary = tiny.quantize(brittle, tmp_path / "out", calibration=text, bits=4, format="compressed-tensors")
    assert "Try more --bits, --group-size 32, --preset best, more --calibration text." in summary.warnings[0]


def test_one_size_given_twice_is_refused(tmp_path, llama, command):
    done = command("quantize", llama, "-o", tmp_path / "model-GGUF", "--size", "300KB", "--size", "300kb")
    assert done.status == 2 and "--size 300KB is given twice" in done.err
