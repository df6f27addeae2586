"""`--kv-cache fp8`: the scales under which a server rounds each attention layer's keys and values."""

import torch
from torch import Tensor, nn

from tightgrid.grids.grid import peak_of
from tightgrid.grids.levels import E4M3
from tightgrid.model.attention import KV_SCALES, attention_modules, watching_attention
from tightgrid.runtime.streams import Streams

# Other text may have larger keys than calibration met. Room for them is nearly free, since FP8 keeps its precision
# over a range of 28,000 to 1.
HEADROOM = 2


def cache_scales(streams: Streams) -> dict[str, Tensor]:
    """Run the block that `streams` are in, as it is now quantized, and return its scales [1] by their names.

    Each is a power of two, so that it is the same in whatever dtype a server holds it.
    """
    if not (modules := attention_modules(streams.block)):
        return {}
    places, peaks = list(modules.values()), torch.zeros(len(modules), len(KV_SCALES), device=streams.model.device)

    def watch(module: nn.Module, keys: Tensor, values: Tensor) -> None:
        so_far = peaks[places.index(module)]
        torch.maximum(so_far, torch.stack([peak_of(keys), peak_of(values)]).float(), out=so_far)

    with watching_attention(watch):
        list(streams.observe(()))
    peaks = streams.sharing.largest(peaks).cpu()
    scales = (HEADROOM * peaks / E4M3.high).log2().ceil().exp2().where(peaks > 0, 1)  # some attend only to images
    return {
        f"{name}.{kind}": scale.reshape(1).clone()
        for name, own in zip(modules, scales, strict=True)
        for kind, scale in zip(KV_SCALES, own, strict=True)
    }
