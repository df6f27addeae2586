"""Phi-3 and Phi-4."""

from tightgrid.formats.gguf.families.common import LLAMA_KEYS, SILU
from tightgrid.formats.gguf.families.family import Family, Rotary

PHI3 = Family(
    "phi3",
    ("phi3",),
    LLAMA_KEYS,
    assumed=SILU,
    # Some builds of llama.cpp insist on this key.
    write_keys=lambda config, keys: {"attention.sliding_window": config.sliding_window or 0},
    read_settings=lambda file, settings: {"original_max_position_embeddings": file.original_context},
    rotary=Rotary(partial=True, longrope=True),
    windowed_types=("phi3",),
    even_heads=True,
    joined_qkv=True,
)
