"""How a sentence-transformers folder makes one vector of a text."""

import json

from gguf import PoolingType

from tightgrid.errors import TightgridError, first_line
from tightgrid.formats.gguf.families.family import refusal
from tightgrid.model.source import Source
from tightgrid.model.source.folder import read_json

_MODES = {
    **dict.fromkeys(("mean", "mean_tokens"), PoolingType.MEAN),
    **dict.fromkeys(("cls", "cls_token"), PoolingType.CLS),
    "lasttoken": PoolingType.LAST,
}
_KNOWN_MODULES = ("Transformer", "Pooling", "Normalize")  # llama-server normalizes a pooled vector by itself.


def _modules(source: Source) -> dict[str, str]:
    """The folder of each module in modules.json, by the module's class."""
    if not (path := source.folder / "modules.json").is_file():
        return {}
    try:
        return {each["type"].rpartition(".")[2]: str(each.get("path", "")) for each in json.loads(path.read_bytes())}
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise TightgridError(f"The modules.json of {source.name} is damaged ({first_line(error)}).") from error


def pooling_of(source: Source) -> PoolingType | None:
    """An embedding model's pooling, or None for a model that writes text. Pooling that llama.cpp lacks is refused."""
    if "Pooling" not in (modules := _modules(source)):
        return None
    if others := [name for name in modules if name not in _KNOWN_MODULES]:
        raise refusal(f"the {others[0]} module in this model's modules.json")
    if not (path := source.folder / modules["Pooling"] / "config.json").is_file() or not modules["Pooling"]:
        raise TightgridError(f"{source.name} lacks {modules['Pooling']}/config.json, which its modules.json names.")
    settings = read_json(path)
    switched_on = [key.removeprefix("pooling_mode_") for key in settings if "pooling_mode_" in key and settings[key]]
    named = settings.get("pooling_mode") or switched_on or "mean"
    if (mode := named if isinstance(named, str) else " and ".join(map(str, named))) not in _MODES:
        raise refusal(f"a model that pools its vectors by {mode}")
    if _MODES[mode] != PoolingType.LAST and not settings.get("include_prompt", True):
        raise refusal("a model that leaves the prompt out of its pooling")
    return _MODES[mode]
