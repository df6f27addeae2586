"""Tokenizing a long text in pieces, with the tokens that one call would give.

A tokenizer takes some 200 bytes for each character that it is handed at once. The text is cut only where the tokenizer
itself ends a token. Each piece is handed over with the end of the one before, whose tokens are then dropped, so
that the tokenizer neither takes it for the start of a text nor puts a space before it.
"""

import re
from array import array
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

Encode = Callable[[str], list[int]]

_PIECE = 2**17  # characters
_CONTEXT = 2**10  # characters on each side of a cut, by which it is judged
_TRIES = 8  # cuts that are tried in a piece, before it grows
_END_OF_WORD = re.compile(r"(?<=\w)\W")


def _slices(texts: Sequence[str]) -> Iterator[str]:
    return (text[start : start + _PIECE] for text in texts for start in range(0, len(text), _PIECE))


def _find_cut(encode: Encode, text: str) -> tuple[int, list[int]] | None:
    """A place near the end of `text` that no token crosses, and the tokens of the context before it."""
    ends = _END_OF_WORD.finditer(text, len(text) - _PIECE // 4, len(text) - _CONTEXT)
    for cut in (end.start() for end in islice(ends, _TRIES)):
        before = encode(text[cut - _CONTEXT : cut])
        if before and encode(text[cut - _CONTEXT : cut + _CONTEXT])[: len(before)] == before:
            return cut, before
    return None


def encode_in_pieces(encode: Encode, texts: Sequence[str]) -> "array[int]":
    """`encode("".join(texts))`. A stretch without a place to cut, such as one endless word, is handed over whole."""
    tokens, pending, due = array("i"), "", _PIECE
    repeated: list[int] = []  # the tokens of the context at the start of `pending`
    for text in _slices(texts):
        if len(pending := pending + text) < due:
            continue
        due = 2 * len(pending)
        if (found := _find_cut(encode, pending)) is None:
            continue
        cut, before = found
        piece, tail = encode(pending[:cut]), before[len(before) // 2 :]
        if piece[: len(repeated)] != repeated:
            break
        if piece[-len(tail) :] == tail:  # otherwise the context alone is cut differently than within the text
            tokens.extend(piece[len(repeated) :])
            pending, repeated, due = pending[cut - _CONTEXT :], before, _PIECE
    else:
        if (piece := encode(pending))[: len(repeated)] == repeated:
            tokens.extend(piece[len(repeated) :])
            return tokens
    # Text far after a cut has changed the tokens before it, so this tokenizer must see it all.
    return array("i", encode("".join(texts)))
