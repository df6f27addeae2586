"""One commit of a model on the hub, on a mirror of it or in the cache, with each refusal explained."""

import itertools
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import huggingface_hub
from huggingface_hub import HfApi, constants, errors

from tightgrid.errors import TightgridError, first_line

CONFIGS = ("config.json", "adapter_config.json")
# Offline, a cache that is known to lack one of these files is refused.
_ESSENTIAL = (*CONFIGS, "generation_config.json", "tokenizer_config.json", "chat_template.jinja")


class HubModel:
    """A repository at one commit, whose files are downloaded one by one into the hub's cache.

    `folder` is the commit's folder in the cache, or None if the repository has no configuration.
    `listing` is the set of its files, or None if the hub does not list them, as some mirrors do not.
    """

    def __init__(self, name: str, revision: str | None) -> None:
        self.name, self.is_reachable = name, True
        self._revision = revision or constants.DEFAULT_REVISION
        with self._explained():
            commit, self.listing = self._list(self._revision)
            try:
                config = next(filter(self.listing.__contains__ if self.listing else self._is_served, CONFIGS), None)
                self.folder = self._download(config, self._revision).parent if config else None
            except Exception as error:  # network failures come from several libraries
                self.is_reachable, self.folder = False, self._cached(error)
            if self.listing and self.folder and self.folder.name != commit:  # the branch has just moved
                _, self.listing = self._list(self.folder.name)

    def _list(self, revision: str) -> tuple[str | None, set[str] | None]:
        """The commit that `revision` stands for and the names of its files, or None for what the hub does not tell."""
        with suppress(Exception):  # asking for a file will show what is wrong, if anything is
            info = HfApi().model_info(self.name, revision=revision, timeout=constants.HF_HUB_ETAG_TIMEOUT)
            return info.sha, {file.rfilename for file in info.siblings or ()} or None
        return None, None

    def _cached(self, failure: Exception) -> Path | None:
        """The cached snapshot, which transformers too uses when the hub fails. Raises `failure` if there is none."""
        if not isinstance(failure, errors.RevisionNotFoundError | errors.HFValidationError):
            with suppress(errors.LocalEntryNotFoundError):
                options: dict[str, Any] = {"allow_patterns": list(_ESSENTIAL), "local_files_only": True}
                return Path(huggingface_hub.snapshot_download(self.name, revision=self._revision, **options))
        raise failure

    def _is_served(self, file: str) -> bool:
        url = huggingface_hub.hf_hub_url(self.name, file, revision=self._revision)
        try:
            huggingface_hub.get_hf_file_metadata(url, timeout=constants.HF_HUB_ETAG_TIMEOUT)
        except (errors.RepositoryNotFoundError, errors.RevisionNotFoundError):
            raise
        except errors.HfHubHTTPError as error:
            if error.response.status_code != 404:
                raise
            return False
        return True

    def served(self, files: Sequence[str]) -> set[str]:
        """Which of `files` exist. Each is asked for by itself, for a mirror that gives no listing."""
        with self._explained(), ThreadPoolExecutor(8) as pool:
            return set(itertools.compress(files, pool.map(self._is_served, files)))

    def _download(self, file: str, revision: str) -> Path:
        return Path(huggingface_hub.hf_hub_download(self.name, file, revision=revision))

    def fetch(self, file: str) -> None:
        """Download a file from the commit that the configuration came from, even if the branch has moved since."""
        assert self.folder is not None
        with self._explained():
            try:
                self._download(file, self.folder.name)
            except (errors.HfHubHTTPError, errors.EntryNotFoundError) as error:  # a mirror may serve only branches
                if self._download(file, self._revision) != self.folder / file:
                    raise TightgridError(f"{self.name} has changed on the hub. Give the command again.") from error

    @contextmanager
    def _explained(self) -> Iterator[None]:
        name = self.name
        try:
            yield
        except TightgridError:
            raise
        except errors.HFValidationError as error:
            raise TightgridError(f"No model at {name}: it is not a folder, nor a hub name like OWNER/NAME.") from error
        except errors.GatedRepoError as error:
            advice = "accept its terms on huggingface.co, then run `hf auth login`"
            raise TightgridError(f"{name} is gated: {advice}.") from error
        except errors.RevisionNotFoundError as error:
            raise TightgridError(f"{name} has no revision {self._revision!r}; check --revision.") from error
        except errors.RepositoryNotFoundError as error:
            advice = "Check the name, or run `hf auth login` if it is private"
            raise TightgridError(f"No model at {name}: not a folder, and not found on the hub. {advice}.") from error
        except Exception as error:
            if isinstance(error, OSError) and error.filename:
                raise
            cause = first_line(error.__cause__ or error)
            raise TightgridError(
                f"No model at {name}: not a folder, and the hub cannot be reached or does not serve it ({cause}). "
                "Check the name and the network."
            ) from error
