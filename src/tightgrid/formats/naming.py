"""What a result calls the model that it came from. A path of the user's machine is never written."""

import os
from pathlib import Path


def hub_name(location: str) -> str:
    """OWNER/NAME of a model on the hub or in its cache, and otherwise the folder's name."""
    path = Path(os.path.abspath(os.path.expanduser(location)))
    if path.parent.name == "snapshots":
        name = "/".join(path.parent.parent.name.split("--")[1:]) or path.parent.parent.name
    else:
        name = path.name if path.exists() or location.count("/") != 1 else location
    return name.encode(errors="replace").decode() or "model"


def model_name(location: str) -> str:
    return hub_name(location).rpartition("/")[2]


def as_argument(location: str | os.PathLike[str]) -> str:
    """A path for a printed command. Quoting would hide a ~ from the shell, and a leading - would begin an option."""
    name = os.path.expanduser(location)
    return os.path.join(os.curdir, name) if name.startswith("-") else name
