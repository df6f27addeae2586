"""`--tensor-type`: the layers and tables whose type the user has fixed."""

from collections.abc import Iterable, Mapping, Sequence

from tightgrid.errors import TightgridError
from tightgrid.formats.folders.packed import PackedWriter
from tightgrid.formats.gguf.writer import GgufWriter
from tightgrid.formats.outline import Outline
from tightgrid.formats.placement import Placement
from tightgrid.formats.writer import Writer
from tightgrid.grids.names import type_of_rule
from tightgrid.job.choices import Menu
from tightgrid.model.structure import matches
from tightgrid.passes.allocation import Choice


def _placement(writer: Writer, outline: Outline) -> Placement:
    if isinstance(writer, GgufWriter):
        return writer.conversion.placement(outline)
    return writer.laid_out(outline)[0].placement if isinstance(writer, PackedWriter) else {}


def spellings_of(writer: Writer, outline: Outline) -> dict[str, list[str]]:
    """The names that each quantized layer and table goes by: its own, a tied head's, and last those in the file."""
    spellings = {name: [name] for name in outline.contents.packed}
    for head, table in outline.contents.tied_heads.items():
        spellings[table].append(head)
    for stored, place in _placement(writer, outline).items():
        for layer in spellings.keys() & place.layers:
            spellings[layer].append(stored.removesuffix(".weight"))
    return spellings


def _matched(rule: str, spellings: Mapping[str, list[str]]) -> set[str]:
    """The layers and tables that the rule's pattern matches, with `.weight` after their names or without."""
    pattern = rule.rpartition("=")[0]
    found = {
        layer
        for layer, names in spellings.items()
        if any(matches(name + ending, pattern, "--tensor-type") for name in names for ending in ("", ".weight"))
    }
    if not found:
        examples = " or ".join(dict.fromkeys(next(iter(spellings.values()))))
        raise TightgridError(f"--tensor-type {rule} matches no tensor that is quantized. Names look like {examples}.")
    return found


def rules_by_matrix(given: Sequence[str], spellings: Mapping[str, list[str]]) -> dict[str, str]:
    """A layer or table takes the first rule that matches it, as in llama-quantize."""
    rules: dict[str, str] = {}
    for rule in given:
        if not (new := _matched(rule, spellings) - rules.keys()):
            raise TightgridError(f"--tensor-type {rule} matches only tensors that an earlier one fixes. Give it first.")
        rules |= dict.fromkeys(new, rule)
    return rules


def can_share(names: Iterable[str], rules: Mapping[str, str]) -> bool:
    """Whether the rules let these layers have one type."""
    return len({type_of_rule(rules[name]) for name in names if name in rules}) < 2


def with_fixed_types(choices: list[Choice], menu: Menu, rules: Mapping[str, str]) -> list[Choice]:
    """Layers that share a type with a fixed one follow it."""

    def fixed(choice: Choice) -> Choice:
        own = {type_of_rule(rules[name]): name for name in choice.names if name in rules}
        if not own:
            return choice
        first, *others = own.values()
        if others:
            raise TightgridError(
                f"--tensor-type {rules[first]} and {rules[others[0]]} conflict: in {menu.target.format.name}, "
                f"{first} and {others[0]} must have one type."
            )
        return menu.fixed(choice, type_of_rule(rules[first]), f"--tensor-type {rules[first]}")

    return list(map(fixed, choices))
