"""The native checkpoint as a format, which holds every recipe. `formats/native.py` writes and opens its files."""

from pathlib import Path

from tightgrid.formats.base import Format, Target
from tightgrid.formats.files import copy_companions, write_json
from tightgrid.formats.folders.folder import FolderWriter
from tightgrid.formats.native import Checkpoint
from tightgrid.formats.outline import Outline
from tightgrid.formats.reader import Reader
from tightgrid.formats.writer import Written
from tightgrid.model.float_model import FloatModel
from tightgrid.model.source import Source


class Native(Format):
    name = "native"
    is_export = False
    holds_gguf_types = holds_rotations = True

    def target(self, source: Source, weights: FloatModel | Checkpoint) -> Target:
        return Target(self, writer := NativeWriter(self), Reader(writer))


class NativeWriter(FolderWriter):
    def write(self, checkpoint: Checkpoint, source: Source, path: Path) -> Written:
        """Copy the checkpoint. Only `export` calls this, since `quantize` publishes the checkpoint itself."""
        size = checkpoint.copy_weights(path)
        copy_companions(checkpoint.folder, path)
        write_json(path / "config.json", checkpoint.config)
        return Written(size, Outline.of(checkpoint, source).stored_bits)
