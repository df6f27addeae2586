"""Any architecture that transformers registers, shrunk to a tiny random model, and its round trip through tightgrid."""

import dataclasses
import re
import shutil

import torch
import transformers

import tightgrid
from tightgrid import progress
from tightgrid.model.packed import PackedLinear

VOCABULARY = 256
BLOCKS = 8  # some code starts late: RWKV rescales from its seventh block, Gemma 3 has full attention in its sixth
_DEPTHS = "num_hidden_layers n_layer n_layers num_layers decoder_layers encoder_layers num_blocks"
_SIZES = {
    VOCABULARY: "vocab_size vocab_size_per_layer_input unpadded_vocab_size",
    64: "hidden_size d_model n_embd embed_dim emb_dim word_embed_proj_dim embedding_size attention_hidden_size "
    "lru_width embedding_dim output_embedding_size input_embedding_size",
    96: "intermediate_size ffn_dim n_inner d_ff dff d_inner decoder_ffn_dim encoder_ffn_dim ffn_hidden_size dim_ff "
    "intermediate_size_mlp dense_intermediate_size prefix_dense_intermediate_size mlp_dim feed_forward_size",
    32: "first_dense_intermediate_size "
    "moe_intermediate_size shared_expert_intermediate_size shared_intermediate_size expert_ffn_hidden_size "
    "moe_shared_expert_intermediate_size q_lora_rank kv_lora_rank mamba_d_head o_lora_rank expert_intermediate_size",
    16: "head_dim d_head dim_head kv_channels v_head_dim linear_key_head_dim linear_value_head_dim mamba_d_state "
    "state_size ssm_state_size chunk_size mamba_chunk_size index_head_dim global_head_dim hidden_size_per_layer_input "
    "swa_head_dim linear_head_dim",
    8: "qk_rope_head_dim qk_nope_head_dim rotary_dim sliding_window",
    4: "num_attention_heads n_head n_heads num_heads attention_heads decoder_attention_heads "
    "num_key_value_heads num_experts num_local_experts n_routed_experts moe_num_experts linear_num_key_heads "
    "encoder_attention_heads linear_num_value_heads mamba_n_heads index_n_heads linear_num_heads",
    2: "num_experts_per_tok moe_k moe_topk top_k_experts num_experts_per_token",
    1: "n_group topk_group n_groups mamba_n_groups depth",
}
SIZES = {name: size for size, names in _SIZES.items() for name in names.split()}
# Settings that must agree with one another in ways that no list of names can say.
SPECIAL = {
    "mamba2": {"num_heads": 8},
    "deepseek_v2": {"num_experts_per_tok": 2, "n_group": 1, "topk_group": 1},
    "kolibri1": {"num_local_experts": 4, "num_experts_per_tok": 2},
    "zaya": {"num_experts_per_tok": 1},
    "reformer": {"axial_pos_embds_dim": (32, 32)},
    "nemotron": {"num_key_value_heads": 4},
    "lfm2_moe": {"layer_types": ["conv", "full_attention"] * (BLOCKS // 2)},
    "dots1": {"n_routed_experts": 4, "n_shared_experts": 1, "num_experts_per_tok": 2},
    "falcon_h1": {"mamba_d_ssm": 128},
    **{name: {"head_dim": 16} for name in ("hunyuan_v1_dense", "hunyuan_v1_moe", "ministral")},
    "gpt_neo": {"attention_types": [[["global", "local"], BLOCKS // 2]]},
    "gemma3n_text": {"num_kv_shared_layers": 0},
    "jamba": {"attn_layer_period": 2, "attn_layer_offset": 1},
    "bamba": {"attn_layer_indices": [1]},
}


def _settings(kind, blocks):
    default, settings = kind(), {}
    depth = getattr(default, "num_hidden_layers", None)
    for field in dataclasses.fields(kind):
        name, value = field.name, default.__dict__.get(field.name)
        if isinstance(value, transformers.PreTrainedConfig):
            settings[name] = type(value)(**_settings(type(value), blocks))
        elif name in (*SIZES, *_DEPTHS.split()) and type(value) is int and value > 0:
            settings[name] = SIZES.get(name, blocks)
        elif name.endswith(("_token_id", "_token_index", "pad_index")) and value is not None:
            settings[name] = 1 if name.startswith(("bos", "eos", "pad")) else 2
        elif isinstance(value, list | tuple) and len(value) == depth > blocks:  # one entry a block: keep each kind
            kinds = [entry for index, entry in enumerate(value) if entry not in value[:index]]
            settings[name] = [SIZES.get(name, entry) for entry in (kinds * blocks)[:blocks]]
    if "qk_rope_head_dim" in settings:
        settings.pop("head_dim", None)
    if hasattr(default, "is_decoder"):
        settings["is_decoder"] = True
    return settings | SPECIAL.get(kind.model_type, {})


def ids():
    return torch.randint(3, VOCABULARY, (2, 24), generator=torch.Generator().manual_seed(0))


@torch.no_grad()
def logits(model):
    return model(input_ids=ids(), use_cache=False).logits


@torch.no_grad()
def build(model_type, folder, blocks=BLOCKS):
    """Save the model, and return the logits that plain transformers gets from the saved copy."""
    kind = transformers.CONFIG_MAPPING[model_type]
    config = kind(**_settings(kind, blocks))
    whole = transformers.MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING.get(kind, None) is not None
    maker = transformers.AutoModelForImageTextToText if whole else transformers.AutoModelForCausalLM
    with torch.device("meta"):
        if (size := maker.from_config(config).num_parameters()) > 2 * 10**8:
            raise ValueError(f"still has {size:,} parameters")
    torch.manual_seed(0)
    model = maker.from_config(config, dtype=torch.float32)
    for parameter in model.parameters():
        if parameter.ndim == 1:  # so that mishandling a norm or a bias shows
            parameter += 0.1 * torch.randn_like(parameter)
        elif parameter.ndim in (2, 3) and not 0 < parameter.std() < 10:
            parameter.normal_(0, 0.02)
    model.save_pretrained(folder)
    expected = logits(maker.from_pretrained(folder))
    if not expected.isfinite().all():
        raise ValueError("its logits are not finite")
    return expected


def _distance(found, expected):
    """Of the median token, since a router may flip at a few."""
    return float(((found - expected).norm(dim=-1) / expected.norm(dim=-1)).median())


@torch.no_grad()
def _plain_rounding(source, expected):
    """How far plain 8-bit rounding moves this model. Some random ones amplify any noise tenfold."""
    model = tightgrid.load(source)
    for name, weight in model.named_parameters():
        if weight.ndim > 1 and re.search(r"\.\d+\.", name):
            scales = weight.abs().amax(-1, keepdim=True).clamp(min=1e-12) / 127
            weight.copy_((weight / scales).round() * scales)
    return _distance(logits(model), expected)


def _quantize(folder, preset, windows, **options):
    """The summary, or the outcome and the message of a refusal."""
    rows = torch.randint(3, VOCABULARY, (windows, 48), generator=torch.Generator().manual_seed(1))
    options |= {"bits": 8, "preset": preset, "calibration": rows, "samples": windows, "teacher_samples": 0}
    started, before = [], progress.show_with(lambda description, total: started.append(description) or before("", 0))
    try:
        return tightgrid.quantize(folder / "source", folder / "native", **options)
    except tightgrid.TightgridError as error:
        return "refused late" if started else "refused", str(error).replace(str(folder / "source"), "It")
    finally:
        progress.show_with(before)


def _compressed(folder, packed, rounding):
    """What becomes of the compressed-tensors export in plain transformers, which unpacks experts in fp16, and why."""
    try:
        done = tightgrid.export(folder / "native", folder / "compressed", format="compressed-tensors")
    except tightgrid.TightgridError as error:
        return "refused" if "cannot hold" in str(error) else "caught by its check", str(error)
    if "transformers" not in done.commands:
        return "not for transformers", " ".join(done.notes + done.warnings)
    maker, path = re.fullmatch(r"(\w+)\.from_pretrained\('(.*?)'.*", done.commands["transformers"]).groups()
    error = _distance(logits(getattr(transformers, maker).from_pretrained(path)), packed)
    return "works" if error < rounding else "wrong", f"{error:.0e}"


def round_trip(folder, expected, preset, windows=4, **options):
    """The outcome (works, refused or wrong), a detail, and the outcome of the compressed-tensors export."""
    if isinstance(summary := _quantize(folder, preset, windows, **options), tuple):
        return *summary, ""
    model = tightgrid.load(folder / "native")
    tightgrid.export(folder / "native", folder / "dense", format="dense")
    packed, dense = logits(model), logits(tightgrid.load(folder / "dense"))
    count = sum(isinstance(module, PackedLinear) for module in model.modules())
    errors = _distance(packed, expected), _distance(dense, packed)
    detail = f"{count} layers, {len(summary.float_layers)} float, error {errors[0]:.4f}, dense {errors[1]:.0e}"
    plain = _plain_rounding(folder / "source", expected)  # where biases drown the layers, it is under 0.001
    close = errors[0] < max(min(0.05, 2.5 * plain), min(0.25, 1.5 * plain))
    if not close and windows == 4:  # so few tokens can be overfitted, which such a model amplifies too
        return _again(folder, expected, preset, 48, **options)
    exported, why = _compressed(folder, packed, max(1e-3, errors[0] / 5))
    if "cannot hold groups" in why and not options:  # of a layer that was shrunk too far
        return _again(folder, expected, preset, windows, group_size=-1)
    return "works" if close and errors[1] < 1e-3 else "wrong", f"{detail}; compressed: {why}", exported


def _again(folder, *arguments, **options):
    for name in ("native", "dense"):
        shutil.rmtree(folder / name)
    return round_trip(folder, *arguments, **options)
