"""Stored scales and offsets, and Proxy-static's choice among them, inside a kernel."""

import triton
import triton.language as tl
from torch import Tensor

from tightgrid.grids.levels import constant
from tightgrid.grids.scales import Byte, Half, Nested, ScaleFormat
from tightgrid.kernels.gpu.levels import nearest, nearest_integer

HALF, NESTED, BYTE = tl.constexpr(0), tl.constexpr(1), tl.constexpr(2)
_CANDIDATES = tl.constexpr(32)  # that are tried at once


def form_arguments(form: ScaleFormat, like: Tensor) -> tuple[int, Tensor]:
    """The kind of a format, and the numbers that describe it to `stored` or to `_byte_scales`."""
    numbers: tuple[float, ...]
    if isinstance(form, Nested):
        kind, numbers = NESTED, (form.low, form.high, form.least, form.stride)
    elif isinstance(form, Byte):
        kind, numbers = BYTE, (form.least, form.most, form.bias, 2**form.mantissa, *form.entries)
    else:
        assert isinstance(form, Half)
        kind, numbers = HALF, (form.smallest, form.largest)
    return kind.value, constant(numbers, like.dtype, like.device)


@triton.jit
def stored(values: tl.tensor, unit: tl.tensor, form: tl.tensor, FORM: tl.constexpr) -> tl.tensor:
    """The `nearest` of a format that is fp16, or nested under `unit`."""
    low, high = tl.load(form), tl.load(form + 1)
    if FORM == HALF:
        sizes = tl.minimum(tl.maximum(tl.abs(values), low), high).to(tl.float16).to(tl.float32)
        result = tl.where(values < 0, -sizes, sizes)
    else:
        steps, stride = tl.minimum(tl.maximum(tl.div_rn(values, unit), low), high), tl.load(form + 3)
        origin = tl.where(stride == 1, 0.0, low)
        multiples = nearest_integer(tl.div_rn(steps - origin, stride)) * stride + origin
        result = tl.where(multiples == 0, tl.load(form + 2), multiples) * unit
    return result


@triton.jit
def _byte_scales(minmax: tl.tensor, moves: tl.tensor, unit: tl.tensor, form: tl.tensor) -> tl.tensor:
    """The scales whose bytes lie `moves` from that of the smallest scale that reaches `minmax`."""
    least, most, entries = tl.load(form), tl.load(form + 1), form + 4
    smallest, largest = tl.load(entries + least.to(tl.int32)), tl.load(entries + most.to(tl.int32))
    bits = tl.minimum(tl.maximum(tl.div_rn(minmax, unit), smallest), largest).to(tl.int32, bitcast=True)
    fraction = (bits & 0x7FFFFF | 0x3F800000).to(tl.float32, bitcast=True)  # from 1 to 2
    place = tl.ceil((fraction + ((bits >> 23) - 128 + tl.load(form + 2))) * tl.load(form + 3))
    return tl.load(entries + tl.minimum(tl.maximum(place + moves, least), most).to(tl.int32)) * unit


@triton.jit
def best_scale(
    group: tl.tensor,
    column_stride: tl.tensor,
    inside: tl.tensor,
    lowest: tl.tensor,
    highest: tl.tensor,
    cost: tl.tensor,
    moves: tl.tensor,
    move_count: tl.tensor,
    unit: tl.tensor,
    offset_unit: tl.tensor,
    scale_form: tl.tensor,
    offset_form: tl.tensor,
    numbers: tl.tensor,
    bounds: tl.tensor,
    KIND: tl.constexpr,
    FORM: tl.constexpr,
    FULL: tl.constexpr,
    GROUP: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """`choosing.best_scales` for a few rows. `group` points to their first weights, and `bounds` to the end levels.

    The results, and the arguments that have a value for each row, are [rows, 1].
    """
    lane, low, high = tl.arange(0, _CANDIDATES)[None, :], tl.load(bounds), tl.load(bounds + 1)
    if offset_form is not None:
        count = move_count * move_count
    else:
        count = move_count * (2 if FULL else 1)
        far, near = tl.maximum(-lowest, highest), tl.minimum(-lowest, highest)
        minmax = tl.maximum(tl.div_rn(far, tl.where(low == 0, high, -low)), tl.div_rn(near, high))
        if FULL:
            minmax = tl.where(highest > -lowest, -minmax, minmax)
    least, kept_scale, kept_offset = tl.zeros_like(lowest) + float("inf"), tl.zeros_like(lowest), tl.zeros_like(lowest)
    for first in range(0, count, _CANDIDATES):
        candidate = tl.minimum(first + lane, count - 1)  # lanes beyond the last candidate repeat it
        move, offset = tl.load(moves + candidate % move_count), tl.zeros_like(lowest + lane)
        if offset_form is not None:
            bottom = lowest + tl.load(moves + candidate // move_count) * (highest - lowest)
            offset = stored(bottom, offset_unit, offset_form, FORM)
            reach = tl.maximum(highest - move * (highest - lowest) - offset, 0.0)
            scale = stored(tl.div_rn(reach, high), unit, scale_form, FORM)
        elif FORM == BYTE:
            scale = _byte_scales(minmax, move, unit, scale_form)
        else:
            scale = stored(minmax * move, unit, scale_form, FORM) * tl.where(candidate < move_count, 1.0, -1.0)
        inverse, losses = 1.0 / scale, tl.zeros_like(scale)
        for j in range(GROUP):
            centred = tl.load(group + j * column_stride, inside, 0.0) - offset
            level, _code = nearest(centred * inverse, numbers, KIND)
            error = centred - level * scale
            losses += tl.load(cost + j) * error * error
        loss, is_best = tl.min(losses, 1)[:, None], lane == tl.argmin(losses, 1)[:, None]
        improves = (loss < least) | (first == 0)
        kept_scale = tl.where(improves, tl.sum(tl.where(is_best, scale, 0.0), 1)[:, None], kept_scale)
        kept_offset = tl.where(improves, tl.sum(tl.where(is_best, offset, 0.0), 1)[:, None], kept_offset)
        least = tl.minimum(least, loss)
    if FULL:  # the negative of the lowest multiple is above the highest
        kept_scale = stored(kept_scale, unit, scale_form, FORM)
    return kept_scale, kept_offset
