"""transformers' tokenizer interface, over llama.cpp's way of cutting text into tokens."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import transformers

_TEXTS_AT_ONCE = 1000
_LONGEST_KEPT = 2**16  # The tokens of a text with up to this many characters are remembered.


class FileTokenizer(transformers.PreTrainedTokenizerFast):
    """A given function cuts the text. Decoding, special tokens and chat templates are transformers' as usual."""

    def cut_with(self, cut: Callable[[str], list[int]], before: list[int], after: list[int]) -> None:
        """`before` and `after` are the special tokens that are put around a text."""
        self._cut, self._before, self._after, self._known = cut, before, after, dict[str, list[int]]()

    def prefetch(self, texts: Iterable[str]) -> None:
        """Announces texts that will be cut soon. This helps only where they are cheaper to cut together."""

    def _tokens(self, text: str) -> list[int]:
        found = self._known[text] if text in self._known else self._cut(text)
        if len(text) <= _LONGEST_KEPT:
            self._known[text] = found
        return found

    def _encode_plus(self, text: Any, *, add_special_tokens: bool = True, **options: Any) -> Any:  # type: ignore[override]
        texts = [text] if isinstance(text, str) else text
        if len(texts) > 1:
            self.prefetch(texts)
        before, after = (self._before, self._after) if add_special_tokens else ([], [])
        rows = [[*before, *self._tokens(each), *after] for each in texts]
        tensors = options.get("return_tensors")
        return self.pad(
            {"input_ids": rows[0] if isinstance(text, str) and not tensors else rows},
            padding=options.get("padding_strategy", False),
            max_length=options.get("max_length"),
            padding_side=options.get("padding_side"),
            return_tensors=tensors,
            verbose=False,
        )


class ProgramTokenizer(FileTokenizer):
    """`llama-tokenize` cuts the text. It reads the vocabulary at every start, so it is given many texts at once."""

    @cached_property
    def _separator(self) -> tuple[str, int] | None:
        """A token after which llama.cpp cuts text just as it does at the start of a text."""
        probe = self._tokens(" a ")
        for text, index in ((self.bos_token, self.bos_token_id), (self.eos_token, self.eos_token_id)):
            if text and self._tokens(f" a {text} a ") == [*probe, index, *probe]:
                return text, index
        return None

    def prefetch(self, texts: Iterable[str]) -> None:
        wanted = [text for text in dict.fromkeys(texts) if text not in self._known]
        if not wanted or not self._separator:
            return
        separator, separator_id = self._separator
        wanted = [text for text in wanted if separator not in text]
        for start in range(0, len(wanted), _TEXTS_AT_ONCE):
            batch = wanted[start : start + _TEXTS_AT_ONCE]
            ids = self._cut(separator.join(batch))
            cuts = [-1, *(at for at, token in enumerate(ids) if token == separator_id), len(ids)]
            if len(cuts) == len(batch) + 1:
                self._known |= {text: ids[cuts[n] + 1 : cuts[n + 1]] for n, text in enumerate(batch)}
