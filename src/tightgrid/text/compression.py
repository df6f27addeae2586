"""Opening a file that may be compressed, as a stream of its plain bytes."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from tightgrid.errors import TightgridError

READ_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError)


def _open_zstd(path: Path) -> IO[bytes]:
    import pyarrow

    return io.BufferedReader(pyarrow.CompressedInputStream(path.open("rb"), "zstd"))


# By a file's first bytes: pyarrow and fsspec go by its name, which still ends in .gz after a browser has unpacked it.
_OPENERS: dict[bytes, Callable[[Path], Any]] = {
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": _open_zstd,
    rb"\x1f\x8b": gzip.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"BZh\d1AY&SY": bz2.open,
}


def _decompressor(path: Path) -> Callable[[Path], Any] | None:
    with path.open("rb") as file:
        start = file.read(64)
    if start.startswith(b"version https://git-lfs"):
        raise TightgridError(f"{path} is only a Git LFS pointer. Fetch its content with `git lfs pull`.")
    return next((opener for magic, opener in _OPENERS.items() if re.match(magic, start)), None)


def is_compressed(path: Path) -> bool:
    return _decompressor(path) is not None


def open_bytes(path: Path) -> IO[bytes]:
    return decompress(path) if (decompress := _decompressor(path)) else path.open("rb")
