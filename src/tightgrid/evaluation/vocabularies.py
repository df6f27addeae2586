"""Whether two models mean the same token by each row of their logits."""

import reprlib
from typing import NamedTuple

from gguf import TokenType

from tightgrid.errors import TightgridError
from tightgrid.formats.gguf.reading.source import GgufSource
from tightgrid.formats.gguf.tokenizer.original import Original
from tightgrid.model.source import Source


class _Token(NamedTuple):
    text: str | None
    kind: TokenType

    @property
    def is_ordinary(self) -> bool:
        return self.kind in (TokenType.NORMAL, TokenType.BYTE)

    def __str__(self) -> str:
        return "missing" if self.kind == TokenType.UNUSED else reprlib.repr(self.text)


_PADDING = _Token(None, TokenType.UNUSED)


def _tokens(source: Source) -> dict[int, _Token]:
    """A model's tokens by row. It is empty if there is no tokenizer, or one that does not list its tokens."""
    if isinstance(source, GgufSource):
        listed = source.tokens and source.tokens.vocabulary
        return dict(enumerate(map(_Token, listed.tokens, listed.kinds))) if listed else {}
    if (tokenizer := source.tokenizer) is None:
        return {}
    try:
        # mistral-common's own list is not faithful: the tokens that are no text all look alike in it.
        if hasattr(getattr(tokenizer, "tokenizer", None), "encode_chat_completion"):
            tokenizer = Original(source).fast
        rows, added = tokenizer.get_vocab(), tokenizer.added_tokens_decoder
    except (TightgridError, NotImplementedError):
        return {}
    found = {row: _Token(str(text), TokenType.NORMAL) for text, row in rows.items()}
    found |= {row: _Token(str(token), TokenType.USER_DEFINED) for row, token in added.items()}
    return {row: token for row, token in found.items() if row < source.vocabulary}


def _spellings(source: Source, token: _Token) -> set[str]:
    """The texts that a token may have in a GGUF. llama.cpp's converter encodes and decodes an added token."""
    texts = [] if token.text is None else [token.text]
    if texts and not token.is_ordinary and not isinstance(source, GgufSource):
        texts.append(source.tokenizer.decode(source.tokenizer.encode(token.text, add_special_tokens=False)))
    return {text.replace("▁", " ") for text in texts}


def _differ(row: int, sources: tuple[Source, Source], tokens: tuple[_Token, _Token]) -> bool:
    if _spellings(sources[0], tokens[0]) & _spellings(sources[1], tokens[1]):
        return False
    used = [token for token in tokens if token.kind != TokenType.UNUSED]
    if any(not token.text or "\0" in token.text for token in used):  # A GGUF cannot hold such a token.
        return False
    if row >= min(source.vocabulary for source in sources):
        return bool(used)
    # A padding row may have been given a name, and a fine-tuned model may have renamed a reserved token.
    renamed = len(used) == 2 and any(isinstance(source, GgufSource) for source in sources)
    return renamed or any(token.is_ordinary for token in used)


def check_vocabulary(source: Source, reference: Source) -> None:
    """Refuses two models whose tokens differ. A GGUF's table may have more or fewer padding rows than its source's."""
    sources, both = (source, reference), f"{source.name} and --reference {reference.name}"
    ours, theirs = map(_tokens, sources)
    may_pad = ours and theirs and any(isinstance(each, GgufSource) for each in sources)
    advice = "Give the model that it was made from as the reference"
    sizes = f"{source.vocabulary:,} and {reference.vocabulary:,}"
    if source.vocabulary != reference.vocabulary and not may_pad:
        raise TightgridError(f"{both} have vocabularies of different sizes, {sizes}. {advice}.")
    if not ours or not theirs:
        return
    for row in sorted(ours.keys() | theirs.keys()):
        first, second = tokens = ours.get(row, _PADDING), theirs.get(row, _PADDING)
        if first.text != second.text and _differ(row, sources, tokens):
            rows = f" Their tables have {sizes} rows." if source.vocabulary != reference.vocabulary else ""
            raise TightgridError(
                f"{both} have different vocabularies: token {row} is {first} in the first and {second} in the second."
                f"{rows} {advice}."
            )


def share_vocabulary(first: Source, second: Source) -> bool:
    try:
        check_vocabulary(first, second)
    except TightgridError:
        return False
    return True
