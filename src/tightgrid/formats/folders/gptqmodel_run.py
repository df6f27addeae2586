"""GPTQModel's predictions for a window, from a process of its own: it rewrites transformers' classes."""

import importlib
import subprocess
import sys
import tempfile
from pathlib import Path

from safetensors.torch import load_file, save_file
from torch import Tensor

from tightgrid.errors import first_line
from tightgrid.formats.folders.readers import predictions
from tightgrid.model.source.folder import open_tensors, weight_files


def gptqmodel_predictions(path: Path, ids: Tensor, trust_remote_code: bool) -> Tensor:
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        work = Path(folder).resolve()
        save_file({"ids": ids.cpu().contiguous()}, work / "ids")
        # -P keeps the working folder, which may be a model's own, off the path that Python imports from.
        command = [sys.executable, "-P", "-m", __name__, str(path.resolve()), str(work), str(trust_remote_code)]
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True)
        if (work / "fault").exists():
            raise RuntimeError((work / "fault").read_text("utf-8"))
        if not (work / "logits").exists():
            raise RuntimeError(f"it ended with status {done.returncode}")
        return load_file(work / "logits")["logits"].clone()


def _run(path: Path, ids: Tensor, trust_remote_code: bool) -> Tensor:
    library = importlib.import_module("gptqmodel")
    # Its preferred CPU kernel rounds the scales to bf16.
    options = {"backend": library.BACKEND.GPTQ_TORCH, "device": "cpu"}
    model = library.GPTQModel.load(str(path), trust_remote_code=trust_remote_code, **options).model
    known = model.state_dict()
    for file in map(open_tensors, weight_files(path)):
        for name in file.keys():  # noqa: SIM118
            if name.endswith(".qweight") and name not in known:  # it would only log that
                raise ValueError(f"it has no place for {name}")
    return predictions(model, ids)


if __name__ == "__main__":
    result, work = map(Path, sys.argv[1:3])
    try:
        found = _run(result, load_file(work / "ids")["ids"], sys.argv[3] == "True")
        save_file({"logits": found.contiguous()}, work / "logits")
    except Exception as error:  # another library may raise anything
        (work / "fault").write_text(first_line(error), "utf-8")
