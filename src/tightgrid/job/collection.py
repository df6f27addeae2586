"""A folder of several sizes or types of one source, which later runs add to. Its manifest lists them."""

import json
import os
from collections.abc import Container, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from tightgrid.errors import TightgridError
from tightgrid.formats.files import MANIFEST
from tightgrid.formats.ollama.modelfile import earlier_command
from tightgrid.formats.parts import parts_of
from tightgrid.job.finished import check_whole, digests_in, lasting, recorded_summary
from tightgrid.job.identity import Identity
from tightgrid.job.summary import Summary
from tightgrid.model.source.folder import read_json
from tightgrid.progress import log
from tightgrid.runtime.destination import Destination


@dataclass(frozen=True)
class Collection:
    source: str  # its fingerprint
    format: str
    outputs: list[dict[str, Any]] = field(default_factory=list)  # label, options (a fingerprint), names, summary
    files: dict[str, str] = field(default_factory=dict)  # their digests
    sample: dict[str, Any] = field(default_factory=dict)  # the text on which the card compares them

    @classmethod
    def read(cls, folder: str | os.PathLike[str]) -> "Collection | None":
        """None if the folder is anything else."""
        if not os.path.isfile(path := Path(folder).expanduser() / MANIFEST):
            return None
        with suppress(TightgridError, LookupError, TypeError):
            record = read_json(path)
            outputs = [
                {key: each[key] for key in ("label", "options", "names", "summary")} for each in record["outputs"]
            ]
            return cls(record["source"], record["format"], outputs, record["files"], record.get("sample", {}))
        return None

    def as_json(self) -> bytes:
        return (json.dumps(vars(self), indent=2) + "\n").encode()

    def first_names(self, but: Container[str] = ()) -> dict[str, str]:
        """By label, the name of each output or of its first shard."""
        return {output["label"]: output["names"][0] for output in self.outputs if output["label"] not in but}

    def check_takes(self, identity: Identity, format: str, destination: Destination) -> None:
        if self.source != identity.of_source or self.format != format:
            held = "files of another source" if self.source != identity.of_source else f"the {self.format} format"
            raise TightgridError(
                f"{destination.name} already holds something else: {held}. Nothing is added to it. Choose another -o."
            )

    def kept(self, identity: Identity, destination: Destination) -> dict[str, Summary]:
        """The outputs that are asked for and are there already, by label. One that was removed is made again."""
        found = {}
        for output in self.outputs:
            label, names = output["label"], output["names"]
            if label not in identity.options or not any(_files_at(name, destination) for name in names):
                continue
            if output["options"] != identity.of_options(label):
                raise TightgridError(
                    f"{destination.name} already holds something else: its {names[0]} was made with other options or "
                    f"text. Nothing is overwritten. Leave out {label}, remove that file, or choose another -o."
                )
            check_whole(_digests_of(names, self.files), destination)
            log.info("%s is there already, and is kept.", os.path.join(destination.name, names[0]))
            summary = recorded_summary(output["summary"], [os.path.join(destination.name, name) for name in names])
            found[label] = replace(summary, commands=earlier_command(summary.output))
        return found

    def with_outputs(self, identity: Identity, summaries: dict[str, Summary], draft: Path) -> "Collection":
        """It and the new outputs, by label, whose files are in the folder `draft`."""
        outputs, files = {output["label"]: output for output in self.outputs}, self.files
        for label, summary in summaries.items():
            if label in outputs:
                stale = _digests_of(outputs[label]["names"], files)
                files = {name: digest for name, digest in files.items() if name not in stale}
            names = [*map(os.path.basename, summary.shards or [summary.output])]
            options = identity.of_options(label)
            outputs[label] = {"label": label, "options": options, "names": names, "summary": lasting(summary)}
        return replace(self, outputs=list(outputs.values()), files=dict(sorted((files | digests_in(draft)).items())))


def _digests_of(names: list[str], files: dict[str, str]) -> dict[str, str]:
    """Those of the files with these names, and of all in the folders with these names."""
    return {name: digest for name, digest in files.items() if name.partition("/")[0] in names}


def _files_at(name: str, destination: Destination) -> list[Path]:
    """That file, its shards or all in that folder, without what a stopped run has left half moved."""
    found, left = parts_of(destination.path / name), destination.half_moved_files()
    return [path for part in found for path in (part, *part.rglob("*")) if not path.is_dir() and path not in left]


def check_names_free(names: Iterable[str], destination: Destination) -> None:
    for name in names:
        if taken := _files_at(name, destination):
            raise TightgridError(
                f"{taken[0]} already exists, and nothing is overwritten. Move it, or choose another -o."
            )
