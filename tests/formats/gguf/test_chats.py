"""llama-server lays out a chat as the source does, and stops where it does."""

import llama
import pytest
import tiny
from tokenizers import AddedToken
from vocabularies import CHAT, TURNS, byte_level, sentencepiece_files, tekken_file

from tightgrid import TightgridError

TOOLS = [{"type": "function", "function": {"name": "f", "description": "g", "parameters": {"type": "object"}}}]


def prompt(tokenizer, **options):
    return tokenizer.apply_chat_template(CHAT, add_generation_prompt=True, return_dict=True, **options)["input_ids"]


def with_special(tokens, **options):
    tokenizer = byte_level(**options)
    tokenizer.add_tokens(tokens, special_tokens=True)
    return tokenizer, tokenizer.convert_tokens_to_ids(tokens)


def test_the_printed_command_answers_a_chat_and_stops_at_an_end_that_only_the_config_lists(tmp_path, text):
    tokenizer = tiny.tokenizer(chat_template="{{ bos_token }}" + TURNS)
    tokenizer.add_tokens(["<turn>", "<done>"], special_tokens=True)
    done, last = tokenizer.convert_tokens_to_ids("<done>"), prompt(tokenizer)[-1]
    (word,) = tokenizer.encode("Q")
    model = tiny.model(eos_token_id=[0, done], max_position_embeddings=256)
    table, head = model.model.embed_tokens.weight.data, model.lm_head.weight.data
    table *= 100  # a token decides the next one by itself
    head[word], head[done] = table[last], table[word]
    model.save_pretrained(tmp_path / "source")
    tokenizer.save_pretrained(tmp_path / "source")
    (tmp_path / "source/generation_config.json").unlink()
    summary = tiny.quantize(tmp_path / "source", tmp_path / "my model.gguf", format="gguf", calibration=text, bits=8)
    with llama.serving(summary.commands["llama.cpp"]) as server:
        answer = server.chat(CHAT)
    assert (answer["choices"][0]["message"]["content"], answer["choices"][0]["finish_reason"]) == ("Q", "stop")
    assert answer["usage"]["prompt_tokens"] == len(prompt(tokenizer))
    assert summary.warnings == []


def test_stops_from_every_file(convert):
    tokenizer, ids = with_special(["<|im_end|>", *(f"<end{n}>" for n in range(4)), "<|endoftext|>", "<|file_sep|>"])
    named, *ends, extra, infill = ids
    generation = {"eos_token_id": [named, *ends[:2]], "stop_strings": ["a,a\n", "\\n"]}
    done = convert(tokenizer, {"generation_config.json": generation}, eos_token_id=ends[2:])
    with llama.serving(done.command) as server:
        assert [token for token in [0, 1, 2, 11, *ids] if server.stops_at(token)] == [1, *ids]
        answer = server.ask("/completion", prompt="a", n_predict=1, logit_bias=[["a", 1e3]])
    assert answer["generation_settings"]["stop"] == generation["stop_strings"]
    assert f"also stops at '<|endoftext|>' (token {extra}), '<|file_sep|>' (token {infill}), " in str(done.notes)


@pytest.mark.parametrize("count", [4, 5])
def test_end_tokens_beside_qwens_for_filling_in_code(convert, count):
    own = [f"<end{n}>" for n in range(count)]
    infill = ["<|fim_pad|>", "<|repo_name|>", "<|file_sep|>"]
    tokenizer, ids = with_special([*own, "<|im_end|>", *infill], eos_token="<|im_end|>", chat_template=TURNS)
    files = {"generation_config.json": {"eos_token_id": ids[:count]}}
    if count == 5:
        with pytest.raises(TightgridError, match="run on past '<end4>'"):
            convert(tokenizer, files)
        return
    done = convert(tokenizer, files)
    with llama.serving(done.command) as server:
        assert all(map(server.stops_at, ids[: count + 1]))
        assert server.prompt(CHAT) == prompt(done.tokenizer)
    assert not {"tokenizer.ggml.fim_rep_token_id", "tokenizer.ggml.fim_sep_token_id"} & done.keys()


def test_an_ordinary_token_that_the_generation_settings_overrule_is_no_stop(convert):
    done = convert(byte_level(), {"generation_config.json": {"eos_token_id": 1}}, eos_token_id=40)
    with pytest.raises(KeyError):
        done.key("tokenizer.ggml.eot_token_id")


def test_token_11_does_not_stand_in_for_a_missing_bos_or_eos(convert):
    template = "{{ bos_token }}{{ pad_token }}" + TURNS
    done = convert(byte_level(bos_token=None, eos_token=None, pad_token="<e>", chat_template=template))
    assert done.key("tokenizer.ggml.bos_token_id") != 11
    with llama.serving(done.command) as server:
        assert server.prompt(CHAT) == prompt(done.tokenizer)
        assert not server.stops_at(11)


def test_named_templates_with_one_bos_and_no_closing_eos(convert):
    templates = {"default": "{{ bos_token }}" + TURNS, "tool_use": "{{ bos_token }}{{ tools | length }}" + TURNS}
    done = convert(byte_level(frame="<s> $A <e>", chat_template=templates | {"rag-v2": "R"}))
    assert done.key("tokenizer.chat_templates") == ["rag_v2", "tool_use"]
    assert done.key("tokenizer.chat_template.rag_v2") == "R"
    assert "Outside a chat" in done.notes[0] and "'<e>'] in the source" in done.notes[0]
    with llama.serving(done.command) as server:
        assert server.prompt(CHAT) == prompt(done.tokenizer)
        assert server.prompt(CHAT, tools=TOOLS) == prompt(done.tokenizer, tools=TOOLS)
        assert server.chat(CHAT, logit_bias=[["a", 1e3]])["usage"]["prompt_tokens"] == len(prompt(done.tokenizer))


@pytest.mark.parametrize(
    "files",
    [
        {"chat_template.jinja": TURNS, "chat_template.json": {"chat_template": "stale"}},
        {"chat_template.json": {"chat_template": TURNS}},
        {"processor_config.json": {"chat_template": TURNS}},
        {"tokenizer_config.json": {"chat_template": TURNS, "eos_token": "<e>", "tokenizer_class": "TokenizersBackend"}},
    ],
    ids=lambda files: next(iter(files)),
)
def test_the_template_is_found_wherever_it_is_kept(convert, files):
    done = convert(byte_level(), files)
    assert (done.key("tokenizer.chat_template"), done.notes, done.warnings) == (TURNS, [], [])


def test_the_only_template_is_served_whatever_its_name(convert):
    done = convert(byte_level(), {"additional_chat_templates/rag.jinja": TURNS})
    with llama.serving(done.command) as server:
        assert server.prompt(CHAT) == prompt(done.tokenizer, chat_template=TURNS)


def test_several_templates_without_a_default_are_refused(convert):
    with pytest.raises(TightgridError, match="none is the default"):
        convert(byte_level(chat_template={"rag": TURNS, "plain": TURNS}))


@pytest.mark.parametrize("opening", ["{{ bos_token }}", "{{ eos_token }}", ""])
def test_a_sentencepiece_chat_has_the_sources_tokens(convert, opening):
    done = convert(files=sentencepiece_files(legacy=False, chat_template=opening + TURNS), checked=True)
    assert done.key("tokenizer.ggml.add_bos_token") == ("bos" in opening)
    assert any(note.startswith("Outside a chat") for note in done.notes)
    with llama.serving(done.command) as server:
        assert server.prompt(CHAT) == prompt(done.tokenizer)


def test_a_chat_that_no_keys_make_exact_is_refused(convert):
    tokenizer = byte_level(chat_template="<r>\n" + TURNS)
    tokenizer.add_tokens([AddedToken("<r>", rstrip=True, special=True)])
    with pytest.raises(TightgridError, match="a chat's prompt would be"):
        convert(tokenizer)


def test_a_template_that_thinks_only_when_asked(convert):
    done = convert(byte_level(chat_template=TURNS + "{% if enable_thinking %}<think>{% endif %}"), checked=True)
    with llama.serving(done.command) as server:
        assert server.prompt(CHAT) == prompt(done.tokenizer)


def test_a_chat_as_mistral_common_builds_it(convert):
    done = convert(files=tekken_file(), model_type="mistral")
    with llama.serving(done.command) as server:
        assert server.prompt(CHAT) == done.tokenizer.apply_chat_template(CHAT, return_dict=True)["input_ids"]
