"""A LoRA run's folder stands for the model that peft makes of it."""

import shutil
import sys

import needs
import peft
import pytest
import tiny
import torch
import transformers
from safetensors.torch import load_file, save_file

import tightgrid
from tightgrid import TightgridError
from tightgrid.model.source import Source

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ATTENTION, ENDS = ["q_proj", "v_proj"], ["embed_tokens", "lm_head"]
STACKS = ["experts.gate_up_proj", "experts.down_proj"]
TIED = {"tie_word_embeddings": True}
BASES = {
    "llama": ("llama", {}),
    "tied": ("llama", TIED),
    "biased": ("llama", {"attention_bias": True}),
    "gpt2": ("gpt2", {}),
    "neox": ("gpt_neox", {}),
    "mixtral": ("mixtral", {"intermediate_size": 64}),  # one stack is square
    "oss": ("gpt_oss", {"num_local_experts": 4, "num_experts_per_tok": 2, "intermediate_size": 64}),
}


@pytest.fixture(scope="module")
def bases(tmp_path_factory):
    root = tmp_path_factory.mktemp("bases")
    return {name: tiny.save(root / name, family, **changes) for name, (family, changes) in BASES.items()}


def train(base, folder, vocabulary=None, config=None, **settings):
    """Save an adapter whose every trainable tensor has moved; return peft's model."""
    torch.manual_seed(1)
    model = tiny.plain(base)
    if vocabulary:
        model.resize_token_embeddings(vocabulary, mean_resizing=False)
    settings = {"r": 4, "lora_alpha": 12, "target_modules": ATTENTION, "task_type": "CAUSAL_LM"} | settings
    tuned = peft.get_peft_model(model, config or peft.LoraConfig(**settings))
    with torch.no_grad():
        for parameter in tuned.parameters():
            parameter += parameter.requires_grad * 0.05 * torch.randn_like(parameter)
    tuned.save_pretrained(folder)
    return tuned.eval()


@pytest.fixture(scope="module")
def trained(tmp_path_factory, llama):
    folder = tmp_path_factory.mktemp("trained")
    return folder, tiny.logits(train(llama, folder).merge_and_unload())


@pytest.fixture
def adapter(tmp_path, trained):
    return shutil.copytree(trained[0], tmp_path / "runs" / "adapter")


def name_base(adapter, base):
    tiny.edit_json(adapter / "adapter_config.json", lambda config: config.update(base_model_name_or_path=base))


def opens_as(folder, logits):
    return tiny.distance(tiny.logits(tightgrid.load(folder)), logits) < 1e-4


KINDS = {
    "all linear": ("llama", {"target_modules": "all-linear"}),
    "rslora": ("llama", {"use_rslora": True}),
    "dora": ("llama", {"use_dora": True, "target_modules": ATTENTION + ENDS}),
    "patterns": ("llama", {"rank_pattern": {"q_proj": 2}, "alpha_pattern": {r"1\.self_attn\.v_proj": 30}}),
    "pissa": ("llama", {"init_lora_weights": "pissa"}),
    "olora": ("llama", {"init_lora_weights": "olora"}),
    "mica": ("llama", {"init_lora_weights": "mica"}),
    "nora": ("llama", {"init_lora_weights": "nora"}),
    "pissa on the head": ("llama", {"init_lora_weights": "pissa", "target_modules": ["q_proj", "lm_head"]}),
    "olora on a tied head": ("tied", {"init_lora_weights": "olora", "target_modules": ["lm_head"]}),
    "velora": ("llama", {"velora_config": {"num_groups": 4}}),
    "monteclora": ("llama", {"monteclora_config": peft.MontecloraConfig()}),
    "saved modules": ("llama", {"modules_to_save": [*ENDS, "input_layernorm"]}),
    "resized": ("llama", {"vocabulary": 330}),
    "resized and targeted": ("llama", {"vocabulary": 330, "target_modules": ENDS}),
    "tokens": ("llama", {"trainable_token_indices": {"embed_tokens": list(range(99)), "lm_head": [5, 2]}}),
    "tokens alone": ("llama", {"config": peft.TrainableTokensConfig(token_indices=list(range(99)))}),
    "biases": ("biased", {"bias": "all", "lora_bias": True}),
    "conv1d": ("gpt2", {"target_modules": ["c_attn", "attn.c_proj"], "fan_in_fan_out": True, "use_dora": True}),
    "renamed head": ("neox", {"target_modules": ["query_key_value", "embed_out", "lm_head"]}),
    "tied": ("tied", {}),
    "tied head": ("tied", {"target_modules": ["lm_head"]}),
    "tied table": ("tied", {"target_modules": ["embed_tokens"], "vocabulary": 330}),
    "tied copy": ("tied", {"modules_to_save": ["lm_head"]}),
    "tied copies": ("tied", {"modules_to_save": ENDS, "vocabulary": 330}),
    "kept tied": ("tied", {"target_modules": ["embed_tokens"], "ensure_weight_tying": True}),
    "kept tied copy": ("tied", {"modules_to_save": ["embed_tokens"], "ensure_weight_tying": True}),
    "kept tied tokens": ("tied", {"trainable_token_indices": [3, 1, 325], "vocabulary": 330}),
    "experts": ("mixtral", {"target_parameters": [*STACKS, "gate.weight"], "alpha_pattern": {"down_proj": 5}}),
    "experts by their old names": ("mixtral", {"target_modules": ["w1", "w2", "w3"]}),
    "transposed experts": ("oss", {"target_parameters": STACKS}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_merged_model_computes_what_pefts_does(tmp_path, bases, kind):
    base, settings = KINDS[kind]
    if kind == "nora" and kind not in str(peft.LoraConfig.__annotations__["init_lora_weights"]):
        needs.lacking(f"peft {peft.__version__} is too old to make this adapter")
    tuned = train(bases[base], tmp_path, **settings)
    source = Source(tmp_path)
    loaded = source.load_deferred()
    with torch.no_grad():
        found = loaded(input_ids=torch.arange(0, 320, 3)[None]).logits
        assert tiny.distance(found, tuned(input_ids=torch.arange(0, 320, 3)[None]).logits) < 1e-4
    if base == "tied":
        tied = kind == "tied" or kind.startswith("kept")
        assert source.raw_config["tie_word_embeddings"] == tied
        assert (loaded.lm_head.weight is loaded.model.embed_tokens.weight) == tied
    else:
        assert source.raw_tensors().keys() == load_file(bases[base] / "model.safetensors").keys()
    assert source.raw_config["vocab_size"] == settings.get("vocabulary", tiny.VOCABULARY)


def test_an_adapter_from_when_each_expert_was_a_layer(tmp_path, bases, adapter):
    name, down, up = "model.layers.1.block_sparse_moe.experts.2.w3", torch.randn(4, 64), torch.randn(64, 4)
    factors = {f"base_model.model.{name}.lora_A.weight": down, f"base_model.model.{name}.lora_B.weight": up}
    save_file(factors, adapter / "adapter_model.safetensors")
    name_base(adapter, str(bases["mixtral"]))
    merged = shutil.copytree(bases["mixtral"], tmp_path / "merged")
    tiny.edit_tensors(merged, lambda tensors: tensors[f"{name}.weight"].add_(3 * up @ down))
    assert opens_as(adapter, tiny.logits(tiny.plain(merged)))


@pytest.mark.parametrize("layout", ["alone", "config", "beside", "relative", "from here", "bin", "no peft"])
def test_layouts(tmp_path, monkeypatch, llama, trained, adapter, layout):
    if layout == "config":
        shutil.copy(llama / "config.json", adapter)
        (adapter / "model.safetensors.index.json").write_text('{"weight_map": {"x": "absent.safetensors"}}')
    elif layout == "beside":
        shutil.copytree(llama, adapter, dirs_exist_ok=True)
        name_base(adapter, "/gone")
    elif layout in ("relative", "from here"):
        shutil.copytree(llama, tmp_path / "models" / "base")
        monkeypatch.chdir(tmp_path / "models")
        name_base(adapter, "./models/base" if layout == "relative" else "base")
    elif layout == "bin":
        torch.save(load_file(adapter / "adapter_model.safetensors"), adapter / "adapter_model.bin")
        (adapter / "adapter_model.safetensors").unlink()
    elif layout == "no peft":
        monkeypatch.setitem(sys.modules, "peft", None)
    assert opens_as(adapter, trained[1])


def test_an_adapter_on_an_adapter(tmp_path, llama, adapter):
    peft.PeftModel.from_pretrained(tiny.plain(llama), adapter).merge_and_unload().save_pretrained(tmp_path / "first")
    tuned = train(tmp_path / "first", tmp_path / "second")
    name_base(tmp_path / "second", str(adapter))
    assert opens_as(tmp_path / "second", tiny.logits(tuned))


@pytest.mark.parametrize("rotate", ["none", "fused"])
def test_the_result_is_that_of_the_merged_folder(tmp_path, llama, text, trained, adapter, rotate):
    shutil.copytree(llama, adapter, dirs_exist_ok=True)
    before = tiny.files(adapter)
    summary = tiny.quantize(adapter, tmp_path / "out", calibration=text, bits=8, rotate=rotate, format="dense")
    assert any("LoRA adapter was merged" in note for note in summary.notes)
    assert not list((tmp_path / "out").glob("adapter*")) and tiny.files(adapter) == before
    found = tiny.logits(tiny.plain(tmp_path / "out"))
    assert tiny.distance(found, trained[1]) < 0.03 < 0.2 < tiny.distance(found, tiny.logits(tiny.plain(llama)))


def test_a_new_vocabulary_and_template_reach_the_result(tmp_path, bases, text):
    base = shutil.copytree(bases["tied"], tmp_path / "base")
    (base / "chat_template.jinja").write_text("the base's")
    (base / "vocab.json").write_text("{}")
    tuned = train(base, tmp_path / "adapter", vocabulary=330, modules_to_save=["lm_head"])
    tokenizer = tiny.tokenizer()
    tokenizer.add_tokens(["<turn>"])
    tokenizer.save_pretrained(tmp_path / "adapter")
    tiny.edit_json(tmp_path / "adapter/tokenizer_config.json", lambda config: config.update(chat_template="its own"))
    transformers.GenerationConfig(eos_token_id=[0, 7]).save_pretrained(tmp_path / "adapter")
    assert tightgrid.load(tmp_path / "adapter").generation_config.eos_token_id == [0, 7]
    tiny.quantize(tmp_path / "adapter", tmp_path / "out", calibration=text, bits=8)
    found, loaded = transformers.AutoTokenizer.from_pretrained(tmp_path / "out"), tightgrid.load(tmp_path / "out")
    assert (found.chat_template, found.tokenize("<turn>")) == ("its own", ["<turn>"])
    assert loaded.generation_config.eos_token_id == [0, 7] and not (tmp_path / "out/vocab.json").exists()
    assert tiny.distance(tiny.logits(loaded), tiny.logits(tuned)) < 0.03


def test_the_adapter_and_its_settings_are_part_of_the_jobs_identity(llama, adapter):
    own = {adapter / "adapter_config.json", adapter / "adapter_model.safetensors"}
    assert set(Source(adapter).defining_files) == own | set(Source(llama).defining_files)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"base_model_name_or_path": "/content/models/base"}, "base model /content/models/base cannot be found"),
        ({"base_model_name_or_path": None}, "does not name its base"),
        ({"base_model_name_or_path": "."}, "leads back to this one"),
        ({"peft_type": "PROMPT_TUNING"}, "cannot be merged into weights"),
        ({"alora_invocation_tokens": [1]}, "cannot be merged into weights"),
        ({"peft_type": "LOHA"}, "merge_and_unload"),
        ({"init_lora_weights": "loftq"}, "merge_and_unload"),
        ({"layer_replication": [[0, 2], [1, 2]]}, "merge_and_unload"),
        ({"kasa_config": {"beta": 1}}, "kasa_config.*merge_and_unload"),
        ({"use_next_years_variant": True}, "use_next_years_variant.*merge_and_unload"),
        ({"task_type": "SEQ_CLS"}, "not for a causal"),
        ({"use_dora": True}, "damaged"),
    ],
)
def test_refusals(monkeypatch, adapter, settings, message):
    monkeypatch.chdir(adapter)
    tiny.edit_json(adapter / "adapter_config.json", lambda config: config.update(settings))
    with pytest.raises(TightgridError, match=message):
        tightgrid.load(adapter)


def test_lora_bias_on_a_layer_without_one(tmp_path, llama):
    tuned = train(llama, tmp_path, lora_bias=True)
    with pytest.raises(RuntimeError, match="no bias"):
        tuned.merge_and_unload()
    with pytest.raises(TightgridError, match="lora_bias, and .*q_proj has no bias"):
        tightgrid.load(tmp_path)


def test_pissa_on_a_tied_head_that_was_not_saved(tmp_path, bases):
    tuned = train(bases["tied"], tmp_path, init_lora_weights="pissa", target_modules=["lm_head"])
    tuned.save_pretrained(tmp_path, save_embedding_layers=False)
    with pytest.raises(TightgridError, match="save_embedding_layers=True"):
        tightgrid.load(tmp_path)


def test_the_wrong_base(tmp_path, bases, adapter):
    for base in (bases["gpt2"], tiny.save(tmp_path / "narrow", hidden_size=32)):
        name_base(adapter, str(base))
        with pytest.raises(TightgridError, match="does not fit its base"):
            tightgrid.load(adapter)


def test_a_quantized_base(tmp_path, llama, quantized, adapter):
    base, described = shutil.copytree(llama, tmp_path / "bnb"), {"quant_method": "bitsandbytes", "load_in_4bit": True}
    tiny.edit_json(base / "config.json", lambda config: config.update(quantization_config=described))
    name_base(adapter, str(base))
    with pytest.raises(TightgridError, match=r"quantized already \(bitsandbytes\).*the float model"):
        tiny.quantize(adapter, tmp_path / "out")
    name_base(adapter, str(quantized))
    with pytest.raises(TightgridError, match="PeftModel.from_pretrained"):
        tightgrid.load(adapter)
