"""The transformers classes for a config.json."""

import copy
import re
from pathlib import Path
from typing import Any

import torch
import transformers

from tightgrid.errors import TightgridError, first_line
from tightgrid.model.source.own_code import own_model_class, own_tokenizer_class

_MOST_BLOCKS = 1000
_DEPTHS = ("num_hidden_layers", "n_layer", "n_layers", "num_layers", "decoder_layers", "depth")


def _check_depth(name: str, config: dict[str, Any]) -> None:
    """Refuse an absurd number of blocks before transformers starts to build them."""
    for key, value in config.items():
        if isinstance(value, dict):
            _check_depth(name, value)
        elif key in _DEPTHS and isinstance(value, int) and value > _MOST_BLOCKS:
            raise TightgridError(
                f"The config.json of {name} has {key} = {value:,}, past the limit of {_MOST_BLOCKS:,}."
            )


def attention_options(config: Any) -> dict[str, str]:
    """Options for building a model. By default, transformers 5.17 drops Gemma 2's cap on attention in silence."""
    is_capped = getattr(config.get_text_config(decoder=True), "attn_logit_softcapping", None)
    return {"attn_implementation": "eager"} if is_capped else {}


def drop_quantization(config: Any) -> None:
    for part in (config, config.get_text_config(decoder=True)):
        vars(part).pop("quantization_config", None)


class Architecture:
    def __init__(self, name: str, folder: Path, raw_config: dict[str, Any], trust_remote_code: bool) -> None:
        self.name, self.folder, self.raw_config, self.trust_remote_code = name, folder, raw_config, trust_remote_code
        _check_depth(name, raw_config)
        known = raw_config.get("model_type") in transformers.CONFIG_MAPPING
        if "auto_map" in raw_config and not known and not trust_remote_code:
            raise self._untrusted()
        try:
            self.config = transformers.AutoConfig.from_pretrained(folder, trust_remote_code=trust_remote_code)
        except Exception as error:  # a configuration's own checks may raise anything
            raise TightgridError(f"Cannot read the configuration of {name}: {first_line(error)}.") from error
        if "quantization_config" not in raw_config:
            drop_quantization(self.config)
        self.auto_class = self._find_class(name, raw_config)

    def _untrusted(self, kind: str | None = None) -> TightgridError:
        code = f"its own code ({kind})" if kind else "its own code"
        return TightgridError(f"{self.name} comes with {code}, which runs only with --trust-remote-code.")

    @property
    def own_class(self) -> str | None:
        """The name of the class that comes with the model, if it differs from transformers' class for the family."""
        return own_model_class(self.name, self.folder, self.raw_config, self.auto_class.__name__)

    def check_trusted(self) -> None:
        """Refuse untrusted code of the model's own: transformers would load its family's class, a different model."""
        if (kind := self.own_class or own_tokenizer_class(self.folder)) and not self.trust_remote_code:
            raise self._untrusted(kind)

    def _find_class(self, name: str, raw_config: dict[str, Any]) -> Any:
        kind, names = type(self.config), self.config.architectures or []
        other_task = any(re.search(r"For(?!CausalLM|ConditionalGeneration)[A-Z]", each) for each in names)
        if not other_task and not getattr(self.config, "is_encoder_decoder", False):
            # The class that holds a vision-language model whole, so that the parts we skip are passed through.
            whole = transformers.MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING.get(kind, None)
            causal = transformers.MODEL_FOR_CAUSAL_LM_MAPPING.get(kind, None)
            if whole is not None and (causal is None or whole.__name__ in names):
                return transformers.AutoModelForImageTextToText
            if causal is not None or "AutoModelForCausalLM" in raw_config.get("auto_map", {}):
                return transformers.AutoModelForCausalLM
        raise TightgridError(
            f"{name} is not a causal language model: it is a {(names or [self.config.model_type])[0]}."
        )

    def skeleton(self) -> Any:
        """The float model on the meta device: its modules, with no weights."""
        config = copy.deepcopy(self.config)
        drop_quantization(config)
        with torch.device("meta"):
            return self.auto_class.from_config(config, trust_remote_code=self.trust_remote_code)
