"""Makes `import tightgrid` enough for transformers to open our checkpoints, without importing transformers."""

import importlib
import importlib.abc
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_REGISTRY = "transformers.quantizers.auto"
_PLUGIN = "tightgrid.formats.plugin"


class _AfterRegistry(importlib.abc.MetaPathFinder):
    """Imports the plug-in as soon as transformers has its table of quantizers."""

    searching = False  # set while the other finders are asked, so that this one does not recurse

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != _REGISTRY or self.searching:
            return None
        self.searching = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self.searching = False
        run = spec.loader.exec_module

        def run_and_register(module: ModuleType) -> None:
            run(module)
            importlib.import_module(_PLUGIN)

        spec.loader.exec_module = run_and_register
        return spec


def register_with_transformers() -> None:
    if _REGISTRY in sys.modules:
        importlib.import_module(_PLUGIN)
    else:
        sys.meta_path.insert(0, _AfterRegistry())
