"""Weights in files that transformers does not load. Each such file is read, noted or refused, and never just lost."""

import re
from typing import NamedTuple

from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.model.source.folder import read_tensors
from tightgrid.model.source.repository import Repository

_SUFFIX = r"\.(safetensors|bin|pt|pth|ckpt)"
_DRAFT = re.compile(r"(?i)(^|[-_./])(mtp|nextn|draft|eagle\d?|medusa)([-_./]|$)")
_ANOTHER_COPY = re.compile(
    rf"((pytorch_|adapter_)?model|consolidated)([-_.](\d+|of|safetensors|b?fp?\d+|fsdp))*{_SUFFIX}"
)
_OF_THE_TRAINING = re.compile(r"(optimizer|scheduler|scaler|rng_state|training_args|sampler|random_states).*")
_OTHER_RUNTIMES = re.compile(r"openvino.*|ggml.*|.*coreml.*")
_PARAMETER = re.compile(r"(.*\.)?(weight|bias)")


class SideWeights(NamedTuple):
    draft_heads: list[str]  # files whose tensors join the model, as if its index listed them
    copies: list[str]  # files with another version of the model's own tensors


def _may_hold_weights(file: str) -> bool:
    """Whether a file may hold a part of the model. In a subfolder, mostly of checkpoints, its name must say so."""
    if not re.search(rf"{_SUFFIX}$", file) or file.startswith(".") or file.count("/") > 1:
        return False
    if "/" in file:
        return bool(_DRAFT.search(file) or re.match(r"\d+_Dense/", file))
    return not (_OF_THE_TRAINING.fullmatch(file) or _OTHER_RUNTIMES.fullmatch(file))


def _is_draft(tensor: str, blocks: int) -> bool:
    block = re.search(r"(?:^|\.)layers\.(\d+)\.", tensor)
    return "mtp" in tensor.split(".") or bool(block and int(block[1]) >= blocks)


def _tensors(repository: Repository, file: str) -> dict[str, Tensor]:
    """The file's weights. Empty if it holds something else, such as a trainer's state or tokenized text."""
    repository.fetch([file])
    try:
        tensors = read_tensors([repository.folder / file])
    except TightgridError:
        if _DRAFT.search(file):
            raise
        return {}
    return tensors if _DRAFT.search(file) or any(map(_PARAMETER.fullmatch, tensors)) else {}


def side_weights(repository: Repository, used: set[str], own: set[str], blocks: int) -> SideWeights:
    """Sort the other files of weights into draft heads and copies, and refuse any that is neither.

    `used` are the files that transformers loads, `own` the names of their tensors, and `blocks` the model's depth.
    """
    found = SideWeights([], [])
    for file in (file for file in repository.names(nested=True) if file not in used and _may_hold_weights(file)):
        if "/" in file and f"{file.partition('/')[0]}/tightgrid.json" in repository:
            continue  # an earlier result, written into the source's folder
        is_copy = bool(_ANOTHER_COPY.fullmatch(file))
        is_read = not is_copy or (repository.is_local and file.endswith(".safetensors"))
        tensors = _tensors(repository, file) if is_read else {}
        new = {name: tensor for name, tensor in tensors.items() if name not in own}
        if new and len(new) == len(tensors) and all(_is_draft(name, blocks) for name in new):
            found.draft_heads.append(file)
            own = own | new.keys()
        elif is_copy or (tensors and not new and "/" not in file and not _DRAFT.search(file)):
            found.copies.append(file)
        elif tensors:
            how = "" if repository.is_local else f" (`hf download {repository.name} --local-dir FOLDER` makes one)"
            raise TightgridError(
                f"{repository.name} has weights in {file}, such as {min(new or tensors)}, for which the model has no "
                f"place, so the result would lack them. To go on without them, give a folder without that file{how}."
            )
    return found
