"""The linear layer of a quantized model. Its weights stay packed in memory."""

from tightgrid.model.packed.layer import PackedLinear, packed_layer
from tightgrid.model.packed.scheme import Scheme, packed_tensors

__all__ = ["PackedLinear", "Scheme", "packed_layer", "packed_tensors"]
