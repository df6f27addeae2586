"""The tokenizer, chat template and end tokens that a file carries."""

import json

import handmade
import llama
import pytest
import sentencepiece
import tiny
import torch
import vocabularies

from tightgrid import TightgridError
from tightgrid.cli import display
from tightgrid.evaluation.vocabularies import check_vocabulary
from tightgrid.formats.gguf.reading.source import GgufSource
from tightgrid.model.source import Source

TEXT = " ".join(vocabularies.TEXTS[:12]) + "<s> the  grid\n\n café 12345 😀"
TEMPLATE = "{{ bos_token }}{% for m in messages %}{{ m.role }}: {{ m.content }}{% endfor %} is"


def with_tokens(path, keys):
    keys = {f"tokenizer.ggml.{key}": value for key, value in keys.items()}
    return handmade.write(path, tiny.model(vocab_size=len(keys["tokenizer.ggml.tokens"]), num_hidden_layers=1), keys)


def imitated(path):
    """Its tokenizer on a machine without llama.cpp."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", "")
        return GgufSource(path).tokenizer


def byte_level(path, pre, words=()):
    """`words` are further tokens, which no merge makes."""
    model = json.loads(vocabularies.byte_level().backend_tokenizer.to_str())["model"]
    tokens = sorted(model["vocab"], key=model["vocab"].get) + list(words)
    keys = {"tokens": tokens, "token_type": [3, 3, 4] + [1] * (len(tokens) - 3), "pre": pre}
    return with_tokens(path, keys | {"merges": [" ".join(pair) for pair in model["merges"]]})


@pytest.mark.parametrize("pre", ["llama3", "deepseek-r1-qwen", "starcoder", None])
def test_byte_level_tokens_are_llama_cpps(tmp_path, pre):
    path, text = byte_level(tmp_path / "m.gguf", pre), TEXT + "<turn>"
    for tokenizer in (imitated(path), GgufSource(path).tokenizer):
        assert (ids := tokenizer(text)["input_ids"]) == llama.tokenize(path, text)
        assert tokenizer.decode(ids, skip_special_tokens=True) == text.replace("<s>", "")


@pytest.mark.parametrize("pre", ["tekken", "pixtral", "glm4", "bailingmoe"])
def test_the_installed_llama_cpp_decides_where_builds_differ_or_we_lack_the_splitter(tmp_path, pre):
    llama.program("llama-tokenize")
    path, text = byte_level(tmp_path / "m.gguf", pre, ["Ġzqzq"]), TEXT + " zqzq cafe\u0301s हिन्दी \\n\r\n"
    assert GgufSource(path).tokenizer(text)["input_ids"] == llama.tokenize(path, text)


def test_without_llama_cpp_todays_rules_are_imitated(tmp_path):
    def tokens(pre, text):
        tokenizer = imitated(byte_level(tmp_path / "m.gguf", pre, ["Ġzqzq", "zqÌģzq", "987"]))
        return tokenizer.convert_ids_to_tokens(tokenizer(text)["input_ids"])

    assert tokens("glm4", " zqzq") == ["Ġzqzq"] != tokens("chatglm-bpe", " zqzq")
    assert tokens("pixtral", "zq\u0301zq987") == ["<s>", "zqÌģzq", "9", "8", "7"]
    with pytest.raises(TightgridError, match="'bailingmoe'. A recent llama.cpp"):
        tokens("bailingmoe", "")


@pytest.mark.parametrize("spaced", [None, False])
def test_sentencepiece_tokens_are_llama_cpps(tmp_path, spaced):
    files = vocabularies.sentencepiece_files()
    pieces = sentencepiece.SentencePieceProcessor(model_proto=files["tokenizer.model"])
    rows = range(len(pieces))
    keys = {"model": "llama", "tokens": pieces.id_to_piece(list(rows)), "scores": list(map(pieces.get_score, rows))}
    keys |= {"token_type": [2, 3, 3] + [6 if pieces.is_byte(row) else 1 for row in rows[3:]]}
    keys |= dict.fromkeys(("pre", "merges", "bos_token_id", "eos_token_id")) | {"add_space_prefix": spaced}
    source = GgufSource(path := with_tokens(tmp_path / "m.gguf", keys))
    assert source.tokenizer(TEXT)["input_ids"] == imitated(path)(TEXT)["input_ids"] == llama.tokenize(path, TEXT)
    several = [" a", "", "b \n", TEXT, "grid"]  # which the program gets in one go
    assert GgufSource(path).tokenizer(several)["input_ids"] == imitated(path)(several)["input_ids"]
    assert source.tokenizer.decode(source.tokenizer.encode("a  café 😀"), skip_special_tokens=True) == "a  café 😀"
    tiny.model(vocab_size=len(pieces)).config.save_pretrained(tmp_path / "source")
    (tmp_path / "source/tokenizer.model").write_bytes(files["tokenizer.model"])
    (tmp_path / "source/tokenizer_config.json").write_text('{"tokenizer_class": "LlamaTokenizer"}')
    check_vocabulary(source, Source(tmp_path / "source"))
    with pytest.raises(TightgridError, match="token 0 is '<s>' in the first and '<unk>' in the second"):
        check_vocabulary(GgufSource(handmade.write(tmp_path / "other.gguf", tiny.model())), Source(tmp_path / "source"))


def test_generate_follows_the_files_template_and_ends(command, tmp_path):
    model, tokenizer = tiny.model(), tiny.tokenizer()

    def expected(prompt):
        ids = tokenizer(prompt, return_tensors="pt")["input_ids"]
        return model.generate(ids, attention_mask=torch.ones_like(ids), max_new_tokens=8)[0, ids.shape[1] :].tolist()

    def shown(ids):
        return display.plain(tokenizer.decode(ids, skip_special_tokens=True)) + "\n"

    def written(keys, *options):
        path = handmade.write(tmp_path / "sha256-0123", model, {"tokenizer.chat_template": TEMPLATE} | keys)
        return command("generate", path, "the grid", "--max-new-tokens", 8, *options)

    answer = expected("<s>user: the grid is")
    assert written({}).out == shown(answer)
    assert written({}, "--no-chat").out == shown(tokenizer.encode("the grid") + expected("the grid"))
    end = next(token for token in answer[1:] if token < len(tokenizer))
    assert written({"tokenizer.ggml.eot_token_id": end}).out == shown(answer[: answer.index(end) + 1]) != shown(answer)
    for template in ("{{ ''.__class__.__mro__[1].__subclasses__() }}", "{% if", "{# nothing #}"):
        done = written({"tokenizer.chat_template": template})
        assert (done.status, done.out) == (2, "") and "Give --no-chat" in done.err
    assert "its pre-tokenizer is 'tomorrow'" in written({"tokenizer.ggml.pre": "tomorrow"}).err


def test_a_chat_template_that_does_not_finish_is_refused(command, tmp_path):
    endless = "{% for a in range(100000) %}{% for b in range(100000) %}{% endfor %}{% endfor %}"
    path = handmade.write(tmp_path / "m.gguf", tiny.model(), {"tokenizer.chat_template": endless})
    done = command("generate", path, "the grid")
    assert done.status == 2 and "chat template" in done.err
