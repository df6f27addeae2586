"""Compares the source's tokens with llama.cpp's on the probes, to choose the settings to write or to refuse."""

import os
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from tightgrid.formats.gguf.tokenizer.original import Chat, Original, refuse_tokenizer
from tightgrid.formats.gguf.tokenizer.prediction import (
    FAILURE,
    ByteLevel,
    Gemma4,
    Prediction,
    SentencePiece,
    candidates,
)
from tightgrid.formats.gguf.tokenizer.probes import AT_THE_START, ORDINARY, OWN_TOKENS, probes
from tightgrid.formats.gguf.tokenizer.splitters import SPLITTERS
from tightgrid.formats.gguf.tokenizer.vocabulary import Vocabulary

_SHOWN_TOKENS = 8


def _quoted(text: str) -> str:
    """The text in quotes, and also with escapes if it could be mistaken for another."""
    return repr(text) if unicodedata.is_normalized("NFKC", text) else f"{text!r} ({text!a})"


class Framing(NamedTuple):
    """How llama.cpp is told to cut a text, and what to put around it."""

    prediction: Prediction
    opening: list[int]  # The tokens that llama.cpp puts before every text.
    closing: list[int]
    spaced_chats: bool = False  # The chat templates are made to begin with a space.


def _is_approximate(prediction: Prediction) -> bool:
    return isinstance(prediction, ByteLevel) and SPLITTERS[prediction.splitter].is_approximate


class Comparison:
    def __init__(self, original: Original, vocabulary: Vocabulary) -> None:
        self.original, self.vocabulary = original, vocabulary
        self.probes = probes(original, vocabulary)
        texts = [*ORDINARY, *(text for group in self.probes.values() for text in group)]
        self.expected = original.encode_each(texts)
        # If llama.cpp must stop adding a space for the sake of chats, a probe may bring that space itself.
        self._lead = ""

    def _differing(self, prediction: Prediction, texts: Iterable[str]) -> list[str]:
        return [
            text
            for text in texts
            if all(prediction.encode(lead + text) != self.expected[text] for lead in {"", self._lead})
        ]

    def _other_words(self, prediction: Prediction, texts: Iterable[str]) -> int:
        """Counts the texts that are split into other words, which a small vocabulary's tokens may not show."""
        if not isinstance(prediction, ByteLevel) or (steps := self.original.backend.pre_tokenizer) is None:
            return 0
        words = SPLITTERS[prediction.splitter].words
        return sum(words(text) != [w for w, _ in steps.pre_tokenize_str(text)] for text in texts)

    def _distance(self, prediction: Prediction) -> list[int]:
        """Counts of differences, to be sorted by. ASCII comes first, since some splitters are exact only there."""
        counts = []
        for is_ascii in (True, False):
            texts = [text for text in self.expected if text.isascii() == is_ascii]
            counts += [len(self._differing(prediction, texts)), self._other_words(prediction, texts)]
        return counts

    def closest(self) -> Prediction:
        """The setting of llama.cpp that is nearest to the source. If even that differs unusually, it is refused."""
        every = candidates(self.vocabulary, self.original.config.model_type)
        fitting = []
        for candidate in (each for each in every if not self._differing(each, ORDINARY)):
            if not any(distance := self._distance(candidate)):
                return candidate
            fitting.append((distance, candidate))
        if fitting:
            return self._accepted(min(fitting, key=lambda pair: pair[0])[1])
        nearest = min(every, key=lambda one: len(self._differing(one, ORDINARY)))
        example = self._example(nearest, self._differing(nearest, ORDINARY)[0])
        raise refuse_tokenizer(f"llama.cpp would split ordinary text wrongly, as in {example}")

    def _contrast(self, found: list[int], expected: list[int]) -> str:
        """Shows both lists of tokens, from just before the first that differs."""
        start = max(len(os.path.commonprefix([found, expected])) - 2, 0)

        def shown(ids: list[int]) -> str:
            if FAILURE in ids:
                return "an error"
            tokens = [repr(self.original.backend.id_to_token(index)) for index in ids[start : start + _SHOWN_TOKENS]]
            if start > 0:
                tokens.insert(0, "...")
            if len(ids) > start + _SHOWN_TOKENS:
                tokens.append("...")
            return f"[{', '.join(tokens)}]"

        return f"{shown(found)} in llama.cpp and {shown(expected)} in the source"

    def _example(self, prediction: Prediction, text: str) -> str:
        return f"{_quoted(text)}, which gives {self._contrast(prediction.encode(text), self.original.encode(text))}"

    def _is_tolerated(self, prediction: Prediction, kind: str, text: str) -> bool:
        """Whether common models differ so too, for a limit of llama.cpp's that no file can lift."""
        found = prediction.encode(text)
        if FAILURE in found:
            return False
        if prediction.encode(unicodedata.normalize("NFC", text)) == self.expected[text]:
            return True
        added = (token["content"] for token in self.original.parts["added_tokens"])
        if any(token in text for token in (*self.vocabulary.added, *added, "▁")):
            return True
        if not self.vocabulary.is_byte_level:
            return kind in (AT_THE_START, OWN_TOKENS)
        normalizer = self.original.backend.normalizer
        is_changed = normalizer and normalizer.normalize_str(text) != unicodedata.normalize("NFC", text)
        return _is_approximate(prediction) and not is_changed and (kind == OWN_TOKENS or not text.isascii())

    def _accepted(self, prediction: Prediction) -> Prediction:
        for kind, texts in self.probes.items():
            for text in self._differing(prediction, texts):
                if not self._is_tolerated(prediction, kind, text):
                    example = self._example(prediction, text)
                    raise refuse_tokenizer(f"llama.cpp would split {kind} wrongly, as in {example}")
        return prediction

    def notes_on_texts(self, prediction: Prediction) -> Iterator[str]:
        for kind, texts in self.probes.items():
            if differing := self._differing(prediction, texts):
                yield f"llama.cpp differs from the source on {kind}, as in {self._example(prediction, differing[0])}."

    def agreeing(self, prediction: Prediction) -> dict[str, list[int]]:
        """Texts for which every build of llama.cpp should give the source's tokens, and those tokens."""
        texts = (text for text in self.expected if text.isascii() or not _is_approximate(prediction))
        pairs = ((lead + text, self.expected[text]) for text in texts for lead in {"", self._lead})
        return {text: ids for text, ids in sorted(pairs) if prediction.encode(text) == ids}

    def _framings(self, plain: Framing) -> Iterator[Framing]:
        """The framings to try for chats. Those that change a plain text least come first."""
        prediction = plain.prediction
        openings = [plain.opening] if isinstance(prediction, Gemma4) else [plain.opening, []]
        yield from (plain._replace(opening=opening) for opening in openings)
        if isinstance(prediction, SentencePiece) and prediction.adds_space:
            unspaced = replace(prediction, adds_space=False)
            yield from (Framing(unspaced, opening, plain.closing) for opening in openings)
            yield Framing(unspaced, [], plain.closing, spaced_chats=True)

    def _served(self, framing: Framing, chat: Chat) -> list[int]:
        """The prompt that llama-server makes of a chat. It drops the template's BOS if it adds one itself."""
        text = chat.text.removeprefix("".join(self.vocabulary.tokens[index] for index in framing.opening))
        return framing.opening + framing.prediction.encode(f" {text}" if framing.spaced_chats else text)

    def for_chats(self, plain: Framing, chat: Chat) -> Framing:
        """The framing that gives the source's chats. llama.cpp has only one, so plain text may have to give way."""
        for framing in self._framings(plain):
            if self._served(framing, chat) == chat.ids:
                self._lead = "" if framing.prediction is plain.prediction else " "
                return framing
        raise refuse_tokenizer(f"a chat's prompt would be {self._contrast(self._served(plain, chat), chat.ids)}")

    def notes_on_framing(self, framing: Framing, must_agree: bool) -> list[str]:
        found = framing.opening + framing.prediction.encode(text := ORDINARY[0]) + framing.closing
        if found == (expected := self.original.opening + self.expected[text] + self.original.closing):
            return []
        difference = f"{text!r} gives {self._contrast(found, expected)}"
        if must_agree:
            raise refuse_tokenizer(difference)
        return [f"Outside a chat, llama.cpp begins or ends a text otherwise than the source: {difference}."]
