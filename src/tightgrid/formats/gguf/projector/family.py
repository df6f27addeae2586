"""What describes the vision and audio parts of one family to the writer of an `mmproj` file."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.formats.limits import refuse

Values = dict[str, Any]
GELU = ("gelu_pytorch_tanh", "gelu_new", "gelu")
HALF_RANGE = ([0.5] * 3, [0.5] * 3)


@dataclass(frozen=True)
class ProjectorFamily:
    # (config) -> the keys under `clip.`. It raises `refusal` for what llama.cpp would run as another model.
    keys: Callable[[Any], Values]
    # The file's names for modules and tensors, with {} for a block's number. An empty name leaves a module out.
    names: dict[str, str]
    # The mean and the deviation of its releases' pixels, for a source that has lost its processor's settings.
    pixels: tuple[list[float], list[float]]
    # (config, the file's name, the model's tensor) -> the file's tensors, where llama.cpp wants other shapes or values.
    stored: Callable[[Any, str, Tensor], dict[str, Tensor]] = lambda config, name, tensor: {name: tensor}
    # The file's tensors that are a row of the embedding table, each with its token.
    tokens: tuple[tuple[str, str], ...] = ()

    def tensor_name(self, name: str) -> str | None:
        """The file's name for a tensor of the loaded model. Empty if none is needed, and None if none is known."""
        name = name.removeprefix("model.").replace(".vision_model.", ".").replace(".linear.", ".")
        block = re.search(r"\.(\d+)\.", name)
        name = name.replace(block[0], ".{}.", 1) if block else name
        for own, theirs in self.names.items():
            if name == own or name.startswith(f"{own}."):
                return theirs and (theirs + name.removeprefix(own)).format(block and block[1])
        return None


def in_blocks(own: str, theirs: str, modules: dict[str, str]) -> dict[str, str]:
    return {f"{own}.{{}}.{module}": f"{theirs}.blk.{{}}.{name}" for module, name in modules.items()}


def encoder_keys(config: Any, kind: str, *, width: int, inner: int, blocks: int, heads: int, epsilon: float) -> Values:
    """The sizes of the `kind` of encoder, which is vision or audio."""
    return {
        f"has_{kind}_encoder": True,
        f"{kind}.projection_dim": config.get_text_config().hidden_size,
        f"{kind}.embedding_length": width,
        f"{kind}.feed_forward_length": inner,
        f"{kind}.block_count": blocks,
        f"{kind}.attention.head_count": heads,
        f"{kind}.attention.layer_norm_epsilon": float(epsilon),
    }


def tower_keys(config: Any, image_size: int, epsilon: float) -> Values:
    """The sizes of a vision tower whose settings have the usual names."""
    tower = config.vision_config
    sizes = {"width": tower.hidden_size, "inner": tower.intermediate_size, "blocks": tower.num_hidden_layers}
    keys = encoder_keys(config, "vision", **sizes, heads=tower.num_attention_heads, epsilon=epsilon)
    return keys | {"vision.image_size": image_size, "vision.patch_size": tower.patch_size}


def refusal(what: str) -> TightgridError:
    return refuse("gguf", what, "Give --text-only to leave that part out, or use another --format")


def require(config: Any, **allowed: tuple[Any, ...]) -> None:
    """Refuses a part in which one of these settings has another value. A setting that it lacks passes."""
    settings = vars(config) | (getattr(config, "rope_parameters", None) or {})
    for name, values in allowed.items():
        if (value := settings.get(name, values[0])) not in values:
            raise refusal(f"a {config.model_type} part with {name} = {value!r}")
