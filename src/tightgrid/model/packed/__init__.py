"""The linear layers and tables of a quantized model. Their weights stay packed in memory."""

from tightgrid.model.packed.layer import Packed, PackedLinear, TiedHead, packed_layer
from tightgrid.model.packed.scheme import Scheme, packed_members, packed_tensors
from tightgrid.model.packed.table import pack_in_place

__all__ = [
    "Packed",
    "PackedLinear",
    "Scheme",
    "TiedHead",
    "pack_in_place",
    "packed_layer",
    "packed_members",
    "packed_tensors",
]
