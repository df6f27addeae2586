"""Where a GGUF's `mmproj` file goes: beside the one file, or once into a folder of several."""

import filecmp
import itertools
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from tightgrid.errors import TightgridError
from tightgrid.formats.base import Format, Target
from tightgrid.formats.gguf.conversion import VISION_OR_AUDIO
from tightgrid.formats.gguf.projector.file import Projector
from tightgrid.formats.gguf.writer import GgufWriter
from tightgrid.formats.naming import as_argument
from tightgrid.formats.native import Checkpoint
from tightgrid.formats.outline import Outline
from tightgrid.job.collection import check_names_free
from tightgrid.job.finished import check_whole
from tightgrid.job.names import stem_for
from tightgrid.model.float_model import FloatModel
from tightgrid.progress import size_text
from tightgrid.runtime.destination import Destination
from tightgrid.shell import command_line

if TYPE_CHECKING:
    from tightgrid.job.plan import Plan

_FUSED_WORD = re.compile(r"-fused_seed-?\d+")


class ProjectorFile(NamedTuple):
    path: Path  # where it is now: in the work folder, or in its place if it was there already
    output: str  # where the user finds it
    is_new: bool

    @property
    def note(self) -> str:
        return (
            f"For images or sound, give llama-server --mmproj {self.path.name}. That file takes "
            f"{size_text(self.path.stat().st_size)} more, and is not quantized. No Modelfile names it."
        )

    def in_commands(self, commands: Mapping[str, str]) -> dict[str, str]:
        flag = command_line(["llama-server", "--mmproj", as_argument(self.output)]).partition(" ")[2]
        return {label: f"{line} {flag}" if label == "llama.cpp" else line for label, line in commands.items()}

    def moved_to(self, folder: Path) -> list[Path]:
        """Put it among the drafts that are about to be published, unless it is published already."""
        return [self.path.rename(folder / self.path.name)] if self.is_new else []


def _projector(target: Target) -> Projector | None:
    return target.writer.projector if isinstance(target.writer, GgufWriter) else None


def is_text_only(target: Target) -> bool:
    """Whether the result is sure to take neither images nor sound, whatever its source does."""
    return isinstance(target.writer, GgufWriter) and target.writer.projector is None


def projector_bytes(format: Format, outline: Outline) -> int:
    """About what the `mmproj` file takes, if there is one."""
    is_written = format.is_file and not format.text_only
    return sum(tensor.nbytes for name, tensor in outline.floats.items() if is_written and VISION_OR_AUDIO.search(name))


def projector_beside(
    target: Target, weights: FloatModel | Checkpoint, destination: Destination
) -> ProjectorFile | None:
    """For an output that is one file. If another file has its name, it takes the next. An equal one serves as it is."""
    if (projector := _projector(target)) is None:
        return None
    projector.write(draft := destination.fresh("projector") / "draft", weights)
    home, stem = destination.path.parent, re.sub(r"(?i)\.gguf\Z", "", destination.path.name)
    for number in itertools.count(1):
        place = home / (f"mmproj-{stem}.gguf" if number == 1 else f"mmproj-{stem}.{number}.gguf")
        if (is_new := not os.path.lexists(place)) or (place.is_file() and filecmp.cmp(draft, place, shallow=False)):
            break
    given = os.path.dirname(destination.name)
    output = os.path.join(given if Path(given).resolve() == home else home, place.name)  # -o may be a link
    return ProjectorFile(draft.rename(draft.with_name(place.name)) if is_new else place, output, is_new)


def _basis_word(recipe: Mapping[str, Any]) -> str:
    """A projector writes hidden states, so it fits only the files that have the same rotation fused in, or none."""
    return f"-fused_seed{recipe['rotation_seed']}" if recipe["rotate"] == "fused" else ""


def _name_in_folder(plan: "Plan", projector: Projector) -> str:
    return f"mmproj-{stem_for(plan.model.source.stem)}{_basis_word(plan.recipe.as_dict())}-{projector.type}.gguf"


def earlier_projector(plan: "Plan") -> ProjectorFile | None:
    """The one that an earlier run has put into the folder, if this run needs one."""
    destination, collection = plan.request.destination, plan.request.collection
    if collection is None or _projector(plan.target) is None:
        return None
    listed = [destination.path / name for name in collection.files if name.startswith("mmproj-")]
    path = next((path for path in listed if path.is_file() and path not in destination.half_moved_files()), None)
    return ProjectorFile(path, os.path.join(destination.name, path.name), is_new=False) if path else None


def projector_for(plan: "Plan", model: FloatModel) -> ProjectorFile | None:
    """`model` is the float model that was quantized, with any rotation fused in."""
    destination = plan.request.destination
    if not plan.request.is_several:
        return projector_beside(plan.target, model, destination)
    projector, earlier = _projector(plan.target), earlier_projector(plan)
    if earlier or projector is None:
        return earlier
    projector.write(path := destination.fresh("projector") / _name_in_folder(plan, projector), model)
    return ProjectorFile(path, os.path.join(destination.name, path.name), is_new=True)


def check_one_projector(plan: "Plan") -> None:
    """Refuse to add files to a folder unless one projector serves them all, since `llama-server -hf` takes any."""
    destination, collection, projector = plan.request.destination, plan.request.collection, _projector(plan.target)
    present = [path.name for path in destination.path.glob("*mmproj*.gguf")]
    if collection is None or not (projector or present):
        return
    words = {name: "".join(_FUSED_WORD.findall(name)) for name in present}
    for output in collection.outputs:
        if (destination.path / output["names"][0]).exists():
            words[output["names"][0]] = _basis_word(output["summary"]["recipe"])
    if others := [name for name, word in words.items() if word != _basis_word(plan.recipe.as_dict())]:
        raise TightgridError(
            f"{destination.name} holds {others[0]}, which differs from the new files in --rotate fused or its seed. "
            "They would need different mmproj files, and a folder can have only one. Choose another -o."
        )
    if earlier := earlier_projector(plan):
        check_whole({earlier.path.name: collection.files[earlier.path.name]}, destination)
    elif projector:
        check_names_free([_name_in_folder(plan, projector)], destination)
