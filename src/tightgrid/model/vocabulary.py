"""The matrices that have a row for each token: the embedding table and the head."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

from torch import nn

from tightgrid.model.structure import matches


@dataclass(frozen=True)
class Table:
    name: str
    rows: int
    columns: int
    is_input: bool
    head: str | None  # the head that multiplies by it: itself, one that is tied to it, or none

    @property
    def tied_head(self) -> str | None:
        return self.head if self.is_input else None


def find_tables(model: Any, tied: Collection[str], ignore: Sequence[str]) -> list[Table]:
    """Those that can be quantized. `tied` names the weights that are another's.

    One that some third module shares stays float, and so do both of a tied pair if either is ignored.
    """
    names = {module: name for name, module in model.named_modules()}
    embedding, head = model.get_input_embeddings(), model.get_output_embeddings()
    lookup = names[embedding] if isinstance(embedding, nn.Embedding) else None
    product = names[head] if type(head) is nn.Linear else None
    links = {name.removesuffix(".weight"): model.all_tied_weights_keys[name].removesuffix(".weight") for name in tied}
    uses = Counter([*links, *links.values()])
    found = []
    if lookup:
        rows, columns = embedding.weight.shape
        is_tied = links.get(product or "") == lookup
        found += [Table(lookup, rows, columns, True, product if is_tied else None)] * (uses[lookup] == is_tied)
    if product and not uses[product]:
        found.append(Table(product, head.out_features, head.in_features, False, product))
    for module, name in names.items():  # Gemma 4 has a second table, which feeds each block and may be half the model
        if lookup and name.endswith(".embed_tokens_per_layer") and len(module.weight) == len(embedding.weight):
            found.append(Table(name, len(module.weight), module.weight.shape[1], True, None))
    return [t for t in found if not any(matches(name, p) for name in (t.name, t.head or t.name) for p in ignore)]


def untied(tables: list[Table]) -> list[Table]:
    """As they are once each has its own weights."""
    heads = [Table(t.tied_head, t.rows, t.columns, False, t.tied_head) for t in tables if t.tied_head]
    return [Table(t.name, t.rows, t.columns, t.is_input, None if t.is_input else t.head) for t in tables] + heads
