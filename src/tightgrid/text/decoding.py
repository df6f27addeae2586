"""Bytes on disk to text: compression, byte-order marks, code pages and line ends, in bounded memory."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from tightgrid.errors import TightgridError, first_line

MAX_ROW = 2**26  # characters in a line or a row, and in a stretch of a file that holds no text
READ_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError)
_SNIFF = 2**22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _zstd(path: Path) -> IO[bytes]:
    import pyarrow

    return io.BufferedReader(pyarrow.CompressedInputStream(path.open("rb"), "zstd"))


def _decompressor(path: Path) -> Callable[[Path], Any] | None:
    """Compression is told from the first bytes, not from the name."""
    with path.open("rb") as file:
        start = file.read(64)
    if start.startswith(b"version https://git-lfs"):
        raise TightgridError(f"{path} is only a Git LFS pointer. Fetch its content with `git lfs pull`.")
    marks: dict[bytes, Callable[[Path], Any]] = {
        rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": _zstd,
        rb"\x1f\x8b": gzip.open,
        rb"\xfd7zXZ\x00": lzma.open,
        rb"BZh\d1AY&SY": bz2.open,
    }
    return next((opener for mark, opener in marks.items() if re.match(mark, start)), None)


def is_compressed(path: Path) -> bool:
    return _decompressor(path) is not None


def open_bytes(path: Path) -> IO[bytes]:
    return decompress(path) if (decompress := _decompressor(path)) else path.open("rb")


def _undecodable(path: Path, encoding: str) -> TightgridError:
    """Names the first line that is not in `encoding`."""
    line, decoder = 1, codecs.getincrementaldecoder(encoding)("replace")
    with open_bytes(path) as file:
        while chunk := file.read(_SNIFF):
            before, found, _ = decoder.decode(chunk).partition("\ufffd")
            line += before.count("\n")
            if found:
                break
    return TightgridError(
        f"{path}, line {line}: not {encoding} text. Name its encoding with --encoding, such as cp1251."
    )


def _is_western(head: bytes) -> bool:
    """Whether Windows-1252 reads it as a Western language would be written: accents are few, and seldom in runs."""
    from charset_normalizer import from_bytes

    high = [index for index, byte in enumerate(head[: 2**18]) if byte >= 0x80]
    in_runs = sum(third - first == 2 for first, third in zip(high, high[2:], strict=False))
    return in_runs <= len(high) / 10 and bool(from_bytes(head, cp_isolation=["cp1252"], threshold=0.5))


def detect_encoding(path: Path, head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    if even + odd > len(head) / 100:
        raise TightgridError(f"{path} holds binary data, not text. If it is text, name its encoding with --encoding.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head, final=len(head) < _SNIFF)
    except UnicodeDecodeError as error:
        # A few bad bytes among valid multi-byte characters are damage to UTF-8, not another code page.
        lenient = head.decode("utf-8", "ignore")
        if len(lenient.encode()) - len(lenient) < len(head) - len(lenient.encode()) and _is_western(head):
            return "cp1252"
        raise _undecodable(path, "utf-8") from error
    return "utf-8"


@contextmanager
def open_text(path: Path, encoding: str | None) -> Iterator[IO[str]]:
    """The file as text with \\n line ends. A fault met while it is read comes out as a clear error."""
    try:
        if encoding is None:
            with open_bytes(path) as file:
                encoding = detect_encoding(path, file.read(_SNIFF))
        try:
            codec = "utf-8-sig" if codecs.lookup(encoding).name == "utf-8" else encoding
            "".encode(codec)
        except LookupError as error:
            raise TightgridError(f"Unknown --encoding {encoding!r}; try utf-8, utf-16 or cp1252.") from error
        with io.TextIOWrapper(open_bytes(path), codec) as text:
            yield text
    except UnicodeError as error:
        raise _undecodable(path, encoding or "utf-8") from error
    except READ_ERRORS as error:
        raise TightgridError(f"Cannot read {path}: {first_line(error)}.") from error


def lines(path: Path, file: IO[str]) -> Iterator[str]:
    """Lines with their ends. Refuses one that is too long, and blank lines without end."""
    number = blank = 0
    while line := file.readline(MAX_ROW + 1):
        number += 1
        blank = blank + len(line) + 63 if line.isspace() else 0
        if len(line) > MAX_ROW or blank > MAX_ROW:
            what = "a million blank lines in a row" if blank else f"a row of over {MAX_ROW:,} characters"
            raise TightgridError(f"{path}, line {number}: {what} is past the limit.")
        yield line
