"""The time of a mixture of experts beside that of the release that solved each expert alone.

    python -m benchmarks.speed.experts --data DIR

Both take the first two blocks of Granite 3.1 1B-A400M to `--type Q3_K_M` on the protocol's windows, side by side on one
thread each. The earlier release comes from this repository's history, and needs a float GGUF as its template.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from safetensors.torch import load_file, save_file

from benchmarks.common.records import HERE, record
from benchmarks.common.texts import LENGTH, WINDOWS, windows
from benchmarks.peers.llama_cpp_source import write_float
from benchmarks.quality.compare import MODELS
from tightgrid.model.source import Source

EARLIER, BLOCKS = "15785f1", 2
# It runs under either release. The kernels are compiled before the clock starts, which counts the processor's seconds.
_TIMED = """
import json, os, sys, torch, tightgrid
source, output, options = sys.argv[1], sys.argv[2], json.loads(sys.argv[3])
for kind in "Q2_K Q3_K Q4_K Q5_K Q6_K Q8_0 IQ4_XS IQ3_S IQ3_XXS IQ2_S".split():
    tightgrid.quantize_matrix(torch.randn(128, 256), type=kind)
start = sum(os.times()[:4])
summary = tightgrid.quantize(source, output, type="Q3_K_M", **options)
print(json.dumps({"seconds": sum(os.times()[:4]) - start, "phases": summary.phases, "kl": summary.check["kl"]}))
"""


def first_blocks(model: str, folder: Path) -> Path:
    source = Source(model)
    shutil.copytree(source.folder, folder, ignore=shutil.ignore_patterns("*.safetensors*"))
    (folder / "config.json").write_text(json.dumps(source.raw_config | {"num_hidden_layers": BLOCKS}))
    tensors = {name: tensor for path in source.files for name, tensor in load_file(path).items()}
    kept = {name: t for name, t in tensors.items() if ".layers." not in name or int(name.split(".")[2]) < BLOCKS}
    save_file(kept, folder / "model.safetensors", {"format": "pt"})
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    data = parser.parse_args().data
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        source, template, text = (
            first_blocks(MODELS["granite"], scratch / "source"),
            scratch / "float.gguf",
            scratch / "text.jsonl",
        )
        write_float(str(source), template)
        rows = windows(MODELS["granite"], data, "calibration", WINDOWS).tolist()
        text.write_text("".join(json.dumps({"input_ids": row}) + "\n" for row in rows))
        subprocess.run(["git", "archive", "-o", scratch / "earlier.tar", EARLIER, "src"], cwd=HERE.parent, check=True)
        shutil.unpack_archive(scratch / "earlier.tar", scratch)
        options, started = {"calibration": str(text), "samples": WINDOWS, "seq_len": LENGTH}, {}
        for release, root, own in (("now", HERE.parent, {}), (EARLIER, scratch, {"template": str(template)})):
            command = [sys.executable, "-c", _TIMED, source, scratch / f"{release}.gguf", json.dumps(options | own)]
            environment = os.environ | {"PYTHONPATH": str(root / "src"), "OMP_NUM_THREADS": "1"}
            started[release] = subprocess.Popen(command, stdout=subprocess.PIPE, env=environment)
        printed = {release: process.communicate()[0] for release, process in started.items()}
    if any(process.returncode for process in started.values()):
        sys.exit("A run has failed.")
    found = {release: json.loads(line) for release, line in printed.items()}
    record("speed", "experts", found | {"ratio": found["now"]["seconds"] / found[EARLIER]["seconds"]})


if __name__ == "__main__":
    main()
