"""The tokens that end generation. A file names them in *slots*: keys such as eos_token_id, which hold one each."""

from gguf import TokenType

from tightgrid.formats.gguf.author.sampling import generation_settings, listed
from tightgrid.formats.gguf.families.family import refusal
from tightgrid.formats.gguf.tokenizer import names
from tightgrid.formats.gguf.tokenizer.vocabulary import Vocabulary
from tightgrid.model.source import Source

_SLOTS = ("eos", "eot", "eom")


def _never_written(vocabulary: Vocabulary) -> int:
    """An EOS for a model that has none, where llama.cpp would take token 11: a padding row, or else the byte 0xFF."""
    byte = vocabulary.ids.get("ÿ" if vocabulary.is_byte_level else "<0xFF>", len(vocabulary.tokens) - 1)
    return vocabulary.kinds.index(TokenType.UNUSED) if TokenType.UNUSED in vocabulary.kinds else byte


def stops_of_llama_cpp(vocabulary: Vocabulary, slots: dict[str, int]) -> set[int]:
    """The tokens at which llama.cpp stops: those in the file's `slots`, and those that it knows by their text."""
    ids = vocabulary.ids
    found = {ids[text] for text in names.ENDS if text in ids}
    found |= {slots[slot] for slot in (*_SLOTS, *names.INFILL_ENDS) if slot in slots}
    for slot, texts in names.INFILL_ENDS.items():
        if slot not in slots:
            found |= {ids[text] for text in texts if text in ids}
    return found - {ids[text] for text, others in names.NOT_ENDS if {text, *others} <= ids.keys()}


def _end_tokens(source: Source, vocabulary: Vocabulary) -> list[int]:
    def valid(ids: object) -> list[int]:
        return [index for index in listed(ids) if isinstance(index, int) and 0 <= index < len(vocabulary.tokens)]

    if (source.folder / "generation_config.json").is_file() and (generation := generation_settings(source)):
        of_generation, parts = valid(generation.get("eos_token_id")), [source.raw_config]
        parts.append(source.raw_config.get("text_config") or {})
    else:
        of_generation, parts = [], [vars(source.config), vars(source.config.get_text_config(decoder=True))]
    of_config = valid(next((ids for part in parts if (ids := part.get("eos_token_id")) is not None), None))
    # One ordinary token that the generation settings overrule is a leftover, such as a class's default of 2.
    if of_generation and [vocabulary.kinds[index] for index in of_config] == [TokenType.NORMAL]:
        of_config = []
    return valid(source.tokenizer.eos_token_id) + of_generation + of_config


class Stops:
    def __init__(self, source: Source, vocabulary: Vocabulary) -> None:
        generation, self._vocabulary = generation_settings(source), vocabulary
        strings = [text for text in listed(generation.get("stop_strings")) if text and isinstance(text, str)]
        added = [vocabulary.ids[text] for text in strings if text in vocabulary.added]
        self.ids = list(dict.fromkeys(_end_tokens(source, vocabulary) + added))
        self.written = [index for index in self.ids if index not in listed(generation.get("suppress_tokens"))]
        self._strings = [text for text in strings if text not in vocabulary.added]

    def _shown(self, ids: set[int]) -> str:
        return ", ".join(f"{self._vocabulary.tokens[index]!r} (token {index})" for index in sorted(ids))

    def slots(self) -> dict[str, int]:
        """The token for each slot. Tokens that llama.cpp knows by their text come last, since they need no slot."""
        vocabulary = self._vocabulary
        eos, *others = self.ids or [_never_written(vocabulary)]
        known = stops_of_llama_cpp(vocabulary, {}) - {vocabulary.ids.get(text) for text in names.RECENT_ENDS}
        # An infill slot is spare if the vocabulary has no token for it. fim_pad always is: llama.cpp never uses it.
        spare = [s for s, texts in names.INFILL_ENDS.items() if s == "fim_pad" or not vocabulary.ids.keys() & texts]
        unknown = [index for index in others if index not in known]
        if eos in known and len(unknown) > len(_SLOTS[1:]) + len(spare):
            eos, *unknown = unknown
        slots = dict(zip(_SLOTS, [eos, *unknown, *(index for index in others if index in known)], strict=False))
        slots |= dict(zip(spare, unknown[len(_SLOTS[1:]) :], strict=False))
        if missed := set(self.ids) - stops_of_llama_cpp(vocabulary, slots):
            raise refusal(f"all {len(self.ids)} end tokens: llama.cpp would run on past {self._shown(missed)}")
        return slots

    def arguments(self) -> list[str]:
        """llama-server's flags for the stop strings, in which it reads backslashes as C does."""
        escaped = (text.replace("\\", "\\\\").replace("\n", "\\n").replace("\r", "\\r") for text in self._strings)
        return [word for text in escaped for word in ("-r", text)]

    def notes(self, slots: dict[str, int]) -> list[str]:
        notes = []
        if extra := stops_of_llama_cpp(self._vocabulary, slots) - {*self.ids, slots["eos"]}:
            notes.append(f"llama.cpp also stops at {self._shown(extra)}, whatever a file says. The source goes on.")
        if self._strings:
            notes.append(f"A GGUF cannot hold the stop strings {self._strings!r}, so llama-server needs -r for each.")
        return notes
