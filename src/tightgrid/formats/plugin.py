"""Lets transformers open native checkpoints.

This is imported while transformers is still importing itself, so neither it nor what it imports at the top may need
more of transformers than the names below.
"""

import os
import re
from pathlib import Path
from typing import Any

import torch
from torch import nn
from transformers.quantizers.auto import register_quantization_config, register_quantizer
from transformers.quantizers.base import HfQuantizer
from transformers.utils.quantization_config import QuantizationConfigMixin

from tightgrid.errors import TightgridError
from tightgrid.formats.native import METHOD, Checkpoint, Contents
from tightgrid.model.experts import unstack
from tightgrid.model.packed import Packed, PackedLinear, Scheme, TiedHead, pack_in_place, packed_layer
from tightgrid.model.packed.adapters import warn_of_adapters


@register_quantization_config(METHOD)
class TightgridConfig(QuantizationConfigMixin):
    def __init__(self, **fields: Any) -> None:
        self.__dict__.update(fields, quant_method=METHOD)


def _own_name(model: Any, name: str) -> str | None:
    """A stored name as this model spells it: it may be the bare stack of blocks, or one part of a larger model."""
    prefix = f"{model.base_model_prefix}."
    for spelling in (name, name.removeprefix(prefix), prefix + name, name.replace(".language_model.", ".", 1)):
        path, _, attribute = spelling.rpartition(".")
        try:
            getattr(model.get_submodule(path), attribute)
        except AttributeError:
            continue
        return spelling
    return None


def _float_module(model: Any, name: str, scheme: Scheme, where: object) -> Any:
    module = model.get_submodule(name)
    if sorted(getattr(module, "weight", torch.zeros(0)).shape) != sorted((scheme.rows, scheme.columns)):
        raise TightgridError(f"{where} is damaged: the shape of {name} does not match config.json.")
    return module


def _pack_tables(model: Any, contents: Contents, where: object) -> None:
    """Replace the quantized tables. A model that is the bare stack of blocks has no head, and needs none."""
    tables = {}
    for stored, scheme in contents.tables.items():
        if name := _own_name(model, stored):
            if isinstance(old := _float_module(model, name, scheme, where), nn.Embedding):
                tables[stored] = pack_in_place(old, scheme)
            else:
                model.set_submodule(name, packed_layer(scheme, old.bias, old.weight.dtype))
    for head, table in contents.tied_heads.items():
        if (name := _own_name(model, head)) and table in tables:
            model.set_submodule(name, TiedHead(tables[table], model.get_submodule(name).bias))
            _forget_tie(model, f"{name}.weight")


def _forget_tie(model: Any, weight: str) -> None:
    """Drop the ties between packed tables, since transformers would tie two weights that are no longer there."""
    for module in model.modules():
        for attribute in ("all_tied_weights_keys", "_tied_weights_keys"):
            if isinstance(ties := getattr(module, attribute, None), dict):
                setattr(module, attribute, {name: other for name, other in ties.items() if not weight.endswith(name)})


@register_quantizer(METHOD)
class TightgridQuantizer(HfQuantizer):
    requires_calibration = True

    def _process_model_before_weight_loading(self, model: Any, checkpoint_files: Any = None, **_: Any) -> None:
        where = Path(checkpoint_files[0]).parent if checkpoint_files else "The model"
        contents = Contents.from_json(dict(vars(self.quantization_config)), where)
        self._checkpoint = Checkpoint(where) if isinstance(where, Path) else None
        self._decoy, self._renamed = contents.decoy, False

        def own(name: str) -> str:
            if (spelling := _own_name(model, name)) is None:
                raise TightgridError(f"{where} does not fit {type(model).__name__}, which has no layer {name}.")
            self._renamed |= spelling != name
            return spelling

        stacks = {own(name): transposed for name, transposed in contents.expert_stacks.items()}
        for name, transposed in stacks.items():
            unstack(model, name, transposed)
        for name, scheme in contents.schemes.items():
            name = own(name)
            old = _float_module(model, name, scheme, where)
            make = PackedLinear if name.rpartition(".")[0] in stacks else packed_layer  # PEFT cannot wrap one expert
            model.set_submodule(name, make(scheme, old.bias, old.weight.dtype))
        _pack_tables(model, contents, where)
        if self._checkpoint is not None and model.can_generate() and not self._renamed:
            self._checkpoint.check_complete(model)
        for module in model.modules():
            # Initialising a parent would unpack its layers for nothing, but it may compute any buffer below it.
            others = [inner for inner in module.modules() if not isinstance(inner, Packed)]
            holds_packed = len(others) < len(list(module.modules()))
            if holds_packed and not any(inner._non_persistent_buffers_set - {"like"} for inner in module.modules()):
                module._is_hf_initialized = True
        ignored = {*(model._keys_to_ignore_on_load_unexpected or ()), re.escape(self._decoy) + "$"}
        ignored |= {f"^{re.escape(name)}\\." for name in contents.tables if _own_name(model, name) is None}
        if contents.recipe.get("kv_cache"):  # only a server uses these
            ignored.add(r"\.[kv]_scale$")
        model._keys_to_ignore_on_load_unexpected = ignored

    def update_weight_conversions(self, weight_conversions: list[Any], model: Any = None) -> list[Any]:
        """Tensors are stored under the loaded model's own names, so there is nothing to convert."""
        return weight_conversions if self._renamed else []

    def _process_model_after_weight_loading(self, model: Any, **_: Any) -> Any:
        checkpoint, self._checkpoint = self._checkpoint, None
        for name, module in model.named_modules():
            if isinstance(module, Packed) and checkpoint is not None and name in checkpoint.schemes:
                # Loading casts the floats of modules that the model likes to keep in fp32.
                for part, (_shape, dtype) in module.scheme.layout().items():
                    if (loaded := module.get_buffer(part)).dtype != dtype:
                        module.register_buffer(part, checkpoint.tensor(f"{name}.{part}").to(loaded.device))
        layers = [module for module in model.modules() if isinstance(module, Packed)]
        for layer in layers:
            layer.guards_weight = True
        if self.quantization_config.recipe.get("rotate") == "fused":
            warn_of_adapters(layers)
        model.is_quantized = False  # the flag forbids `.float()` and `.half()`, which do packed layers no harm
        return model

    def get_state_dict_and_metadata(self, model: nn.Module) -> tuple[dict[str, Any], dict[str, str]]:
        return model.state_dict() | {self._decoy: torch.zeros(0)}, {}

    def is_serializable(self) -> bool:
        return True

    @property
    def is_trainable(self) -> bool:
        return True  # through adapters


def load(
    model: str | os.PathLike[str],
    *,
    device: str | torch.device | None = None,
    revision: str | None = None,
    trust_remote_code: bool = False,
    **options: Any,
) -> Any:
    """Open a checkpoint, by folder or hub name, as a transformers model whose weights stay packed.

    Other options, such as `dtype`, go to `from_pretrained`.
    """
    from tightgrid.machine import pick_device
    from tightgrid.model.source import Source

    loaded = Source(model, revision, trust_remote_code).load(**options)
    return loaded if device is None else loaded.to(pick_device(device))
