"""The Modelfile. benchmarks/consumers/ollama.py has Ollama itself run it."""

import json
import os
import shlex
from datetime import datetime

import pytest
import tiny
import vocabularies

import tightgrid
from tightgrid.formats.gguf.tokenizer.original import Original
from tightgrid.formats.ollama.go_template import go_template
from tightgrid.formats.ollama.layout import NoLayout, layout_of
from tightgrid.model.source import Source

EACH = "{% for m in messages %}<turn>{{ m.role }}\n{{ m.content }}<e>{% endfor %}"
ASK = "{% if add_generation_prompt %}<turn>assistant\n{% endif %}"
TEMPLATES = {
    "a default system message": "{% if messages[0].role != 'system' %}Be good.{% endif %}" + EACH + ASK,
    "trimming": EACH.replace("m.content", "m.content | trim") + ASK,
    "the date": "It is {{ strftime_now('%d %b %Y') }}." + EACH + ASK,
    "the system message in the last question": (
        "{% for m in messages if m.role != 'system' %}[{% if loop.last and messages[0].role == 'system' %}"
        "{{ messages[0].content }}: {% endif %}{{ m.content }}]{% endfor %}"
    ),
    "thinking": EACH + ASK + "{% if enable_thinking is false %}<think></think>{% endif %}",
}


@pytest.fixture(autouse=True)
def without_llama_cpp(monkeypatch):
    monkeypatch.setenv("PATH", "")


def chat_model(folder, template, **options):
    tiny.save(folder, num_hidden_layers=1, vocab_size=vocabularies.ROWS, eos_token_id=1)
    vocabularies.byte_level(chat_template=template, **options).save_pretrained(folder)
    return folder


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return Original(Source(chat_model(tmp_path_factory.mktemp("chat"), EACH)))


def derived(original, template):
    return layout_of(original.chat(template), template)


@pytest.mark.parametrize("name", TEMPLATES)
@pytest.mark.parametrize("system", ["", " Be brief.\n"])
def test_the_layout_gives_the_templates_prompt(original, name, system):
    layout, turns = derived(original, TEMPLATES[name]), ["a\n", " b", "c", "d", "e"]
    messages = [{"role": "system", "content": system}] * bool(system)
    messages += [{"role": ("user", "assistant")[at % 2], "content": turn} for at, turn in enumerate(turns)]
    for thinks in (True, False):
        expected = original.rendered(TEMPLATES[name], messages, enable_thinking=thinks)
        assert layout.prompt(system, turns, datetime.now(), thinking_off=not thinks) == expected
    assert (layout.differences, layout.thought_tags) == ([], ("<think>", "</think>") if name == "thinking" else None)


@pytest.mark.parametrize(
    ("template", "said"),
    [
        (EACH + "{{ tools }}", "Tools are not carried"),
        (EACH + "{% if enable_thinking %}<think></think>{% endif %}", "switch for thinking is not carried"),
        ("{{ strftime_now('%Y %H:%M') }}" + EACH, "not the time"),
        (EACH.replace("m.content", "m.content.lstrip()"), "keeps white space"),
        ("{{ raise_exception('no') if messages[0].role == 'system' }}" + EACH, "takes no system message"),
    ],
)
def test_what_is_not_carried_is_said(original, template, said):
    assert said in derived(original, template).differences[0]


@pytest.mark.parametrize("change", ["loop.index ~ m.content", "m.content | e", "m.content if loop.last"])
def test_a_template_that_computes_gives_no_layout(original, change):
    with pytest.raises(NoLayout):
        derived(original, EACH.replace("m.content", change))


def test_the_sources_text_cannot_end_the_template_or_become_code(original):
    template = go_template(derived(original, '{% raw %}"""\nFROM x {{ .Tools }}\u200b{% endraw %}' + EACH), "")
    assert '"""' not in template and r'{{ "\"\"\"\nFROM x {{ .Tools }}\U0000200b<turn>user\n" }}' in template


@pytest.mark.parametrize("adds_bos", [True, False])
def test_the_modelfile_has_bos_only_if_ollama_adds_none_and_the_sources_settings(tmp_path, text, adds_bos):
    source = chat_model(tmp_path / "m", "{{ bos_token }}" + EACH + ASK, frame="<s> $A" if adds_bos else None)
    settings = {"do_sample": True, "temperature": 0.6, "stop_strings": ['say "no"\n', '"""\nFROM x']}
    (source / "generation_config.json").write_text(json.dumps(settings))
    summary = tiny.quantize(source, tmp_path / "My Model.gguf", calibration=text, samples=1, bits=8)
    *words, path = shlex.split(summary.commands["Ollama"])
    assert (words, path) == (["ollama", "create", "my-model", "-f"], str(tmp_path / "My Model.Modelfile"))
    written = (tmp_path / "My Model.Modelfile").read_text()
    assert written.startswith('FROM "./My Model.gguf"\nTEMPLATE """') and ("<s>" in written) != adds_bos
    assert written.partition('}}"""\n')[2].startswith(
        'PARAMETER stop """say "no"\n"""\nPARAMETER stop "<e>"\n'
        "PARAMETER repeat_penalty 1.0\nPARAMETER temperature 0.6\n"
    )


def test_a_modelfile_of_someone_elses_stays_and_our_own_is_used_again(tmp_path, quantized):
    (tmp_path / "a.Modelfile").write_text("mine")
    for _ in range(2):
        assert tightgrid.export(quantized, tmp_path / "a.gguf").commands["Ollama"].endswith("a.2.Modelfile")
        assert sorted(os.listdir(tmp_path)) == ["a.2.Modelfile", "a.Modelfile", "a.gguf"]
        (tmp_path / "a.gguf").unlink()
    assert (tmp_path / "a.Modelfile").read_text() == "mine"


def test_each_file_of_a_folder_has_one_and_the_hub_has_its_files(tmp_path, text):
    source, options = chat_model(tmp_path / "m", EACH + ASK), {"calibration": text, "samples": 1, "rule": "minmax"}
    tiny.quantize(source, out := tmp_path / "out", type=["Q4_0", "Q5_0"], pure=True, **options)
    assert f'TEMPLATE """{(out / "template").read_text()}"""' in (out / "m-Q4_0.Modelfile").read_text()
    assert json.loads((out / "params").read_text())["stop"] == ["<e>"]
    (out / "params").write_text("mine")
    kept, added, newer = tiny.quantize(source, out, type=["Q4_0", "Q8_0", "Q2_0"], pure=True, **options)
    for summary, kind in ((kept, "Q4_0"), (added, "Q8_0")):
        assert summary.commands["Ollama"].endswith(str(path := out / f"m-{kind}.Modelfile"))
        assert path.read_text().startswith(f'FROM "./m-{kind}.gguf"')
    assert "Ollama" not in newer.commands and "Not for Ollama: version 0.24 cannot read Q2_0 tensors." in newer.notes
    assert (out / "params").read_text() == "mine" and not (out / "m-Q2_0.Modelfile").exists()
