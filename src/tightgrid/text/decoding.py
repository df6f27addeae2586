"""Opening a file as text, in the encoding that was named or else in UTF-8, UTF-16, UTF-32 or Windows-1252."""

import codecs
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from tightgrid.errors import TightgridError, first_line
from tightgrid.text.compression import READ_ERRORS, open_bytes

_SNIFF = 2**22  # bytes at the start of a file from which its encoding is told
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _undecodable(path: Path, encoding: str) -> TightgridError:
    """The error that names the first line that is not in `encoding`."""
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
    """Whether these bytes read as a Western language in Windows-1252, where accented letters seldom come in threes."""
    from charset_normalizer import from_bytes

    high = [index for index, byte in enumerate(head[: 2**18]) if byte >= 0x80]
    in_runs = sum(third - first == 2 for first, third in zip(high, high[2:], strict=False))
    return in_runs <= len(high) / 10 and bool(from_bytes(head, cp_isolation=["cp1252"], threshold=0.5))


def _encoding_of(path: Path, head: bytes) -> str:
    """charset-normalizer alone will not do: it reads ordinary Windows-1252 as other code pages, without an error."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    # Latin text in UTF-16 has a zero in every second byte.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    if even + odd > len(head) / 100:
        raise TightgridError(f"{path} holds binary data, not text. If it is text, name its encoding with --encoding.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head, final=len(head) < _SNIFF)
    except UnicodeDecodeError as error:
        # A few bad bytes among valid multi-byte characters are damage to UTF-8, not another code page.
        valid = head.decode("utf-8", "ignore")
        continuation_bytes, bad_bytes = len(valid.encode()) - len(valid), len(head) - len(valid.encode())
        if continuation_bytes < bad_bytes and _is_western(head):
            return "cp1252"
        raise _undecodable(path, "utf-8") from error
    return "utf-8"


@contextmanager
def open_text(path: Path, encoding: str | None) -> Iterator[IO[str]]:
    """The file as text with \\n line ends. A fault met while it is read comes out as a `TightgridError`."""
    try:
        if encoding is None:
            with open_bytes(path) as file:
                encoding = _encoding_of(path, file.read(_SNIFF))
        try:
            codec = "utf-8-sig" if codecs.lookup(encoding).name == "utf-8" else encoding
            "".encode(codec)  # refuses codecs that are not for text, such as base64
        except LookupError as error:
            raise TightgridError(f"Unknown --encoding {encoding!r}; try utf-8, utf-16 or cp1252.") from error
        with io.TextIOWrapper(open_bytes(path), codec) as text:
            yield text
    except UnicodeError as error:
        raise _undecodable(path, encoding or "utf-8") from error
    except READ_ERRORS as error:
        raise TightgridError(f"Cannot read {path}: {first_line(error)}.") from error
