import json
import shutil

import handmade
import pytest
import tiny
import torch
import transformers

import tightgrid
from tightgrid import TightgridError

TOKENS, KINDS = "tokenizer.ggml.tokens", "tokenizer.ggml.token_type"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """`llama` itself, and another model of its vocabulary whose head is tied."""
    folder = tmp_path_factory.mktemp("files")
    other = handmade.write(folder / "other.gguf", tiny.model(seed=1, tie_word_embeddings=True))
    return handmade.write(folder / "same.gguf", tiny.model()), other


def test_a_table_of_models(command, files, llama, quantized, text):
    models, options = [*files, quantized], ("--reference", llama, "--text", text, "--windows", 2)
    rows = json.loads(command("eval", *models, *options, "--json").out)
    sizes = [path.stat().st_size for path in (*files, quantized / "model.safetensors")]
    assert [(row.pop("model"), row.pop("file_bytes")) for row in rows] == list(
        zip(map(str, models), sizes, strict=True)
    )
    assert rows == [json.loads(command("eval", model, *options, "--json").out) for model in models]
    assert abs(rows[0]["kl"]) < 1e-6 < rows[2]["kl"] < rows[1]["kl"]
    titles, *lines = (line.split() for line in command("eval", *models, *options).out.splitlines())
    assert titles == ["model", "size", "perplexity", "nll", "kl", "kl_p99", "kl_p999", "top1", "tokens"]
    assert [(line[0], line[-7], line[-5]) for line in lines[1:]] == [
        (str(models[n]), f"{rows[n]['kl']:.4f}", f"{rows[n]['kl_error']:.4f}") for n in (1, 2)
    ]


def test_without_text_the_table_goes_on_by_kind(command, files, llama):
    shown = command("eval", *files, "--reference", llama, "--windows", 1, "--seq-len", 8).out.split("\n\n")[1]
    titles, *lines = (line.split() for line in shown.splitlines())
    assert titles[:3] == ["text", "model", "kl"]
    assert [line[:2] for line in lines[2:4]] == [["chat", str(file)] for file in files] and len(lines) == 10


def test_the_reference_runs_once_and_after_every_check(tmp_path, files, llama):
    calls = []

    def count(module, arguments):
        if isinstance(module, transformers.LlamaForCausalLM) and module.name_or_path == str(llama):
            calls.append(module)

    broken = shutil.copytree(llama, tmp_path / "broken")
    tiny.edit_tensors(broken, lambda tensors: tensors.pop("model.norm.weight"))
    with torch.nn.modules.module.register_module_forward_pre_hook(count):
        with pytest.raises(TightgridError, match="broken is incomplete"):
            tightgrid.evaluate([*files, broken], reference=llama)
        assert not calls
        tightgrid.evaluate(files, reference=llama, windows=1, seq_len=8)
    assert len(calls) == 4 + 2  # it writes four tokens, and reads the short windows and the long one


def test_with_no_reference_or_a_gguf_for_one(tmp_path, files, llama, text, caplog):
    found, expected = tightgrid.evaluate([files[0], llama], iter([text.read_text("utf-8")]), windows=2)
    assert found["nll"] == pytest.approx(expected["nll"]) and "kl" not in found and not caplog.text
    framed = handmade.write(tmp_path / "m.gguf", tiny.model(), {"tokenizer.ggml.add_bos_token": True})
    # Beside a folder of its vocabulary, a GGUF reads the folder's tokens.
    assert tightgrid.evaluate([framed, llama], text, windows=2)[0]["nll"] == pytest.approx(expected["nll"])
    with pytest.raises(TightgridError, match="same.gguf and .*m.gguf cut the text into different tokens"):
        tightgrid.evaluate([files[0], framed], text, windows=1)
    options = {"windows": 2, "seq_len": 16}
    expected = tightgrid.evaluate(files[1], reference=llama, **options)
    found = tightgrid.evaluate(files[1], reference=files[0], **options)
    assert found["kinds"]["code"] == pytest.approx(expected["kinds"]["code"], rel=1e-4)


@pytest.mark.parametrize("rows", [310, 384])
def test_padding_is_no_difference(tmp_path, llama, rows):
    model = tiny.model()
    model.resize_token_embeddings(rows, mean_resizing=False)
    path = handmade.write(tmp_path / "m.gguf", model, {"tokenizer.ggml.pre": "one of tomorrow"})
    scores = tightgrid.evaluate(path, reference=llama, windows=4, seq_len=32)
    assert abs(scores["kl"]) < 1e-6 and scores["top1"] == 1


def test_other_tokens_are_refused_by_name(tmp_path, llama, text):
    source, tokenizer = shutil.copytree(llama, tmp_path / "source"), tiny.tokenizer()
    row = len(tokenizer)
    tokenizer.add_tokens(["▁▁", "<é>"])
    tokenizer.save_pretrained(source)
    usual = handmade.token_keys()[TOKENS]

    def scored(changes, rows=tiny.VOCABULARY):
        keys = handmade.token_keys(rows)
        for index, token in ({row: "  ", row + 1: "<\ufffd>"} | changes).items():  # as the converter spells those two
            keys[TOKENS][index], keys[KINDS][index] = token, 4 if index >= row else keys[KINDS][index]
        path = handmade.write(tmp_path / "m.gguf", tiny.model(vocab_size=rows), keys)
        return tightgrid.evaluate(path, text, reference=source, windows=1, seq_len=8)

    assert scored({})["top1"] == scored({319: "<|pad|>"})["top1"] == 1
    with pytest.raises(TightgridError, match="m.gguf and --reference .*source have different vocabularies: token 40 "):
        scored({40: usual[41], 41: usual[40]})
    with pytest.raises(TightgridError, match="token 0 is '<bos>' in the first and '<s>' in the second"):
        scored({0: "<bos>"})
    with pytest.raises(TightgridError, match="token 320 is '<turn>' in the first and missing in the second"):
        scored({320: "<turn>"}, 321)
    vocabulary = {usual[40]: 41, usual[41]: 40}
    tiny.edit_json(source / "tokenizer.json", lambda value: value["model"]["vocab"].update(vocabulary))
    with pytest.raises(TightgridError, match="different vocabularies: token 40 "):
        tightgrid.evaluate(source, text, reference=llama)


def test_more_written_text_than_the_limit_is_refused(llama):
    with pytest.raises(TightgridError, match="--windows 1000000000 of --seq-len 128 .* limit"):
        tightgrid.evaluate(llama, reference=llama, windows=10**9)
