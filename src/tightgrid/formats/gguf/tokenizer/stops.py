"""The tokens that end generation: the source's, the keys that tell llama.cpp of them, and those it adds itself."""

from collections.abc import Iterator
from typing import Any

from tightgrid.formats.gguf.tokenizer import names
from tightgrid.formats.gguf.tokenizer.vocabulary import Kind, Vocabulary
from tightgrid.model.source import Source
from tightgrid.model.source.folder import read_json

_SLOTS = ("eos", "eot", "eom")


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


def _never_written(vocabulary: Vocabulary) -> int:
    """For a model with no end token, where llama.cpp would take token 11. No UTF-8 text has the byte 0xFF."""
    byte = vocabulary.ids.get("ÿ" if vocabulary.is_byte_level else "<0xFF>", len(vocabulary.tokens) - 1)
    return vocabulary.kinds.index(Kind.UNUSED) if Kind.UNUSED in vocabulary.kinds else byte


def stops_of_llama_cpp(vocabulary: Vocabulary, slots: dict[str, int]) -> set[int]:
    """Given the file's token ids by their key, such as "eos"."""
    ids = vocabulary.ids
    found = {ids[text] for text in names.ENDS if text in ids}
    found |= {slots[slot] for slot in (*_SLOTS, *names.INFILL_ENDS) if slot in slots}
    for slot, texts in names.INFILL_ENDS.items():
        found |= {ids[text] for text in texts if slot not in slots and text in ids}
    return found - {ids[text] for text, others in names.NOT_ENDS if {text, *others} <= ids.keys()}


class Stops:
    def __init__(self, source: Source) -> None:
        path = source.folder / "generation_config.json"
        generation = read_json(path) if path.is_file() else {}
        self._tokenizers = _listed(source.tokenizer.eos_token_id)
        self._generations = _listed(generation.get("eos_token_id"))
        parts = [source.raw_config, source.raw_config.get("text_config") or {}]
        parts = parts if generation else [vars(source.config), vars(source.config.get_text_config(decoder=True))]
        self._configs = _listed(next((ids for part in parts if (ids := part.get("eos_token_id")) is not None), None))
        self._strings = _listed(generation.get("stop_strings"))

    def ids(self, vocabulary: Vocabulary) -> list[int]:
        def valid(ids: list[Any]) -> list[int]:
            return [index for index in ids if isinstance(index, int) and 0 <= index < len(vocabulary.tokens)]

        configs = valid(self._configs)
        # One ordinary token that the generation settings overrule is a leftover, such as a class's default of 2.
        if self._generations and [vocabulary.kinds[index] for index in configs] == [Kind.NORMAL]:
            configs = []
        added = [vocabulary.ids[text] for text in self._strings if text in vocabulary.whole]
        return list(dict.fromkeys(valid(self._tokenizers + self._generations) + configs + added))

    def slots(self, vocabulary: Vocabulary) -> dict[str, int]:
        """Tokens that llama.cpp stops at by itself give way to the others."""
        eos, *others = self.ids(vocabulary) or [_never_written(vocabulary)]
        free = stops_of_llama_cpp(vocabulary, {}) - {vocabulary.ids.get(text) for text in names.RECENT_ENDS}
        others.sort(key=free.__contains__)
        slots = dict(zip(_SLOTS, [eos, *others], strict=False))
        spare = [slot for slot, texts in names.INFILL_ENDS.items() if not vocabulary.ids.keys() & texts]
        return slots | dict(zip(spare, (index for index in others[2:] if index not in free), strict=False))

    def warnings(self, vocabulary: Vocabulary, slots: dict[str, int]) -> Iterator[str]:
        def shown(ids: set[int]) -> str:
            return ", ".join(f"{vocabulary.tokens[index]!r} (token {index})" for index in sorted(ids))

        wanted, found = set(self.ids(vocabulary)), stops_of_llama_cpp(vocabulary, slots)
        if missed := wanted - found:
            yield f"llama.cpp does not stop at {shown(missed)}, as the source does: a GGUF has no key left for it."
        if extra := found - wanted:
            yield f"llama.cpp also stops at {shown(extra)}, where the source goes on."
        if strings := [text for text in self._strings if text not in vocabulary.whole]:
            yield f'A GGUF cannot hold the stop strings {strings!r}. Send them as "stop" with each request.'
