"""One native checkpoint with a format's writer and reader, without the checks and the publishing of `export`."""

import torch

from tightgrid.evaluation.check import check_export
from tightgrid.formats.base import format_named
from tightgrid.formats.consumers.base import Draft
from tightgrid.formats.native import Checkpoint
from tightgrid.formats.outline import Outline

CPU = torch.device("cpu")


class Exporting:
    def __init__(self, format, native, **options):
        self.native, self.checkpoint = native, Checkpoint(native.folder)
        self.target = format_named(format, **options).target(native, self.checkpoint)
        self.outline = Outline.of(self.checkpoint, native)

    def draft(self, path):
        return Draft(path, self.checkpoint, self.native)

    def write(self, path):
        self.target.write(self.checkpoint, self.native, path)

    def read(self, path, ids):
        (reading,) = self.target.reader.read_back(self.draft(path), ids, CPU)
        return reading

    def check(self, path):
        return check_export(self.target, self.draft(path), CPU)

    def remarks(self):
        return self.target.remarks(self.outline)

    def commands(self, path):
        return self.target.reader.commands(self.outline, str(path))
