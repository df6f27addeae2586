"""Downloading a model's files, with each refusal explained."""

import glob
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from huggingface_hub import HfApi, constants, errors, snapshot_download
from huggingface_hub.hf_api import RepoFile
from huggingface_hub.utils.tqdm import tqdm

from tightgrid.errors import TightgridError, first_line


class _Bar(tqdm):
    """Shown only in a terminal, and only once bytes arrive: a model that is in the cache prints nothing."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        hidden = options.get("unit") != "B" or not sys.stderr.isatty()
        super().__init__(*arguments, **options | {"disable": hidden, "leave": False})

    def display(self, *arguments: Any, **options: Any) -> bool:
        return bool(self.n and super().display(*arguments, **options))


def listing(name: str, commit: str) -> dict[str, int] | None:
    """The sizes of a repository's files. None without the hub, when only what is in the cache counts."""
    try:
        with suppress(errors.HfHubHTTPError):  # a listing would try an unreachable hub again and again
            HfApi().model_info(name, revision=commit, timeout=constants.HF_HUB_ETAG_TIMEOUT)
        entries = HfApi().list_repo_tree(name, revision=commit, recursive=True)
        return {entry.path: entry.size for entry in entries if isinstance(entry, RepoFile)}
    except Exception:  # network failures come from several libraries
        return None


def download(name: str, revision: str | None, files: Iterable[str]) -> Path:
    """Fetch those of the files that exist. The folder is named after the commit."""
    try:
        patterns = [glob.escape(file) for file in files]
        return Path(snapshot_download(name, revision=revision, allow_patterns=patterns, tqdm_class=_Bar))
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
    except Exception as error:
        if isinstance(error, OSError) and error.filename:
            raise
        cause = first_line(error.__cause__ or error)
        raise TightgridError(
            f"No model at {name}: not a folder, and the hub cannot be reached or does not serve it ({cause}). "
            "Check the name and the network."
        ) from error
