"""Opening a causal language model, its weights left on disk."""

import copy
import os
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import Tensor

from tightgrid.errors import TightgridError, first_line
from tightgrid.model.source.folder import locate, open_tensors, read_json, weight_files
from tightgrid.text.windows import Cutter

_TOKENIZER_FILES = ("tokenizer*", "vocab.*", "*.model", "*.tiktoken", "tekken.json")
# Masks and tables that old checkpoints carry and that the model computes anew.
_RECOMPUTED = re.compile(r"\.(attn|attention)\.(masked_)?bias$|rotary_emb\.inv_freq$|\.position_ids$")


@dataclass
class Source:
    """A model's folder and configuration. Nothing large is read until it is asked for."""

    location: str | os.PathLike[str]
    revision: str | None = None
    trust_remote_code: bool = False

    def __post_init__(self) -> None:
        self.name = os.fspath(self.location)
        folder = locate(self.name, self.revision, weights=False)
        self.raw_config = read_json(folder / "config.json")
        known = self.raw_config.get("model_type") in transformers.CONFIG_MAPPING
        if "auto_map" in self.raw_config and not known and not self.trust_remote_code:
            raise TightgridError(f"{self.name} comes with its own code, which runs only with --trust-remote-code.")
        try:
            self.config = transformers.AutoConfig.from_pretrained(folder, trust_remote_code=self.trust_remote_code)
        except Exception as error:  # a configuration's own checks may raise anything
            raise TightgridError(f"Cannot read the configuration of {self.name}: {first_line(error)}.") from error
        self._model_class = self._find_class()
        self.folder = locate(self.name, self.revision)

    def _find_class(self) -> Any:
        kind, names = type(self.config), self.config.architectures or []
        other_task = any(re.search(r"For(?!CausalLM|ConditionalGeneration)[A-Z]", name) for name in names)
        if not other_task and not getattr(self.config, "is_encoder_decoder", False):
            # The class that holds a vision-language model whole, so that the parts we skip are passed through.
            whole = transformers.MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING.get(kind, None)
            causal = transformers.MODEL_FOR_CAUSAL_LM_MAPPING.get(kind, None)
            if whole is not None and (causal is None or whole.__name__ in names):
                return transformers.AutoModelForImageTextToText
            if causal is not None or "AutoModelForCausalLM" in self.raw_config.get("auto_map", {}):
                return transformers.AutoModelForCausalLM
        raise TightgridError(
            f"{self.name} is not a causal language model: it is a {(names or [self.config.model_type])[0]}."
        )

    @cached_property
    def files(self) -> list[Path]:
        return weight_files(self.folder)

    @property
    def defining_files(self) -> list[Path]:
        """All that decide the float model's numbers."""
        return [self.folder / "config.json", *self.files]

    @property
    def notes(self) -> list[str]:
        """What was done to the files to get the float model, for the summary."""
        return []

    def raw_tensors(self) -> dict[str, Tensor]:
        """The tensors under the names and in the dtypes of the files, memory-mapped."""
        tensors: dict[str, Tensor] = {}
        for path in self.files:
            if path.suffix == ".safetensors":
                with open_tensors(path) as file:
                    tensors |= {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
                continue
            try:
                with path.open("rb") as file:
                    zipped = file.read(2) == b"PK"
                tensors |= torch.load(path, "cpu", weights_only=True, mmap=zipped)
            except Exception as error:  # so does unpickling
                raise TightgridError(f"{path} is damaged, or holds more than weights, which is not run.") from error
        return tensors

    @cached_property
    def dtype(self) -> torch.dtype:
        """That of most of the weights; a configuration's word for it is often wrong."""
        if "quantization_config" in self.raw_config and isinstance(self.config.dtype, torch.dtype):
            return self.config.dtype
        sizes: Counter[torch.dtype] = Counter({torch.float32: 0})
        for name, tensor in self.raw_tensors().items():
            if tensor.is_floating_point() and tensor.itemsize > 1 and not _RECOMPUTED.search(name):
                sizes[tensor.dtype] += tensor.numel()
        return sizes.most_common(1)[0][0]

    def load(self, **options: Any) -> Any:
        """The model, in eval mode. In the files' own dtype its weights are views of the files, read when touched."""
        options.setdefault("dtype", self.dtype)
        weight_files(self.folder)  # names a missing shard better than transformers does
        bars = transformers.logging.is_progress_bar_enabled()
        transformers.logging.disable_progress_bar()  # mapping files takes no time
        try:
            model, report = self._model_class.from_pretrained(
                self.folder, trust_remote_code=self.trust_remote_code, output_loading_info=True, **options
            )
        except TightgridError:
            raise
        except Exception as error:
            raise TightgridError(f"transformers cannot load {self.name}: {first_line(error)}.") from error
        finally:
            if bars:
                transformers.logging.enable_progress_bar()
        if missing := sorted(report["missing_keys"]):
            raise TightgridError(
                f"{self.name} is incomplete, or not a causal language model: it lacks {missing[0]}"
                + (f" and {len(missing) - 1} more tensors." if missing[1:] else ".")
            )
        self._unexpected = set(report["unexpected_keys"])
        return model.eval()

    def skeleton(self) -> Any:
        """The float model's modules, with no weights."""
        config = copy.deepcopy(self.config)
        vars(config).pop("quantization_config", None)
        with torch.device("meta"):
            return self._model_class.from_config(config, trust_remote_code=self.trust_remote_code)

    def restore_dtypes(self, model: Any) -> None:
        """Give back its own dtype to each tensor that loading cast to the model's."""
        raw, prefix = self.raw_tensors(), f"{model.base_model_prefix}."
        for name, tensor in model.state_dict(keep_vars=True).items():
            original = raw.get(name, raw.get(name.removeprefix(prefix)))
            if original is not None and original.dtype != tensor.dtype and original.shape == tensor.shape:
                tensor.data = original

    def unknown_tensors(self, model: Any) -> dict[str, Tensor]:
        """What the files hold that the loaded model has no place for, such as a draft head."""
        skipped = [re.compile(pattern) for pattern in model._keys_to_ignore_on_load_unexpected or ()]
        known = set(model.state_dict())
        return {
            name: tensor
            for name, tensor in self.raw_tensors().items()
            if (name in self._unexpected or any(pattern.search(name) for pattern in skipped))
            and not (name in known or _RECOMPUTED.search(name))
        }

    @cached_property
    def tokenizer(self) -> Any:
        """None if the folder has none."""
        if not any(any(self.folder.glob(pattern)) for pattern in _TOKENIZER_FILES):
            return None
        try:
            return transformers.AutoTokenizer.from_pretrained(self.folder, trust_remote_code=self.trust_remote_code)
        except Exception as error:
            raise TightgridError(f"Cannot load the tokenizer of {self.name}: {first_line(error)}.") from error

    @cached_property
    def cutter(self) -> Cutter:
        text = self.config.get_text_config(decoder=True)
        limits = (
            getattr(text, name, None) for name in ("max_position_embeddings", "max_seq_len", "max_target_positions")
        )
        return Cutter(self.tokenizer, text.vocab_size, next((limit for limit in limits if limit and limit > 0), None))

    def window_length(self, asked: int | None, default: int) -> int:
        context = self.cutter.context
        if asked is not None and context is not None and asked > context:
            raise TightgridError(f"--seq-len {asked} is longer than the context of {self.name}, {context} tokens.")
        return asked or min(default, context or default)
