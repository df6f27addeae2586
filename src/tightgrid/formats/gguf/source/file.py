"""Opens a float GGUF, and refuses any other kind of GGUF."""

import reprlib
from functools import cached_property

import torch

from tightgrid.errors import TightgridError
from tightgrid.formats.gguf.reading.file import GgufFile
from tightgrid.formats.gguf.reading.header import Stored
from tightgrid.formats.gguf.reading.rotation import PREFIX
from tightgrid.formats.gguf.reading.rows import DTYPES
from tightgrid.formats.gguf.template.weights import block_of

FROM_THE_ORIGINAL = "Give the folder or hub name of the model that it was made from"
_OF_THE_MODEL = "Give the language model's F32, F16 or BF16 file"
# What a file of each `general.type` is, and what to do instead.
_NO_MODELS = {
    "mmproj": ("a vision or audio part (mmproj)", f"{_OF_THE_MODEL}, and serve the result with this one"),
    "adapter": ("an adapter", "Merge it into the float model with llama-export-lora, or give its peft folder"),
    "imatrix": ("an importance matrix", f"{_OF_THE_MODEL}: tightgrid measures it by itself, or on --calibration"),
}


class FloatFile(GgufFile):
    def refusal(self, what: str, remedy: str) -> TightgridError:
        return TightgridError(f"Cannot quantize {self.name}: {what}. {remedy}.")

    def unsupported(self, what: str) -> TightgridError:
        return self.refusal(what, f"{FROM_THE_ORIGINAL}, with this file as --template")

    def _architecture(self) -> str:
        header = self.header
        kind = "mmproj" if header.keys.get("general.architecture") == "clip" else header.get("general.type", str, "")
        if kind in _NO_MODELS:
            what, remedy = _NO_MODELS[kind]
            raise self.refusal(f"it is {what}, not a model", remedy)
        remedy = f"{FROM_THE_ORIGINAL}, or its F32, F16 or BF16 file"
        for name, tensor in self.tensors.items():
            if tensor.type.name not in DTYPES:
                raise self.refusal(f"it is quantized already, {reprlib.repr(name)} to {tensor.type.name}", remedy)
        if any(key.startswith(PREFIX) for key in header.keys):
            raise self.refusal("its weights are rotated already", remedy)
        architecture = super()._architecture()
        if "tokenizer.ggml.tokens" not in header.keys:
            raise self.refusal("it has no vocabulary", FROM_THE_ORIGINAL)
        return architecture

    @cached_property
    def dtype(self) -> torch.dtype:
        """That of most of the weights."""

        def weights(kind: str) -> int:
            return sum(each.size for each in self.tensors.values() if each.type.name == kind) // DTYPES[kind].itemsize

        return DTYPES[max(DTYPES, key=weights)]

    @property
    def draft_head(self) -> dict[str, Stored]:
        """The tensors of the blocks after the model's last, which predict further tokens."""
        return {name: each for name, each in self.tensors.items() if block_of(name) >= self.settings["block_count"]}

    @property
    def is_pooled(self) -> bool:
        """Whether it is an embedding model."""
        return bool(self.setting("pooling_type", int, 0))
