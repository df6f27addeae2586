import json
import shutil
from pathlib import Path

import datasets
import mistral_common
import pytest
import tiny
import torch
import transformers
from mistral_common.protocol.instruct.request import ChatCompletionRequest
from mistral_common.protocol.instruct.validator import ValidationMode
from mistral_common.tokens.tokenizers.mistral import MistralTokenizer

from tightgrid import TightgridError
from tightgrid.text.documents import read_documents, texts_of
from tightgrid.text.windows import WindowCutter


def template(arguments="c.function.arguments | tojson", when="true", start=""):
    return (
        "{% for t in tools or [] %}[{{ t | tojson }}]{% endfor %}{% for m in messages %}" + start + "<{{ m.role }}>"
        "{{ m.reasoning_content }}{{ m.content or '' }}{% if 'tool_calls' in m and " + when + " %}"
        "{% for c in m.tool_calls %}{{ c.function.name }}({{ " + arguments + " }}){% endfor %}{% endif %}{% endfor %}"
    )


def prompt(given, chat_template=None):
    tokenizer = tiny.tokenizer(chat_template=template() if chat_template is None else chat_template)
    return tokenizer.decode(WindowCutter(tokenizer, tiny.VOCABULARY, None).first(*texts_of(given), 9999, 1)[0])


def say(role, content, **rest):
    return {"role": role, "content": content, **rest}


def call(arguments, name="weather", id="call_0a1b2c3d4e5f"):
    return {"id": id, "type": "function", "function": {"name": name, "arguments": arguments}}


def sharegpt(*turns):
    return [{"from": speaker, "value": value} for speaker, value in turns]


SCHEMA = {"type": "object", "properties": {"city": {"type": "string"}}, "required": ["city"]}
FUNCTION = {"name": "weather", "parameters": SCHEMA}
TOOLS = [{"type": "function", "function": FUNCTION}]
ARGUMENTS, WRITTEN = {"city": "Köln"}, '{"city": "Köln"}'
SYSTEM, USER, LAST = say("system", "Be brief."), say("user", "Rain?"), say("assistant", "No.")
ANSWER = say("tool", "dry", tool_call_id="call_0a1b2c3d4e5f")
MESSAGES = [SYSTEM, USER, say("assistant", None, tool_calls=[call(json.dumps(ARGUMENTS))]), ANSWER, LAST]
REQUEST = {"model": "m", "messages": MESSAGES[:-1], "tools": TOOLS}
RESPONSE = {"choices": [{"index": 0, "message": LAST | {"refusal": None, "tool_calls": None}}]}
NAMED = json.dumps({"name": "weather", "arguments": ARGUMENTS})
CALLED = f"[{json.dumps(TOOLS[0])}]<system>Be brief.<user>Rain?<assistant>weather({WRITTEN})"
SEEN = CALLED + "<tool>dry<assistant>No."
LOGS = {
    "openai": {"messages": MESSAGES, "tools": TOOLS},
    "as strings": {"messages": json.dumps(MESSAGES), "tools": json.dumps(TOOLS)},
    "developer and parts": {
        "messages": [say("developer", "Be brief."), say("user", [{"type": "text", "text": "Rain?"}]), *MESSAGES[2:]],
        "tools": TOOLS,
    },
    "legacy": {
        "messages": [
            *MESSAGES[:2],
            say("assistant", None, function_call=call(WRITTEN)["function"]),
            say("function", "dry", name="weather"),
            LAST,
        ],
        "functions": [FUNCTION],
    },
    "logged": {"request": REQUEST, "response": RESPONSE},
    "batch": {"custom_id": "a", "url": "/v1/chat/completions", "body": REQUEST, "response": {"body": RESPONSE}},
    "responses": {
        "instructions": "Be brief.",
        "text": {"format": {"type": "text"}},
        "tools": [{"type": "function", **FUNCTION}],
        "input": [
            USER,
            {"type": "function_call", "call_id": "a", "name": "weather", "arguments": WRITTEN},
            {"type": "function_call_output", "call_id": "a", "output": "dry"},
        ],
        "output": [say("assistant", [{"type": "output_text", "text": "No."}], type="message")],
    },
    "llama-factory": {
        "conversations": sharegpt(("human", "Rain?"), ("function_call", NAMED), ("observation", "dry"), ("gpt", "No.")),
        "system": "Be brief.",
        "tools": json.dumps([FUNCTION]),
    },
    "anthropic": {
        "system": [{"type": "text", "text": "Be brief."}],
        "tools": [{"name": "weather", "input_schema": SCHEMA}],
        "messages": [
            USER,
            say("assistant", [{"type": "tool_use", "id": "a", "name": "weather", "input": ARGUMENTS}]),
            say("user", [{"type": "tool_result", "tool_use_id": "a", "content": [{"type": "text", "text": "dry"}]}]),
            LAST,
        ],
    },
    "nemotron": {"messages": [{"tool_calls": []} | m for m in MESSAGES], "metadata": json.dumps({"tools": TOOLS})},
    "glaive": {
        "system": f"SYSTEM: Be brief. -\n{json.dumps(FUNCTION, indent=4)}\n\n",
        "chat": f"""USER: Rain?\n\n\nASSISTANT: <functioncall> {{"name": "weather", "arguments": '{WRITTEN}'}} """
        "<|endoftext|>\n\n\nFUNCTION RESPONSE: dry\n\n\nASSISTANT: No. <|endoftext|>\n\n\n",
    },
}


@pytest.mark.parametrize("name", LOGS)
def test_a_log_becomes_the_prompt_that_the_model_saw(tmp_path, name):
    (tmp_path / "log.jsonl").write_text(json.dumps(LOGS[name]))
    assert prompt(tmp_path / "log.jsonl") == SEEN


def test_xlam():
    tools = [{"name": "weather", "parameters": {"city": {"type": "str"}}}]
    row = {"id": 0, "query": "Rain?", "answers": f"[{NAMED}]", "tools": json.dumps(tools)}
    assert prompt([row]) == CALLED.replace("<system>Be brief.", "")


def test_hermes_gets_neither_its_tools_nor_its_tags_twice():
    turns = sharegpt(("system", "<tools>weather</tools>"), ("tool", "<tool_response>\ndry\n</tool_response>\n"))
    tagging = template(start="{{ '<tool_response>' if m.role == 'tool' }}")
    found = prompt([{"conversations": turns, "tools": json.dumps(TOOLS)}], tagging)
    assert found == "<system><tools>weather</tools><tool_response><tool>dry"


@pytest.mark.parametrize("logged", [ARGUMENTS, WRITTEN])
@pytest.mark.parametrize(
    "wants",
    [
        template("'' + c.function.arguments"),
        template("c.function.arguments"),
        template("dict(c.function.arguments.items()) | tojson"),
        template(when="m.content is none"),
    ],
    ids=["string", "printed", "mapping", "no content"],
)
def test_a_call_is_handed_over_as_the_template_wants_it(logged, wants):
    messages = [SYSTEM, USER, say("assistant", "", tool_calls=[call(logged)])]
    assert prompt([{"messages": messages, "tools": TOOLS}], wants) == CALLED


def test_a_template_that_reads_only_parts_gets_parts():
    parts = "{% for m in messages %}{% for part in m.content %}{{ part.text }}{% endfor %}{% endfor %}"
    assert prompt([[USER, LAST]], parts) == "Rain?No."


def test_without_a_template_a_call_is_its_json():
    assert prompt([MESSAGES[1:4]], "") == f'Rain?\n\n{{"name": "weather", "arguments": {WRITTEN}}}\n\ndry'


def test_named_templates_options_and_reasoning():
    named = {"default": "{{ enable_thinking }}" + template(), "tool_use": "tools:" + template()}
    assert prompt([LOGS["openai"]], named) == "tools:" + SEEN
    options = {"enable_thinking": False, "chat_template": "Not this.", "tokenize": True}
    row = {"messages": [USER, LAST | {"reasoning": "Hm."}], "tools": [], "chat_template_kwargs": options}
    assert prompt([row], named) == "False<user>Rain?<assistant>Hm.No."
    assert prompt([[say("developer", "A.")]], template(start="{# 'developer' #}")) == "<developer>A."


@pytest.mark.parametrize("mixed", [None, "use_json"])
def test_the_nulls_that_arrow_adds_change_nothing(tmp_path, mixed):
    function = {"name": "add", "parameters": {"type": "object", "properties": {"x": {"type": "integer"}}}}
    rows = [
        {"messages": [USER, say("assistant", "", tool_calls=[call(ARGUMENTS)])], "tools": TOOLS},
        {
            "messages": [USER, say("assistant", "", tool_calls=[call({"x": 1}, "add")])],
            "tools": [{"type": "function", "function": function}],
        },
        {"messages": [USER, LAST], "tools": None},
    ]
    (tmp_path / "in.jsonl").write_text("\n".join(map(json.dumps, rows)))
    data = datasets.Dataset.from_list(rows, **({"on_mixed_types": mixed} if mixed else {}))
    data.save_to_disk(tmp_path / "saved")
    data.to_parquet(tmp_path / "a.parquet")
    data.to_json(tmp_path / "out.jsonl")
    for given in (data, list(data), *(tmp_path / name for name in ("saved", "a.parquet", "out.jsonl"))):
        assert prompt(given) == prompt(tmp_path / "in.jsonl")


def test_a_null_that_was_sent_stays():
    tool = {"type": "function", "function": {"name": "f", "parameters": {"properties": {"x": {"default": None}}}}}
    row = {"messages": [USER, say("assistant", None, tool_calls=[call({"x": None}, "f")])], "tools": [tool]}
    assert prompt([row]) == f'[{json.dumps(tool)}]<user>Rain?<assistant>f({{"x": null}})'


def refusing(condition):
    return template(start="{{ raise_exception('Not so') if " + condition + " }}")


def test_a_template_that_refuses_gets_the_nearest_that_it_takes(caplog):
    both = [USER, say("assistant", "", tool_calls=[call({}, "f", "a"), call({}, "g", "b")]), ANSWER, ANSWER]
    found = prompt([both], refusing("m.tool_calls | length > 1"))
    assert found == "<user>Rain?<assistant>f({})<tool>dry<assistant>g({})<tool>dry"
    found = prompt([MESSAGES, MESSAGES], refusing("m.role == 'system'")).partition("No.")[0]
    assert (
        found == f'<user>Be brief.\n\nRain?<assistant>{{"name": "weather", "arguments": {WRITTEN}}}<user>dry<assistant>'
    )
    assert [record.getMessage().count("Not so") for record in caplog.records] == [1, 1]
    with pytest.raises(TightgridError, match="Row 1 .*refuses a conversation: Not so"):
        prompt([MESSAGES], refusing("true"))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"messages": [USER, say("assistant", "", tool_calls=[{"id": "a"}])]}, "a tool call needs a `name`"),
        ({"messages": [USER], "tools": '[{"name": '}, "`tools` is not valid JSON"),
        ({"messages": [{"content": "Who?"}]}, "a message needs `role`"),
    ],
)
def test_a_broken_log_is_named(row, message):
    with pytest.raises(TightgridError, match=f"Row 1 .*{message}"):
        read_documents(*texts_of([row]), None)


@pytest.fixture(scope="module")
def mistral(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mistral")
    source = Path(mistral_common.__file__).parent / "data/mistral_instruct_tokenizer_240323.model.v3"
    path = shutil.copy(source, folder / "tokenizer.model.v3")
    return transformers.MistralCommonBackend(path), MistralTokenizer.from_file(path, ValidationMode.finetuning)


@pytest.mark.parametrize("name", ["openai", "developer and parts", "logged"])
def test_mistrals_own_template_gives_its_control_tokens(mistral, name):
    tokenizer, reference = mistral
    messages = json.loads(json.dumps(MESSAGES).replace("call_0a1", ""))
    expected = reference.encode_chat_completion(ChatCompletionRequest.from_openai(messages, TOOLS)).tokens
    assert WindowCutter(tokenizer, 32768, None).first(*texts_of([LOGS[name]]), 999, 1)[0].tolist() == expected


@pytest.mark.parametrize("name", LOGS)
def test_mistrals_template_takes_every_log_as_tool_use(mistral, name):
    tokenizer = mistral[0]
    [window] = WindowCutter(tokenizer, 32768, None).first(*texts_of([LOGS[name], [USER], {"text": "Plain."}]), 999, 1)
    controls = tokenizer.convert_tokens_to_ids(["<s>", "[INST]", "[AVAILABLE_TOOLS]", "[TOOL_CALLS]", "[TOOL_RESULTS]"])
    assert [window.tolist().count(token) for token in controls] == [1, 2, 1, 1, 1]


def test_generate_goes_through_mistrals_template(tmp_path, command):
    tekken = json.loads((Path(mistral_common.__file__).parent / "data/tekken_240718.json").read_bytes())
    tekken["config"] |= {"default_vocab_size": 1400, "num_vocab_tokens": 400}
    (tmp_path / "tekken.json").write_text(json.dumps(tekken | {"vocab": tekken["vocab"][:400]}))
    model = tiny.model("mistral", vocab_size=1400)
    model.save_pretrained(tmp_path)
    tokenizer = transformers.AutoTokenizer.from_pretrained(tmp_path)
    start = tokenizer.tokenizer.encode_chat_completion(ChatCompletionRequest.from_openai([USER])).tokens
    written = model.generate(torch.tensor([start]), max_new_tokens=30, do_sample=False)[0, len(start) :]
    expected = tokenizer.decode(written, skip_special_tokens=True).strip()
    assert command("generate", tmp_path, "Rain?", "--max-new-tokens", 30).out.strip() == expected != ""
