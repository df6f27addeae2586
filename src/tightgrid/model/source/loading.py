"""Opening a causal language model, its weights left on disk."""

import os
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import Tensor, nn

from tightgrid.errors import TightgridError, first_line
from tightgrid.model.source.adapter import open_origin
from tightgrid.model.source.architecture import attention_options
from tightgrid.model.source.companions import companions, is_paper
from tightgrid.model.source.deferred import Deferred, computed, held_back, is_only_held_back, replace_tensors
from tightgrid.model.source.folder import changed_during_the_run, check_not_a_pointer
from tightgrid.model.source.holes import check_no_holes
from tightgrid.model.source.repository import Repository
from tightgrid.model.source.tokenizer import restore_saved_steps
from tightgrid.text.templates import check_template
from tightgrid.text.windows import WindowCutter
from tightgrid.threads import in_threads

_TOKENIZER_FILES = ("tokenizer*", "vocab.*", "*.model", "*.tiktoken", "tekken.json")
# Masks and tables that old checkpoints carry and that the model computes anew.
_RECOMPUTED = re.compile(r"\.(attn|attention)\.(masked_)?bias$|rotary_emb\.inv_freq$|\.position_ids$")


def _is_expert(name: str, tensor: Tensor) -> bool:
    """Whether it is an expert's weight. transformers would copy all those into memory, to stack or transpose them."""
    return ".experts." in name and tensor.ndim > 1 and tensor.is_floating_point()


@dataclass
class Source:
    """A model's small files and configuration. Nothing large is fetched or read until it is asked for."""

    location: str | os.PathLike[str]
    revision: str | None = None
    trust_remote_code: bool = False

    def __post_init__(self) -> None:
        self.name, self._is_whole = os.fspath(self.location), False
        self._origin = open_origin(Repository(self.name, self.revision), self.trust_remote_code)

    @property
    def stem(self) -> str:
        """What the outputs in a folder of several are named after."""
        return self.name

    def check_quantizable(self) -> None:
        """Refuse a source that is quantized already or has untrusted code. This needs no weights."""
        self._origin.check_quantizable()

    @cached_property
    def raw_config(self) -> dict[str, Any]:
        """config.json as a dict. It has a quantization_config only if the weights stay packed when loaded."""
        return self._origin.raw_config

    @cached_property
    def config(self) -> Any:
        return self._origin.architecture.config

    @cached_property
    def folder(self) -> Path:
        """Where the tokenizer and the other companions are. A native checkpoint's holds its weights too."""
        return self.files[0].parent if self._origin.packing == "tightgrid" else self._origin.folder

    @property
    def is_downloaded(self) -> bool:
        return self._origin.is_downloaded

    @property
    def files(self) -> list[Path]:
        """The files of weights, which are downloaded if need be."""
        return self._origin.files

    @property
    def defining_files(self) -> list[Path]:
        """The files that decide what the model computes: weights, settings, tokenizer, templates and code."""
        return [path for path in self._origin.all_files if not is_paper(path.name)]

    @property
    def draft_head_files(self) -> list[str]:
        """The names of the files beside the weights that hold a draft head, and that no index lists."""
        return self._origin.draft_head_files

    @property
    def papers(self) -> list[Path]:
        """Cards, licences and use policies."""
        return [path for path in self._origin.all_files if is_paper(path.name)]

    def check_unchanged(self) -> None:
        """Stop if a file has changed since the source was opened, since the result would mix two models."""
        if path := self._origin.changed_file():
            raise changed_during_the_run(path)

    @property
    def own_class(self) -> str | None:
        """The name of the model's class, if that comes with the model and transformers has none like it."""
        return self._origin.architecture.own_class

    @property
    def notes(self) -> list[str]:
        """What was done to the files to get the float model, for the summary."""
        return self._origin.notes

    def raw_tensors(self) -> dict[str, Tensor]:
        """The float model's tensors under the names and in the dtypes of the files: memory-mapped, or deferred."""
        return self._origin.tensors()

    @cached_property
    def dtype(self) -> torch.dtype:
        """The dtype of most of the weights. The one in config.json is often wrong."""
        if "quantization_config" in self.raw_config and isinstance(self.config.dtype, torch.dtype):
            return self.config.dtype
        sizes: Counter[torch.dtype] = Counter({torch.float32: 0})
        for name, tensor in self.raw_tensors().items():
            if tensor.is_floating_point() and tensor.itemsize > 1 and not _RECOMPUTED.search(name):
                sizes[tensor.dtype] += tensor.numel()
        return sizes.most_common(1)[0][0]

    def load(self, **options: Any) -> Any:
        """The model, in eval mode. In the files' own dtype its weights are views of the files, read when touched.

        Weights that must be decoded, merged or stacked are held in memory.
        """
        return self._load(options, deferred=False)

    def load_deferred(self) -> Any:
        """The model for a `Residency`: weights are decoded, merged or stacked each time that they are touched."""
        return self._load({}, deferred=True)

    def load_to_write(self, device: torch.device) -> Any:
        """The model for generating text. On a CPU it is in fp32: few are quick in 16 bits, and fp16 may overflow."""
        return self.load(**({"dtype": torch.float32} if device.type == "cpu" else {})).to(device)

    def _load(self, options: dict[str, Any], deferred: bool) -> Any:
        if "quantization_config" not in self.raw_config:
            self.check_quantizable()  # transformers would take codes for weights
            self._check_whole()
        options.setdefault("dtype", self.dtype)
        options = attention_options(self.config) | options
        # We name a tensor of the wrong shape ourselves. transformers' error refers to a report that is not shown.
        names_mismatch = "ignore_mismatched_sizes" not in options and not self._origin.packing
        if names_mismatch:
            options["ignore_mismatched_sizes"] = True
        tensors = self._tensors_to_hand_over(deferred)
        bars = transformers.logging.is_progress_bar_enabled()
        transformers.logging.disable_progress_bar()  # mapping files takes no time
        try:
            model, report = self._from_tensors(tensors, options) if tensors else self._from_folder(options)
        except (TightgridError, MemoryError):
            raise
        except Exception as error:
            raise TightgridError(f"transformers cannot load {self.name}: {first_line(error)}.") from error
        finally:
            if bars:
                transformers.logging.enable_progress_bar()
        if names_mismatch and report["mismatched_keys"]:
            name, stored, expected = min(report["mismatched_keys"])
            raise TightgridError(
                f"The config.json of {self.name} does not fit its weights: {name} has the shape {list(stored)} in "
                f"the files, and {list(expected)} by the configuration."
            )
        if missing := sorted(report["missing_keys"]):
            raise TightgridError(
                f"{self.name} is incomplete, or not a causal language model: it lacks {missing[0]}"
                + (f" and {len(missing) - 1} more tensors." if len(missing) > 1 else ".")
            )
        self._unexpected = set(report["unexpected_keys"])

        def settled(name: str, module: nn.Module, tensor: Tensor) -> Tensor:
            stays = deferred and not isinstance(module, nn.Embedding) and not is_only_held_back(tensor)
            return tensor if stays else computed(tensor)

        replace_tensors(model, settled)
        return model.eval()

    def _check_whole(self) -> None:
        if not self._is_whole:
            self.raw_tensors()  # which names a file whose header is damaged
            in_threads(check_no_holes, [path for path in self._origin.weight_files if path.suffix == ".safetensors"])
            self._is_whole = True

    def _tensors_to_hand_over(self, deferred: bool) -> dict[str, Tensor]:
        """The state dict to give transformers. Empty if it can read the folder itself."""
        if self.files and self._origin.packing:  # finding the files names a missing shard better than transformers does
            return {}
        tensors = self.raw_tensors()
        if deferred:
            tensors |= {name: held_back(tensor) for name, tensor in tensors.items() if _is_expert(name, tensor)}
        plain = self._origin.loads_as_published and not any(isinstance(t, Deferred) for t in tensors.values())
        return {} if plain else tensors

    def _from_folder(self, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        return self._origin.architecture.auto_class.from_pretrained(
            self.folder, trust_remote_code=self.trust_remote_code, output_loading_info=True, **options
        )

    def _from_tensors(self, tensors: dict[str, Tensor], options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        skeleton = self.skeleton()
        config, others = skeleton.config, {"dtype": options.pop("dtype")}
        for name, value in options.items():
            if name in vars(config):
                setattr(config, name, value)
            else:
                others[name] = value
        model, report = type(skeleton).from_pretrained(
            None, config=config, state_dict=tensors, output_loading_info=True, **others
        )
        model.name_or_path = model.config.name_or_path = self.name
        if (self.folder / "generation_config.json").is_file() and "generation_config" not in options:
            with suppress(OSError):  # transformers too goes on without one that is damaged
                model.generation_config = transformers.GenerationConfig.from_pretrained(self.folder)
        if self.trust_remote_code and (self.folder / "custom_generate" / "generate.py").is_file():
            model.generate = partial(model.load_custom_generate(str(self.folder), trust_remote_code=True), model=model)
        return model, report

    def skeleton(self) -> Any:
        """The float model's modules, with no weights."""
        return self._origin.architecture.skeleton()

    def restore_dtypes(self, model: Any) -> None:
        """Give back its own dtype to each tensor that loading cast to the model's."""
        raw, prefix = self.raw_tensors(), f"{model.base_model_prefix}."

        def restored(name: str, module: nn.Module, tensor: Tensor) -> Tensor:
            original = raw.get(name, raw.get(name.removeprefix(prefix), tensor))
            return computed(original) if original.dtype != tensor.dtype and original.shape == tensor.shape else tensor

        replace_tensors(model, restored)

    def unknown_tensors(self, model: Any) -> dict[str, Tensor]:
        """What the files hold that the loaded model has no place for, such as a draft head."""
        skipped = [re.compile(pattern) for pattern in model._keys_to_ignore_on_load_unexpected or ()]
        known = {name.removeprefix(p) for name in model.state_dict() for p in ("", f"{model.base_model_prefix}.")}
        return {
            name: tensor
            for name, tensor in self.raw_tensors().items()
            if (name in self._unexpected or any(pattern.search(name) for pattern in skipped))
            and not (name in known or _RECOMPUTED.search(name))
        }

    @cached_property
    def tokenizer(self) -> Any:
        """The tokenizer, or None if the folder has none."""
        if not any(any(self._origin.folder.glob(pattern)) for pattern in _TOKENIZER_FILES):
            return None
        for path in companions(self._origin.folder).values():
            check_not_a_pointer(path)
        try:
            tokenizer = transformers.AutoTokenizer.from_pretrained(
                self._origin.folder, trust_remote_code=self.trust_remote_code
            )
        except Exception as error:
            raise TightgridError(f"Cannot load the tokenizer of {self.name}: {first_line(error)}.") from error
        check_template(tokenizer, self.name)
        return restore_saved_steps(tokenizer, self._origin.folder)

    @property
    def vocabulary(self) -> int:
        """The number of rows in the embedding table."""
        return self.config.get_text_config(decoder=True).vocab_size

    @property
    def context(self) -> int | None:
        """The most tokens that the model takes, if its configuration says."""
        text = self.config.get_text_config(decoder=True)
        limits = (
            getattr(text, name, None) for name in ("max_position_embeddings", "max_seq_len", "max_target_positions")
        )
        return next((limit for limit in limits if limit and limit > 0), None)

    @cached_property
    def cutter(self) -> WindowCutter:
        return WindowCutter(self.tokenizer, self.vocabulary, self.context)

    def window_length(self, asked: int | None, default: int) -> int:
        context = self.context
        if asked is not None and context is not None and asked > context:
            raise TightgridError(f"--seq-len {asked} is longer than the context of {self.name}, {context} tokens.")
        return asked or min(default, context or default)
