"""How long llama.cpp takes for a weight of each type: the table in src/tightgrid/formats/gguf/rates.py.

python -m benchmarks.speed.type_rates [TYPE...] [--rounds N]

llama-bench must be on the PATH, from a recent build that was compiled for this machine. Each type gets a random model
that is nearly all MLP. The one that decodes is too large for the processor's caches.
"""

import argparse
import tempfile
from pathlib import Path

import gguf
import numpy as np

from benchmarks.speed.llama_bench import Trial, seconds_a_token
from tightgrid.formats.gguf.rates import PICOSECONDS

WIDTH, HIDDEN, HEAD, VOCABULARY = 1024, 4096, 256, 256
PROMPT_BLOCKS, PROMPT_TOKENS = 2, 256
DECODING_BLOCKS, DECODED_TOKENS = 8, 4
REPACKED_ONLY_BY_SOME = ("Q2_K",)  # with AVX-512, but not with AVX2 or on ARM
ATTENTION = {"attn_q": (HEAD, WIDTH), "attn_k": (HEAD, WIDTH), "attn_v": (HEAD, WIDTH), "attn_output": (WIDTH, HEAD)}
MLP = {"ffn_gate": (HIDDEN, WIDTH), "ffn_up": (HIDDEN, WIDTH), "ffn_down": (WIDTH, HIDDEN)}


def random_matrix(kind: gguf.GGMLQuantizationType, rows: int, columns: int) -> np.ndarray:
    """A few rows are repeated. Where the gguf package has no encoder, small bytes make scales that are finite."""
    random = np.random.default_rng(0)
    try:
        some = gguf.quantize(random.normal(0, 0.02, (32, columns)).astype(np.float32), kind)
    except NotImplementedError:
        some = random.integers(8, 24, gguf.quant_shape_to_byte_shape((32, columns), kind), dtype=np.uint8)
    return np.tile(some, (rows // 32, 1))


def write_model(path: Path, name: str, blocks: int) -> Path:
    kind, writer = gguf.GGMLQuantizationType[name], gguf.GGUFWriter(path, "llama")
    sizes = {"context_length": 512, "embedding_length": WIDTH, "feed_forward_length": HIDDEN, "block_count": blocks}
    sizes |= {"attention.head_count": 1, "attention.key_length": HEAD, "attention.value_length": HEAD}
    for key, value in (sizes | {"rope.dimension_count": HEAD, "vocab_size": VOCABULARY}).items():
        writer.add_uint32(f"llama.{key}", value)
    writer.add_layer_norm_rms_eps(1e-5)
    writer.add_tokenizer_model("none")
    writer.add_tensor("token_embd.weight", random_matrix(gguf.GGMLQuantizationType.F32, VOCABULARY, WIDTH))
    writer.add_tensor("output_norm.weight", np.ones(WIDTH, np.float32))
    matrices = {layer: random_matrix(kind, *shape) for layer, shape in (ATTENTION | MLP).items()}
    for block in range(blocks):
        for norm in ("attn_norm", "ffn_norm"):
            writer.add_tensor(f"blk.{block}.{norm}.weight", np.ones(WIDTH, np.float32))
        for layer, matrix in matrices.items():
            writer.add_tensor(f"blk.{block}.{layer}.weight", matrix, raw_dtype=kind)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("types", nargs="*", default=list(PICOSECONDS))
    parser.add_argument("--rounds", type=int, default=3)
    arguments, trials = parser.parse_args(), {}
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.types:
            repacks = name not in REPACKED_ONLY_BY_SOME
            small, large = (write_model(Path(folder, f"{name}-{n}"), name, n) for n in (PROMPT_BLOCKS, DECODING_BLOCKS))
            trials[name, "prompt"] = Trial(small, prompt=PROMPT_TOKENS, repeats=5, repacks=repacks)
            trials[name, "decoding"] = Trial(large, decoded=DECODED_TOKENS, repeats=12, repacks=repacks)
        seconds = seconds_a_token(trials, arguments.rounds, min)
    attention, mlp = (sum(rows * columns for rows, columns in shapes.values()) for shapes in (ATTENTION, MLP))
    # The last block's MLP runs only for a prompt's last token.
    weights = {"prompt": PROMPT_BLOCKS * (attention + mlp) - mlp, "decoding": DECODING_BLOCKS * (attention + mlp)}
    for name in arguments.types:
        prompt, decoding = (1e12 * seconds[name, task] / count for task, count in weights.items())
        print(f'    "{name}": ({prompt:.1f}, {decoding:.1f}),')


if __name__ == "__main__":
    main()
