"""Quantize the weights of Hugging Face language models to 2-8 bits.

The names in `__all__` are the public interface; everything else may change. Importing this does not import torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

from tightgrid import _registration
from tightgrid.errors import TightgridError

if TYPE_CHECKING:
    from tightgrid import theory
    from tightgrid.evaluation.score import evaluate
    from tightgrid.formats.plugin import load
    from tightgrid.job.export import export
    from tightgrid.job.quantize import quantize
    from tightgrid.solver.matrix import quantize_matrix

__version__ = "0.1.0"
__all__ = ["TightgridError", "evaluate", "export", "load", "quantize", "quantize_matrix", "theory"]

_HOMES = {
    "evaluate": "evaluation.score",
    "export": "job.export",
    "load": "formats.plugin",
    "quantize": "job.quantize",
    "quantize_matrix": "solver.matrix",
}


def __getattr__(name: str) -> Any:
    if name == "theory":
        return importlib.import_module("tightgrid.theory")
    if name not in _HOMES:
        raise AttributeError(f"module 'tightgrid' has no attribute {name!r}")
    return getattr(importlib.import_module(f"tightgrid.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


_registration.register_with_transformers()
