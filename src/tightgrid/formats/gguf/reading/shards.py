"""Reads the header of a GGUF that may be split into shards."""

import re
from dataclasses import replace
from pathlib import Path

from tightgrid.errors import TightgridError
from tightgrid.formats.gguf.reading.header import Header, damaged, read_header

_SHARD = re.compile(r"(.*)-\d{5}-of-\d{5}(\.gguf)", re.I | re.S)


def _headers(given: Header, count: int) -> list[Header]:
    if not (named := _SHARD.fullmatch(given.path.name)):
        form = f"NAME-00001-of-{count:05}.gguf"
        raise TightgridError(f"{given.path} is one of {count} shards, which must keep their names, such as {form}.")
    shards = []
    for index in range(count):
        path = given.path.with_name(f"{named[1]}-{index + 1:05}-of-{count:05}{named[2]}")
        if not path.is_file():
            raise TightgridError(f"{path} is missing: {given.path} is one of {count} shards. Download them all.")
        shard = given if path == given.path else read_header(path)
        if (shard.get("split.no", int), shard.get("split.count", int)) != (index, count):
            raise damaged(path, f"it is not shard {index + 1} of {count}")
        shards.append(shard)
    if given.path not in (shard.path for shard in shards):
        raise damaged(given.path, f"its name does not fit its claim to be one of {count} shards")
    return shards


def read_shards(path: Path) -> Header:
    """The first shard's keys with the tensors of all shards. `path` is any one of them, or a file that is not split."""
    given = read_header(path)
    if (count := given.get("split.count", int, 1)) <= 1:
        return given
    first, *_ = shards = _headers(given, count)
    tensors = {name: tensor for shard in shards for name, tensor in shard.tensors.items()}
    listed = sum(len(shard.tensors) for shard in shards)
    if not len(tensors) == listed == first.get("split.tensors.count", int, listed):
        raise damaged(path, "its shards do not hold each of its tensors once")
    return replace(first, tensors=tensors, later_shards=tuple(shard.path for shard in shards[1:]))
