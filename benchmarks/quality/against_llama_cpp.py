"""Our GGUF against llama.cpp's own Q4_0 and Q4_K_M, on the protocol's tokens, by KL and file size.

    python -m benchmarks.quality.against_llama_cpp --data DIR [--model MODEL] [--preset P]...

All files have 8-bit tables. llama.cpp gets an importance matrix from the same calibration windows.
"""

import argparse
from collections import defaultdict
from pathlib import Path

import gguf
import torch
from transformers import AutoModelForCausalLM

import tightgrid
from benchmarks.common.environments import ask
from benchmarks.common.records import WORK, record
from benchmarks.common.texts import windows
from benchmarks.quality.protocol import Scorer, run_tightgrid
from tightgrid.formats.gguf.families import reorder_rows, tensor_name
from tightgrid.model.float_model import FloatModel
from tightgrid.model.source import Source


@torch.no_grad()
def importance(original: FloatModel, ids: torch.Tensor) -> dict[str, list[float]]:
    """The mean square of each layer's inputs, which is what llama-imatrix gathers."""
    totals = defaultdict(int)
    for layer in original.layers:

        def add(_: object, inputs: tuple[torch.Tensor], name: str = tensor_name(f"{layer.name}.weight")) -> None:
            totals[name] += inputs[0][0].square().mean(0) / len(ids)

        layer.module.register_forward_pre_hook(add)
    with original.residency.runnable(True):
        for window in ids:
            original.module.base_model(window[None], use_cache=False)
    return {name: total.tolist() for name, total in totals.items()}


def write_float(original: FloatModel, like: Path, path: Path) -> None:
    """The source's own tensors in fp32, under the metadata of one of our files."""
    fields = gguf.GGUFReader(like).fields
    writer = gguf.GGUFWriter(path, fields["general.architecture"].contents())
    for name, field in fields.items():
        if not name.startswith("GGUF.") and name != "general.architecture":
            writer.add_key_value(name, field.contents(), *field.types)
    wanted = {tensor.name for tensor in gguf.GGUFReader(like).tensors}
    for name, tensor in (original.residency.stored | {f"{x.name}.weight": x.weight for x in original.layers}).items():
        if (name := tensor_name(name)) in wanted:
            writer.add_tensor(name, reorder_rows(original.source.config, name, tensor).float().contiguous().numpy())
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--model", default="openai-community/gpt2")
    parser.add_argument("--preset", action="append")
    parser.add_argument("--work", type=Path, default=WORK)
    arguments, files = parser.parse_args(), {}
    model, data = arguments.model, arguments.data
    folder = arguments.work.resolve() / f"{Path(model).name}-w4-g32"
    for preset in arguments.preset or ["fast", "balanced"]:
        run_tightgrid(model, data, folder / preset, {"preset": preset, "bits": 4, "group_size": 32})
        ours = files[preset] = folder / f"{preset}.gguf"
        if not ours.exists():
            tightgrid.export(folder / preset / "native", ours, format="gguf", embedding_bits=8)
    original = FloatModel(Source(model), torch.device("cpu"))
    write_float(original, ours, folder / "float.gguf")
    job = {
        "model": str(folder / "float.gguf"),
        "importance": importance(original, windows(model, data, "calibration")),
    }
    for kind in ("Q4_0", "Q4_K_M"):
        files[kind] = folder / f"{kind}.gguf"
        ask(
            "llama.cpp", "peers/quantize_llama_cpp.py", job | {"kind": kind, "output": str(files[kind])}, arguments.work
        )
    scorer = Scorer(model, data, "wikitext2", cache=arguments.work)
    for name, path in files.items():
        dense = AutoModelForCausalLM.from_pretrained(folder, gguf_file=path.name, dtype=torch.float32)
        record("gguf", name, scorer.score(dense) | {"megabytes": path.stat().st_size / 1e6})


if __name__ == "__main__":
    main()
