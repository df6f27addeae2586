"""Refusing a source whose weights hold NaN or infinity."""

from collections.abc import Mapping

from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.model.pages import release_pages
from tightgrid.model.source.deferred import computed

_PIECE = 2**22  # values that are checked at once, since an embedding table is large


def check_finite(tensors: Mapping[str, Tensor]) -> None:
    for name, tensor in tensors.items():
        if tensor.is_floating_point() and tensor.itemsize > 1:
            for piece in computed(tensor).flatten().split(_PIECE):
                if not piece.isfinite().all():
                    raise TightgridError(f"The source is damaged: {name} holds NaN or infinity.")
                release_pages([tensor])
