"""Who can run a result, and opening it again to see what they compute."""

import torch
from torch import Tensor

from tightgrid.formats.consumers import consumers_of
from tightgrid.formats.consumers.base import Draft, Reading, Unusable
from tightgrid.formats.limits import refuse
from tightgrid.formats.outline import Outline
from tightgrid.formats.writer import Writer


class Reader:
    """Asks a format's consumers. A subclass adds our own decoder of that format."""

    def __init__(self, writer: Writer) -> None:
        self.writer = writer
        self.consumers = [kind(writer) for kind in consumers_of(writer.format.name)]

    def objections(self, outline: Outline) -> list[str]:
        """A sentence for each consumer that would not run the result."""
        causes = ((consumer.name, consumer.objection(outline)) for consumer in self.consumers)
        return [f"Not for {name}: {cause}." for name, cause in causes if cause]

    def check(self, outline: Outline) -> None:
        """Refuse a result that no consumer would run."""
        if len(objections := self.objections(outline)) == len(self.consumers):
            remedy = f"{' '.join(objections)} Or use --format native or dense"
            raise refuse(self.writer.format.name, "this model so that anything reads it", remedy)

    def notes(self, outline: Outline) -> list[str]:
        return [note for consumer in self.consumers for note in consumer.notes(outline)]

    def commands(self, outline: Outline, path: str) -> dict[str, str]:
        willing = [consumer for consumer in self.consumers if not consumer.objection(outline)]
        return {label: line for consumer in willing for label, line in consumer.commands(outline, path).items()}

    def read_back(self, draft: Draft, ids: Tensor, device: torch.device) -> list[Reading]:
        """What each installed consumer computes on the window `ids`, or our own reading if none can run."""
        readings, warnings = [], []
        for consumer in self.consumers:
            try:
                if reading := consumer.check(draft, ids, device):
                    readings.append(reading)
            except Unusable as cause:
                warnings.append(str(cause))
        first, *others = readings or [self.own_reading(draft, ids, device)]
        warning = " ".join(filter(None, [first.warning, *warnings]))
        return [first._replace(warning=warning or None), *others]

    def own_reading(self, draft: Draft, ids: Tensor, device: torch.device) -> Reading:
        """Stands in for the consumers. A native draft needs no decoding, since the check loads it anyway."""
        return Reading("tightgrid", ids, None)
