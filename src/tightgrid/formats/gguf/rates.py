"""How long llama.cpp takes to multiply by a weight of each type."""

from typing import NamedTuple

from tightgrid.formats.gguf.container import tensor_bytes

# Picoseconds for one weight and one token: in a prompt, and in decoding. Only their ratios matter.
# `python -m benchmarks.speed.type_rates` prints this table. It is from llama-bench at commit f5e6915c2, built natively,
# on one thread of an AMD EPYC with AVX-512. Q2_K is timed without repacking, which only AVX-512 has for it.
PICOSECONDS = {
    "IQ2_XXS": (6.0, 54.1),
    "IQ2_XS": (6.8, 53.5),
    "IQ2_S": (6.8, 50.5),
    "Q2_K": (6.1, 21.2),
    "IQ3_XXS": (6.2, 72.7),
    "IQ3_S": (6.3, 86.8),
    "Q3_K": (6.7, 32.5),
    "IQ4_XS": (5.7, 32.9),
    "MXFP4": (8.0, 26.2),
    "Q4_K": (9.5, 21.9),
    "IQ4_NL": (7.9, 23.5),
    "Q4_0": (7.9, 23.4),
    "Q4_1": (35.5, 36.7),
    "Q5_K": (5.7, 34.2),
    "Q5_0": (19.7, 38.9),
    "Q5_1": (39.1, 40.4),
    "Q6_K": (6.6, 28.2),
    "Q8_0": (15.0, 35.6),
    "F16": (13.3, 53.9),
    "BF16": (8.1, 58.5),
    "F32": (17.1, 97.6),
}
_UNTIMED = "IQ2_XXS"  # It stands for the types of two bits or less that the table lacks.
# On ARM, llama.cpp has a fast product for prompts only in the types that it repacks. No ARM processor was timed. The
# others count twice, which is about what the lack of such a product costs Q8_0 and Q5_0 in the table above.
_REPACKED_ON_ARM = ("Q4_0", "Q4_K", "Q5_K", "Q6_K", "Q8_0", "IQ4_NL", "MXFP4")


class Times(NamedTuple):
    """What one token costs, by four measures that each have a unit of their own."""

    prompt: float
    prompt_on_arm: float
    decoding: float
    bytes_read: float  # in decoding, which they decide on a GPU or with many threads


def times_of(kind: str, in_prompt: float, in_decoding: float) -> Times:
    """For so many weights of this type as a token of a prompt meets, and so many as a decoded token does."""
    prompt, decoding = PICOSECONDS.get(kind, PICOSECONDS[_UNTIMED])
    on_arm, size = 1 if kind in _REPACKED_ON_ARM else 2, tensor_bytes(kind, (1, 256)) / 256
    return Times(in_prompt * prompt, in_prompt * on_arm, in_decoding * decoding, in_decoding * size)
