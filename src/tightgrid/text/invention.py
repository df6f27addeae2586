"""Made-up words, names and numbers, which give a model something new to write about or to recall."""

import random
import re

from tightgrid.text.windows import WindowCutter

_SYLLABLES = [
    start + vowel + end
    for start in (*"bdfghklmnprstvz", "br", "ch", "dr", "st", "th", "")
    for vowel in (*"aeiou", "ai", "ou")
    for end in ("", "", "", *"lnrsk")
]
_TRIES = 200  # tokens that are drawn in search of a whole word


class Inventor:
    """Fills the blanks of a form: {word} and {Name} from the model's vocabulary, {Stranger}, {year}, {number}, {id}."""

    def __init__(self, cutter: WindowCutter, seed: int) -> None:
        self.cutter, self.random = cutter, random.Random(seed)

    def fill(self, form: str) -> str:
        return re.sub(r"\{(word|Name|Stranger|year|number|id)\}", lambda blank: self._value(blank[1]), form)

    def _value(self, blank: str) -> str:
        match blank:
            case "word":
                return self._known("[a-z]{5,}") or self._made_up()
            case "Name":
                return self._known("[A-Z][a-z]{3,}") or self._made_up().title()
            case "Stranger":
                return self._made_up().title()
            case "year":
                return str(self.random.randint(1600, 2020))
            case "number":
                return str(self.random.randrange(10 ** self.random.randint(2, 6)))
        return f"{self.random.getrandbits(24):06x}"

    def _made_up(self) -> str:
        return "".join(self.random.choices(_SYLLABLES, k=self.random.randint(2, 3)))

    def _known(self, pattern: str) -> str | None:
        """A token that starts a word. All are equally likely, so rare words come up as often as common ones."""
        tokenizer = self.cutter.tokenizer
        size, before = min(self.cutter.vocabulary, len(tokenizer)), self.cutter.encode("a")
        for _ in range(_TRIES):
            if found := re.fullmatch(
                f"a ({pattern})", tokenizer.decode([*before, self.random.randrange(size)]).strip()
            ):
                return found[1]
        return None

    def records(self, form: str, tokens: int) -> list[list[int]]:
        """The tokens of as many lines of this form as fit in `tokens`."""
        lines = list[list[int]]()
        while (line := self.cutter.encode(self.fill(form) + "\n")) and (tokens := tokens - len(line)) >= 0:
            lines.append(line)
        return lines
