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
    is_input: bool  # tokens are looked up in it
    head: str | None  # the head that multiplies by it: itself, one that is tied to it, or none

    @property
    def tied_head(self) -> str | None:
        return self.head if self.is_input else None


def find_tables(model: Any, tied: Collection[str], ignore: Sequence[str]) -> list[Table]:
    """The tables that can be quantized. `tied` names the weights that are tied to another.

    A table that some third module shares stays float. If one of a tied pair is ignored, both stay float.
    """
    names = {module: name for name, module in model.named_modules()}
    embedding, head = model.get_input_embeddings(), model.get_output_embeddings()
    embedding_name = names[embedding] if isinstance(embedding, nn.Embedding) else None
    head_name = names[head] if type(head) is nn.Linear else None
    links = {name.removesuffix(".weight"): model.all_tied_weights_keys[name].removesuffix(".weight") for name in tied}
    uses = Counter([*links, *links.values()])
    found = []
    if embedding_name:
        rows, columns = embedding.weight.shape
        is_tied = links.get(head_name or "") == embedding_name
        if uses[embedding_name] == (1 if is_tied else 0):
            found.append(Table(embedding_name, rows, columns, is_input=True, head=head_name if is_tied else None))
    if head_name and not uses[head_name]:
        found.append(Table(head_name, head.out_features, head.in_features, is_input=False, head=head_name))
    for module, name in names.items():  # Gemma 4 has a second table, which feeds each block and may be half the model
        if embedding_name and name.endswith(".embed_tokens_per_layer") and len(module.weight) == len(embedding.weight):
            found.append(Table(name, len(module.weight), module.weight.shape[1], is_input=True, head=None))
    return [t for t in found if not any(matches(name, p) for name in (t.name, t.head or t.name) for p in ignore)]


def untied(tables: list[Table]) -> list[Table]:
    """The tables as they will be once a tied head has weights of its own."""
    heads = [Table(t.tied_head, t.rows, t.columns, False, t.tied_head) for t in tables if t.tied_head]
    return [Table(t.name, t.rows, t.columns, t.is_input, None if t.is_input else t.head) for t in tables] + heads
