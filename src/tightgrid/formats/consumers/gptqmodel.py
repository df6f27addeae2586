"""GPTQModel. It runs in a process of its own, because importing it rewrites transformers' classes."""

import importlib
import importlib.util
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

import torch
from safetensors.torch import load_file, save_file
from torch import Tensor

from tightgrid.errors import first_line
from tightgrid.formats.consumers.base import Draft, Reading, Unusable
from tightgrid.formats.consumers.library import HALF_TOLERANCE, Library, needs_trust, predictions
from tightgrid.formats.folders.declaring import experts_of
from tightgrid.formats.folders.layout import Layout
from tightgrid.formats.folders.names import Names
from tightgrid.formats.outline import Outline
from tightgrid.model.source.folder import open_tensors, read_json, weight_files

FLOAT_ONLY = ("in_proj_ba", "in_proj_b", "in_proj_a")  # the layers that it does not read packed


class GptqModel(Library):
    name, formats = "GPTQModel", ("gptq",)
    program_bytes = 10**9
    tested = {"gptqmodel": "7.6"}

    def objection(self, outline: Outline) -> str | None:
        return _objection(self.writer.laid_out(outline)[0])

    def commands(self, outline: Outline, path: str) -> dict[str, str]:
        trust = ", trust_remote_code=True" if needs_trust(outline.source) else ""
        return {self.name: f"GPTQModel.load({path!r}{trust})"}

    def is_installed(self) -> bool:
        return importlib.util.find_spec("gptqmodel") is not None

    def run(self, draft: Draft, ids: Tensor, device: torch.device) -> Reading:
        has_code = any("auto_map" in read_json(file) for file in draft.path.glob("*config.json"))
        if has_code and not draft.native.trust_remote_code:
            raise Unusable(
                "GPTQModel runs the code that an auto_map names even when it is not trusted, so our own decoder "
                "checked this folder instead."
            )
        logits = _logits_from_a_child(draft.path, ids, draft.native.trust_remote_code)
        return Reading(self.name, ids, logits, HALF_TOLERANCE)


def _objection(layout: Layout) -> str | None:
    """GPTQModel builds transformers' model with a module for each expert, and loads tensors without renaming them."""
    for module in layout.matrices:
        (loaded, *others), experts = layout.loaded_modules(module), experts_of(module)
        one_expert = loaded.rpartition(".")[0] == experts and module.endswith("_proj")
        if others or not (module == loaded or one_expert):
            return f"it does not find {module} under that name, which is the source's"
        if module.endswith(FLOAT_ONLY):
            return f"it reads {module} only as floats. Quantize with --ignore 'in_proj_[ab]*'"
    if name := first_renamed(layout.stored_floats, layout.names):
        return f"it does not find {name} under that name, which is the source's"
    return None


def first_renamed(stored: Iterable[str], names: Names) -> str | None:
    """The first of these stored tensors that GPTQModel would not find."""
    others = sorted(set(stored) - names.loaded.keys())
    return next((n for n in others if not (experts_of(n.removesuffix(".weight")) and n.endswith("_proj.weight"))), None)


def _logits_from_a_child(path: Path, ids: Tensor, trust_remote_code: bool) -> Tensor:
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


def _logits(path: Path, ids: Tensor, trust_remote_code: bool) -> Tensor:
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
        found = _logits(result, load_file(work / "ids")["ids"], sys.argv[3] == "True")
        save_file({"logits": found.contiguous()}, work / "logits")
    except Exception as error:  # another library may raise anything
        (work / "fault").write_text(first_line(error), "utf-8")
