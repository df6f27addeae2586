"""The names of a folder's outputs, by which the hub, `llama-server -hf NAME:TAG` and Ollama find each GGUF.

The hub takes the last type's name in a file's name. llama.cpp takes the first file, in the hub's order, that has the
tag as a word between dashes or dots.
"""

import math
import re
from collections.abc import Collection, Iterable, Sequence

from tightgrid.formats.base import Target
from tightgrid.formats.gguf.mixes import MIXES
from tightgrid.formats.gguf.writer import GgufWriter
from tightgrid.formats.naming import model_name
from tightgrid.job.goals import Goal

# The names that stand for a size. Others, such as Q4_0, also promise the one type that some kernel needs.
_SIZE_NAMES = [name for name in MIXES if re.fullmatch(r"IQ[23]_\w+|IQ4_XS|Q[26]_K|Q[2-5]_K_[SML]|Q8_0", name)]
_FURTHER = 0.1  # of a file's size: how much further off a name may be than the nearest, if that one is taken
_SIZE_WORD = "size"  # it sorts after every type's name, so a tag finds the file of that --type first
_TAG = re.compile(r"(?i)(^|[-.])([IT]?Q\d_\w+|B?F16|F32|(MX|NV)FP4\w*|\d+(\.\d+)?[MG]i?B)(?=[-.]|$)")
# llama.cpp never takes a file with one of these in its name for the model.
_OF_OTHER_FILES = re.compile(r"(?i)(mm(?=proj)|i(?=matrix))|(mtp|dflash|eagle3|dspark)(?:-|$)")


def stem_for(location: str) -> str:
    """The model's name without the words that would be taken for a tag, or for the name of another kind of file."""
    name = _TAG.sub("", re.sub(r"(?i)(-\d{5}-of-\d{5})?\.gguf$", "", model_name(location))).strip("-.")
    return _OF_OTHER_FILES.sub(r"\1\2_", name) or "model"


def _words(name: str) -> list[str]:
    return re.split("[-.]", re.sub(r"(-\d{5}-of-\d{5})?\.gguf$", "", name))


def _type_of_size(writer: GgufWriter, goal: Goal, taken: Collection[str]) -> str:
    """The name under which llama-quantize makes a file of about this size."""
    size = goal.bytes + writer.most_bytes(goal.outline) - writer.tensor_bytes(goal.outline)
    distance = {name: abs(math.log(writer.mix_bytes(goal.outline, name, None) / size)) for name in _SIZE_NAMES}
    return min(distance, key=lambda name: distance[name] + _FURTHER * (name in taken))


def names_for(target: Target, location: str, goals: Sequence[Goal], present: Iterable[str]) -> dict[str, str]:
    """The name of each goal's output, by label, in a folder that holds the outputs `present`."""
    writer, format = target.writer, target.format
    if not isinstance(writer, GgufWriter):
        return {g.label: "-".join([model_name(location), *format.name_words(g.recipe), g.label]) for g in goals}
    names, taken = {}, {_words(name)[-1] for name in present} | {goal.label for goal in goals}
    for goal in goals:
        words = [goal.label]
        if goal.recipe.size:  # with its dot, 3.5GB would be found by the tag 5GB
            words = [_SIZE_WORD, goal.label.replace(".", "_"), _type_of_size(writer, goal, taken)]
            taken.add(words[-1])
        names[goal.label] = "-".join([stem_for(location), *format.name_words(goal.recipe), *words]) + format.suffix
    return names


def shared_tag_notes(names: Iterable[str]) -> list[str]:
    """A sentence for each GGUF whose type's name finds another file of the folder."""
    notes, first = [], dict[str, str]()
    for name in sorted(name for name in names if name.endswith(".gguf")):
        *_, before, kind = _words(name)
        if first.setdefault(kind, name) != name:
            notes.append(
                f"The tag :{kind} finds {first[kind]}. For {name}, give llama-server the tag :{before}, and Ollama the "
                "file's whole name."
            )
    return notes
