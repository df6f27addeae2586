"""The native checkpoint: a model folder whose linear layers are bit-packed. docs/formats.md describes it."""

import hashlib
import itertools
import json
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from tightgrid.errors import TightgridError, first_line
from tightgrid.formats.files import MANIFEST, copy_companions, file_digest, file_digests, write_json
from tightgrid.formats.safetensors_files import Releasing, write_shards
from tightgrid.grids.matrix import QuantizedMatrix
from tightgrid.model.packed import Scheme
from tightgrid.model.source.folder import inside, open_tensors, read_json, stamp, weight_files
from tightgrid.model.source.scrubbing import scrubbed_report, scrubbed_settings
from tightgrid.threads import in_threads

if TYPE_CHECKING:
    from tightgrid.model.source import Source

METHOD = "tightgrid"
FORMAT_VERSION = 3
_STORED_DTYPES = {torch.int32: "I32", torch.int8: "I8", torch.uint8: "U8"}
_STORED_DTYPES |= {torch.float32: "F32", torch.float16: "F16", torch.bfloat16: "BF16"}
# The digests of the checkpoint that this process wrote last, by each file's path and stamp. A run opens its own
# checkpoint several times, once from inside transformers, and hashing a large model takes minutes.
_fresh_digests: dict[tuple[Path, Any], str] = {}


@dataclass(frozen=True)
class Contents:
    """What the `quantization_config` of a checkpoint's config.json says."""

    recipe: dict[str, Any]
    schemes: dict[str, Scheme]  # by layer
    float_layers: list[str]
    expert_stacks: dict[str, bool]  # 3-D parameters that became one layer an expert, and whether they were transposed
    tables: dict[str, Scheme] = field(default_factory=dict)  # the embedding table and the head, if they are quantized
    tied_heads: dict[str, str] = field(default_factory=dict)  # each tied head, and its quantized table

    @property
    def packed(self) -> dict[str, Scheme]:
        return self.schemes | self.tables

    @property
    def version(self) -> int:
        """The oldest format version that holds these contents, so that as many releases as possible open them."""
        if any(scheme.rotation_block for scheme in self.packed.values()):
            return 3
        return 2 if self.tables or any(scheme.type for scheme in self.schemes.values()) else 1

    def _table_keys(self) -> dict[str, Any]:
        tables = {name: scheme.as_json() for name, scheme in self.tables.items()}
        return {"tables": tables, "tied_heads": self.tied_heads} if tables else {}

    @property
    def decoy(self) -> str:
        """A tensor of the wrong shape under a float weight's name.

        Without the plug-in, transformers would only warn and fill the quantized layers at random. This makes it fail.
        """
        return next(iter(self.expert_stacks), f"{next(iter(self.schemes))}.weight")

    def as_json(self) -> dict[str, Any]:
        layers: dict[Scheme, list[str]] = {}
        for name, scheme in self.schemes.items():
            layers.setdefault(scheme, []).append(name)
        return {
            "quant_method": METHOD,
            "format_version": self.version,
            "recipe": self.recipe,
            "schemes": [scheme.as_json() | {"layers": names} for scheme, names in layers.items()],
            "float_layers": self.float_layers,
            "expert_stacks": self.expert_stacks,
        } | self._table_keys()

    @classmethod
    def from_json(cls, config: dict[str, Any], where: object) -> "Contents":
        if config.get("format_version") not in range(1, FORMAT_VERSION + 1):
            raise TightgridError(
                f"{where} has format version {config.get('format_version')!r}, and this tightgrid reads up to "
                f"version {FORMAT_VERSION}. Upgrade tightgrid."
            )
        try:
            schemes = {
                name: Scheme(**{key: value for key, value in group.items() if key != "layers"})
                for group in config["schemes"]
                for name in group["layers"]
            }
            tables = {name: Scheme(**scheme) for name, scheme in config.get("tables", {}).items()}
            if not schemes or not all(scheme.is_possible for scheme in (schemes | tables).values()):
                raise ValueError("no layers, or an impossible scheme")
            if not {*(tied := dict(config.get("tied_heads", {}))).values()} <= tables.keys():
                raise ValueError("a head is tied to no table")
            floats, stacks = list(config["float_layers"]), dict(config["expert_stacks"])
            return cls(config["recipe"], schemes, floats, stacks, tables, tied)
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise TightgridError(f"The quantization_config of {where} is damaged ({first_line(error)}).") from error

    def digest(self) -> str:
        schemes = {name: scheme.as_json() for name, scheme in self.schemes.items()}
        described = [schemes, self.expert_stacks, *self._table_keys().values()]
        return hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()


def _identity(path: Path) -> tuple[Path, Any]:
    return path.resolve(), stamp(path)


def _digest(path: Path) -> str:
    return _fresh_digests.get(_identity(path)) or file_digest(path)


def write_native(
    folder: Path,
    source: Path,
    config: dict[str, Any],
    contents: Contents,
    tensors: Iterable[tuple[str, Tensor]],
    expected_bytes: int,
    shapes: Mapping[str, Sequence[int]] | None = None,
) -> int:
    """Fill `folder`; return the tensors' bytes. config.json comes last, since nothing opens a folder without it.

    `shapes` are those of the tensors in the source's files, whose names the exports keep.
    """
    size = write_shards(folder, itertools.chain([(contents.decoy, torch.zeros(0))], tensors), expected_bytes)
    copy_companions(source, folder)
    _fresh_digests.clear()
    found = file_digests(weight_files(folder))
    _fresh_digests.update({_identity(path): digest for path, digest in found.items()})
    digests = {path.name: digest for path, digest in found.items()}
    recorded = {name: " ".join(map(str, shape)) for name, shape in sorted((shapes or {}).items())}
    write_json(folder / MANIFEST, {"sha256": digests, "schemes_sha256": contents.digest(), "source_tensors": recorded})
    write_json(folder / "config.json", config | {"quantization_config": contents.as_json()})
    return size


def is_native(config: dict[str, Any]) -> bool:
    described = config.get("quantization_config")
    return isinstance(described, dict) and described.get("quant_method") == METHOD


def source_shapes(source: "Source") -> dict[str, tuple[int, ...]]:
    """The shapes of the tensors in a float model's files. A native checkpoint gives those that it has recorded."""
    if not is_native(source.raw_config):
        return {name: tuple(tensor.shape) for name, tensor in source.raw_tensors().items()}
    path = source.folder / MANIFEST
    recorded = read_json(path).get("source_tensors", {}) if path.exists() else {}
    try:
        return {name: tuple(map(int, shape.split())) for name, shape in recorded.items()}
    except (AttributeError, ValueError) as error:
        raise TightgridError(f"{path} is damaged: its source_tensors are not names with shapes.") from error


class Checkpoint:
    """A native checkpoint, checked to be whole and unaltered. Tensors are read when asked for."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.config = folder, scrubbed_settings(read_json(folder / "config.json"))
        if not is_native(self.config):
            raise TightgridError(f"{folder} is not a native tightgrid checkpoint; `tightgrid quantize` makes one.")
        self.contents = Contents.from_json(self.config["quantization_config"], folder)
        self.schemes, paths = self.contents.packed, weight_files(folder)
        if any(path.suffix != ".safetensors" for path in paths):
            raise TightgridError(f"{folder} holds no safetensors file. Copy or download it again.")
        self._files = {name: file for file in map(open_tensors, paths) for name in file.keys()}  # noqa: SIM118
        self._files.pop(self.contents.decoy, None)
        if (folder / MANIFEST).exists():  # a copy made by `save_pretrained` has none
            self._check_digests(read_json(folder / MANIFEST), paths)
        self._check_layouts()

    def _check_digests(self, manifest: dict[str, Any], paths: list[Path]) -> None:
        digests = manifest.get("sha256")
        if not isinstance(digests, dict):
            raise TightgridError(f"{self.folder / MANIFEST} is damaged: it lists no checksums.")
        paths = sorted({*paths, *(inside(self.folder, name, MANIFEST) for name in digests)})
        for path, digest in zip(paths, in_threads(_digest, paths), strict=True):
            if digests.get(path.name) != digest:
                raise TightgridError(f"{path} has been altered: its checksum is wrong. Copy or download it again.")
        if manifest.get("schemes_sha256") != self.contents.digest():
            raise TightgridError(f"The quantization_config in {self.folder / 'config.json'} has been altered.")

    def _check_layouts(self) -> None:
        for layer, scheme in self.schemes.items():
            for part, (shape, dtype) in scheme.layout().items():
                name = f"{layer}.{part}"
                found = self._files[name].get_slice(name) if name in self._files else None
                if found is None or (tuple(found.get_shape()), found.get_dtype()) != (shape, _STORED_DTYPES[dtype]):
                    raise TightgridError(f"{self.folder} is damaged: {name} is missing, or not what config.json says.")

    def check_complete(self, model: Any) -> None:
        """Refuse a checkpoint that lacks a tensor of `model`, which transformers would fill at random."""
        if (self.folder / MANIFEST).exists():  # the checksums have shown that it is whole
            return
        elsewhere = {*model.all_tied_weights_keys, *self.contents.expert_stacks}
        for name in model.state_dict():
            if not (name in self or name in elsewhere or name.removesuffix(".weight") in self.schemes):
                raise TightgridError(f"{self.folder} is incomplete: it lacks {name}.")

    def __contains__(self, name: str) -> bool:
        return name in self._files

    def tensor(self, name: str) -> Tensor:
        return self._files[name].get_tensor(name)

    def releasing(self) -> Releasing:
        """A function to call with the bytes just read, so that the files' pages do not pile up in this process."""
        return Releasing(map(self.tensor, self._files))

    def matrix(self, layer: str, rows: slice | Tensor | None = None) -> QuantizedMatrix:
        scheme = self.schemes[layer]
        return scheme.matrix({part: self.tensor(f"{layer}.{part}") for part in scheme.layout()}, rows)

    def float_tensors(self) -> Iterator[tuple[str, Tensor]]:
        """Every tensor but the quantized weights. The biases of quantized layers are among them."""
        packed = {f"{layer}.{part}" for layer, scheme in self.schemes.items() for part in scheme.layout()}
        return ((name, self.tensor(name)) for name in self._files if name not in packed)

    def copy_weights(self, folder: Path) -> int:
        """Copy the tensors' files, their index and their checksums; return the tensors' bytes."""
        for path in (*weight_files(self.folder), self.folder / "model.safetensors.index.json"):
            if path.exists():
                shutil.copyfile(path, folder / path.name)
        if (self.folder / MANIFEST).exists():  # the copy is no run's result, and its other files may differ
            kept = {
                key: value for key, value in read_json(self.folder / MANIFEST).items() if key not in ("job", "files")
            }
            write_json(folder / MANIFEST, scrubbed_report(kept))
        return sum(self.tensor(name).nbytes for name in self._files)

    def float_config(self) -> dict[str, Any]:
        return {key: value for key, value in self.config.items() if key != "quantization_config"}
