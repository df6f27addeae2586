"""Walk the families that both transformers and mlx-lm have: build each tiny, export it to MLX, and run it in mlx-lm.

    python -m benchmarks.consumers.mlx_families [MODEL_TYPE]...

It fails unless the families that work are those that formats/folders/mlx_families.py lists.
"""

import argparse
import logging
import pkgutil
import sys
import tempfile
from pathlib import Path

import mlx_lm.models
import torch
import transformers
from mlx_lm.utils import MODEL_REMAPPING
from transformers.models.auto import modeling_auto

import tightgrid
from tests.support import shrunk
from tightgrid.formats.consumers.mlx_lm import predictor
from tightgrid.formats.folders import mlx_families
from tightgrid.formats.folders.mlx import Mlx
from tightgrid.model.source import Source

ROUGH = {"preset": "fast", "engine": "rtn", "rule": "minmax", "rotate": "none", "bits": 8, "group_size": 32}
AGREES = 1e-3  # the relative error of the median token's logits, in fp32
_YARN = {"rope_type": "yarn", "rope_theta": 500.0, "factor": 4.0, "original_max_position_embeddings": 16}
_MROPE = {"rope_type": "default", "rope_theta": 500.0, "mrope_section": [2, 3, 3]}
_LONGROPE = {"rope_type": "longrope", "rope_theta": 500.0, "original_max_position_embeddings": 4096}
_LONGROPE |= dict.fromkeys(("short_factor", "long_factor"), [1.5] * 8) | {"short_mscale": 1.2, "long_mscale": 1.2}
# Where the usual shrinking gives widths that MLX cannot pack, or settings that no published model has.
shrunk.SIZES |= {"hidden_size_per_layer_input": 32, "linear_head_dim": 32}
shrunk.SPECIAL |= {
    "lfm2_moe": {"layer_types": ["conv", "full_attention"] * 2},
    "lfm2": {"layer_types": ["conv", "full_attention"] * 2, "block_auto_adjust_ff_dim": False},
    "deepseek_v2": shrunk.SPECIAL["deepseek_v2"] | {"rope_parameters": _YARN | {"mscale": 0.7, "mscale_all_dim": 0.7}},
    "glm4_moe_lite": {"mlp_layer_types": ["dense"] + 3 * ["sparse"]},
    "granitemoehybrid": {"layer_types": ["mamba", "attention"] * 2},
    "jamba": shrunk.SPECIAL["jamba"] | {"num_experts": 1, "num_experts_per_tok": 1},
    "llama4_text": {"num_experts_per_tok": 1, "no_rope_layers": [1, 1, 1, 0], "layer_types": None, "moe_layers": None},
    "gpt_neox": {"intermediate_size": 256},
    "kimi_linear": {"mlp_layer_types": ["dense"] + 3 * ["sparse"]},
    "recurrent_gemma": {"num_key_value_heads": 1, "intermediate_size": 128},
    "phimoe": {"attention_bias": True, "lm_head_bias": True, "rope_parameters": _LONGROPE},
    **dict.fromkeys(("qwen2_vl_text", "qwen2_5_vl_text"), {"rope_parameters": _MROPE}),
    **dict.fromkeys(
        ("deepseek_v32", "glm_moe_dsa"), {"mlp_layer_types": ["dense"] + 3 * ["sparse"], "first_k_dense_replace": 1}
    ),
}


def shared_families() -> list[str]:
    names = {
        *modeling_auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES,
        *modeling_auto.MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING_NAMES,
    }
    theirs = {module.name for module in pkgutil.iter_modules(mlx_lm.models.__path__)}
    shared = {name for name in names if MODEL_REMAPPING.get(name, name) in theirs}
    return sorted(shared | {*mlx_families.FAMILIES})


def build(family: str, folder: Path) -> None:
    """With weights large enough that attention is sharp, or a wrong rope would not show."""
    shrunk.build(family, folder / "shrunk", 4)
    model = Source(folder / "shrunk").load()
    for name, parameter in model.named_parameters():
        if parameter.ndim > 1:
            parameter.data = torch.randn_like(parameter) * (0.3 if "conv" in name else 0.1)
    model.save_pretrained(folder / "source")


def distance(found: torch.Tensor, expected: torch.Tensor) -> float:
    return float(((found - expected).norm(dim=-1) / expected.norm(dim=-1)).median())


@torch.no_grad()
def attempt(family: str, folder: Path) -> tuple[str, str]:
    try:
        build(family, folder)
    except Exception as error:
        return "does not build", repr(error)[:150]
    try:
        source, target = Source(folder / "source"), Mlx()
        target.check_source(source)
        ids = shrunk.ids()[:, : mlx_families.missing_window(source.config)]
        options = ROUGH | {"calibration": shrunk.ids(), "samples": 2}
        tightgrid.quantize(folder / "source", folder / "native", **options)
        tightgrid.export(folder / "native", folder / "mlx", format="mlx")
        expected = tightgrid.load(folder / "native")(input_ids=ids, use_cache=False).logits
        error = distance(predictor(folder / "mlx", False, in_fp32=True)(ids), expected)
    except tightgrid.TightgridError as error:
        return "refused" if "cannot hold" in str(error) else "caught by the check", str(error)
    except Exception as error:
        return "crashes", repr(error)[:300]
    return "works" if error < AGREES else "wrong", f"{error:.0e}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("types", nargs="*", default=shared_families())
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    logging.getLogger("tightgrid").setLevel(logging.ERROR)
    unlike_the_list = []
    for family in parser.parse_args().types:
        with tempfile.TemporaryDirectory() as scratch:
            outcome, detail = attempt(family, Path(scratch))
        print(family, outcome, detail, sep=" | ", flush=True)
        if (outcome == "works") != (family in mlx_families.FAMILIES):
            unlike_the_list.append(family)
    sys.exit(f"FAMILIES is wrong about {', '.join(unlike_the_list)}" if unlike_the_list else 0)


if __name__ == "__main__":
    main()
