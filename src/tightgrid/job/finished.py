"""What a result records of the run that made it, by which the same command knows that nothing is left to do."""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from tightgrid.errors import TightgridError
from tightgrid.formats.files import MANIFEST, file_digest, file_digests, write_json
from tightgrid.formats.parts import disk_bytes
from tightgrid.job.summary import Summary
from tightgrid.model.source.folder import read_json
from tightgrid.model.source.scrubbing import scrubbed_report
from tightgrid.runtime.destination import Destination

# Left out, so that the same job always writes the same bytes.
_OF_ONE_RUN = ("seconds", "phases", "commands", "file_bytes", "output", "shards")


class EarlierResult(NamedTuple):
    job: str  # its fingerprint
    summaries: list[Summary]
    digests: dict[str, str]  # of the files in its folder


def lasting(summary: Summary) -> dict[str, Any]:
    return scrubbed_report({key: value for key, value in summary.as_dict().items() if key not in _OF_ONE_RUN})


def _known_digests(manifest: dict[str, Any]) -> dict[str, str]:
    return manifest.get("sha256", {}) | manifest.get("files", {})


def digests_in(folder: Path) -> dict[str, str]:
    """The digests that the folder's own manifest lacks. A card has none, since it is the user's to edit."""
    manifest = read_json(folder / MANIFEST) if (folder / MANIFEST).exists() else {}
    digests = {
        f"{inner.parent.name}/{name}": digest
        for inner in sorted(folder.glob(f"*/{MANIFEST}"))
        for name, digest in _known_digests(read_json(inner)).items()
    }
    known = {MANIFEST, *digests, *_known_digests(manifest)}
    names = {path: path.relative_to(folder).as_posix() for path in sorted(folder.rglob("*")) if path.is_file()}
    lacking = [path for path, name in names.items() if path.name != "README.md" and name not in known]
    return digests | {names[path]: digest for path, digest in file_digests(lacking).items()}


def record_result(folder: Path, job: str, summary: Summary) -> None:
    """Add the job, the files' digests and the summary to the manifest."""
    manifest = read_json(folder / MANIFEST) if (folder / MANIFEST).exists() else {}
    write_json(folder / MANIFEST, manifest | {"job": job, "files": digests_in(folder), "summary": lasting(summary)})


def recorded_summary(fields: dict[str, Any], paths: list[str]) -> Summary:
    size, shards = sum(disk_bytes(Path(path)) for path in paths), paths if paths[1:] else []
    return Summary(**fields, seconds=0, commands={}, phases={}, file_bytes=size, output=paths[0], shards=shards)


def _recorded(destination: Destination) -> EarlierResult | None:
    if not os.path.isfile(destination.path / MANIFEST):
        return None
    with suppress(TightgridError, LookupError, TypeError):  # it is another release's, or no manifest at all
        record = read_json(destination.path / MANIFEST)
        summaries = [recorded_summary(record["summary"], [destination.name])]
        return EarlierResult(record["job"], summaries, _known_digests(record))
    return None


def earlier_result(destination: Destination) -> EarlierResult | None:
    """A finished result that is in the way. Anything else in the way is refused."""
    with destination.explaining_faults():
        if (unreported := destination.unreported()) and isinstance(unreported.report, list):
            summaries = [replace(Summary(**summary), phases={}) for summary in unreported.report]
            return EarlierResult(unreported.job, summaries, {})
        if not destination.is_half_moved and (recorded := _recorded(destination)):
            return recorded
    destination.check_usable()
    return None


def check_whole(digests: dict[str, str], destination: Destination) -> None:
    for name, digest in digests.items():
        if not (path := destination.path / name).is_file() or file_digest(path) != digest:
            state = "truncated, damaged or altered" if path.is_file() else "missing"
            raise TightgridError(
                f"{destination.name} holds an earlier result of this command, but its {name} is {state}. Nothing is "
                "overwritten: remove that result, or choose another -o."
            )
