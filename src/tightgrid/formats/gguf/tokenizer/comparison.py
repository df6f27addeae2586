"""The source's tokens against llama.cpp's on the probing texts: which settings come closest, and what still differs."""

import os
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import replace

from tightgrid.formats.gguf.tokenizer.original import Original, refuse_tokenizer
from tightgrid.formats.gguf.tokenizer.prediction import FAILURE, ByteLevel, Prediction, SentencePiece, candidates
from tightgrid.formats.gguf.tokenizer.probes import ORDINARY, probes
from tightgrid.formats.gguf.tokenizer.splitters import SPLITTERS
from tightgrid.formats.gguf.tokenizer.vocabulary import Vocabulary

_SHOWN_TOKENS = 8


def _quoted(text: str) -> str:
    """Also spelled out, where it looks like another text."""
    return repr(text) if unicodedata.is_normalized("NFKC", text) else f"{text!r} ({text!a})"


class Comparison:
    def __init__(self, original: Original, vocabulary: Vocabulary) -> None:
        self.original, self.vocabulary = original, vocabulary
        self.probes = probes(original, vocabulary)
        texts = [*ORDINARY, *(text for group in self.probes.values() for text in group)]
        self.expected = {text: original.encode(text) for text in texts}
        # A byte-level tokenizer's space in front of each text is one difference, and must not hide the others.
        first = original.backend.encode("a", add_special_tokens=False).tokens[:1]
        self.lead = " " if vocabulary.is_byte_level and "".join(first).startswith("Ġ") else ""

    def _differing(self, prediction: Prediction, texts: Iterable[str]) -> list[str]:
        return [
            text
            for text in texts
            if self.expected[text] not in (prediction.encode(lead + text) for lead in {"", self.lead})
        ]

    def _other_words(self, prediction: Prediction, texts: Iterable[str]) -> int:
        """A small vocabulary may give the same tokens from other words."""
        if not isinstance(prediction, ByteLevel) or (steps := self.original.backend.pre_tokenizer) is None:
            return 0
        words = SPLITTERS[prediction.splitter].words
        return sum(words(self.lead + text) != [w for w, _ in steps.pre_tokenize_str(text)] for text in texts)

    def _distance(self, prediction: Prediction) -> list[int]:
        """ASCII counts first: in other scripts llama.cpp only comes near some of the splitters that it names."""
        groups = ([text for text in self.expected if text.isascii() == wanted] for wanted in (True, False))
        return [
            n
            for texts in groups
            for n in (len(self._differing(prediction, texts)), self._other_words(prediction, texts))
        ]

    def closest(self) -> Prediction:
        every = candidates(self.vocabulary, self.original.config.model_type)
        if fitting := [candidate for candidate in every if not self._differing(candidate, ORDINARY)]:
            return min(fitting, key=self._distance)
        nearest = min(every, key=lambda one: len(self._differing(one, ORDINARY)))
        example = self._example(nearest, self._differing(nearest, ORDINARY)[0])
        raise refuse_tokenizer(f"llama.cpp would split ordinary text wrongly, as in {example}")

    def _contrast(self, found: list[int], expected: list[int]) -> str:
        """The tokens from just before the first that differs."""
        start = max(len(os.path.commonprefix([found, expected])) - 2, 0)

        def shown(ids: list[int]) -> str:
            if FAILURE in ids:
                return "an error"
            tokens = [repr(self.original.backend.id_to_token(index)) for index in ids[start : start + _SHOWN_TOKENS]]
            return f"[{', '.join(['...'] * (start > 0) + tokens + ['...'] * (len(ids) > start + _SHOWN_TOKENS))}]"

        return f"{shown(found)} in llama.cpp and {shown(expected)} in the source"

    def _example(self, prediction: Prediction, text: str) -> str:
        return f"{_quoted(text)}, which gives {self._contrast(prediction.encode(text), self.original.encode(text))}"

    def of_texts(self, prediction: Prediction) -> Iterator[str]:
        if self.lead:
            yield f"llama.cpp puts no space in front of a text, as in {self._example(prediction, ORDINARY[0])}."
        for kind, texts in self.probes.items():
            if differing := self._differing(prediction, texts):
                yield f"llama.cpp differs from the source on {kind}, as in {self._example(prediction, differing[0])}."

    def of_framing(self, prediction: Prediction, opening: list[int], closing: list[int]) -> Iterator[str]:
        if (opening, closing) != (self.original.opening, self.original.closing):
            text = prediction.encode("a")
            contrast = self._contrast(opening + text + closing, self.original.opening + text + self.original.closing)
            yield f"llama.cpp puts other tokens around a plain text: 'a' gives {contrast}."

    def of_chat(self, prediction: Prediction, template: str | None, opening: list[int]) -> Iterator[str]:
        if template is None or (chat := self.original.chat(template)) is None:
            return
        text, expected = chat

        def served(prediction: Prediction, opening: list[int]) -> list[int]:
            """llama-server drops the template's BOS if it adds one itself."""
            return opening + prediction.encode(text.removeprefix("".join(self.vocabulary.tokens[i] for i in opening)))

        if (found := served(prediction, opening)) == expected:
            return
        remedies = {"add_bos_token=bool:false": served(prediction, [])}
        if isinstance(prediction, SentencePiece):
            remedies["add_space_prefix=bool:false"] = served(replace(prediction, adds_space=False), opening)
            remedies[",tokenizer.ggml.".join(remedies)] = served(replace(prediction, adds_space=False), [])
        advice = (
            f" For the source's tokens in chats, though not in plain text, add --override-kv tokenizer.ggml.{remedy}"
            for remedy, ids in remedies.items()
            if ids == expected
        )
        yield f"A chat's prompt is {self._contrast(found, expected)}.{next(advice, '')}"
