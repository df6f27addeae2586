"""Downloading a model's files, with each refusal explained."""

import sys
from pathlib import Path
from typing import Any

from huggingface_hub import errors, snapshot_download
from huggingface_hub.utils.tqdm import tqdm

from tightgrid.errors import TightgridError, first_line

_OTHER_RUNTIMES = ["onnx/*", "original/*", "coreml/*", "openvino/*", "runs/*", "checkpoint-*/*"]


class _Bar(tqdm):
    """Shown only in a terminal, and only once bytes arrive: a model that is in the cache prints nothing."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        hidden = options.get("unit") != "B" or not sys.stderr.isatty()
        super().__init__(*arguments, **options | {"disable": hidden, "leave": False})

    def display(self, *arguments: Any, **options: Any) -> bool:
        return bool(self.n and super().display(*arguments, **options))


def download(name: str, revision: str | None, patterns: list[str]) -> Path:
    try:
        return Path(
            snapshot_download(
                name, revision=revision, allow_patterns=patterns, ignore_patterns=_OTHER_RUNTIMES, tqdm_class=_Bar
            )
        )
    except errors.HFValidationError as error:
        raise TightgridError(f"No model at {name}: it is not a folder, nor a hub name like OWNER/NAME.") from error
    except errors.GatedRepoError as error:
        raise TightgridError(
            f"{name} is gated: accept its terms on huggingface.co, then run `hf auth login`."
        ) from error
    except errors.RevisionNotFoundError as error:
        raise TightgridError(f"{name} has no revision {revision!r}; check --revision.") from error
    except errors.RepositoryNotFoundError as error:
        hint = "Check the name, or run `hf auth login` if it is private"
        raise TightgridError(f"No model at {name}: not a folder, and not found on the hub. {hint}.") from error
    except Exception as error:  # network failures come from several libraries
        if isinstance(error, OSError) and error.filename:
            raise
        cause = first_line(error.__cause__ or error)
        raise TightgridError(
            f"No model at {name}: not a folder, and the hub cannot be reached or does not serve it ({cause}). "
            "Check the name and the network."
        ) from error
