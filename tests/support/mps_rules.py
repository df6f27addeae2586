"""What a Mac's GPU refuses in torch 2.11: some types, and each operation for which torch declares no kernel there."""

from functools import cache
from importlib.resources import files

import torch
import yaml

# The installed torch may be later than 2.11. These are the operations that gained a kernel for MPS up to 2.13.
_GAINED_LATER = (
    "_assert_async _cdist_backward _cholesky_solve_helper _dirichlet_grad _sample_dirichlet _standard_gamma "
    "_standard_gamma_grad grid_sampler_2d_backward grid_sampler_3d_backward index_reduce index_reduce_ lcm lcm_ "
    "linalg_qr mvlgamma native_group_norm_backward nonzero_static"
)
_BUILT_ON_ONE_THAT_LACKS = {"cholesky_solve", "linalg_pinv"}  # the device sees them whole, and not their parts
_REDUCING = {torch.ops.aten.scatter_reduce, torch.ops.aten.scatter_reduce_}


@cache
def _without_kernel():
    """The operations that have a kernel for the CPU, but neither one for MPS nor one that serves every device."""
    table = yaml.load((files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_bytes(), yaml.CSafeLoader)
    entries, lacking, general = {entry["func"].partition("(")[0]: entry for entry in table}, set(), set()
    for name, entry in entries.items():
        both = (entry, entries.get(entry.get("structured_delegate"), {}))
        backends = {key.strip() for each in both for keys in each.get("dispatch", ()) for key in keys.split(",")}
        if "MPS" in backends:
            continue
        if any(key.startswith("Composite") for key in backends):
            general.add(name)
        elif "CPU" in backends:
            lacking.add(name)
    # A kernel for every device often does no more than call the form that takes `out`.
    return lacking | {name for name in general if {f"{name}_out", f"{name}.out"} & lacking}


def check(function, tensors):
    """Raise what MPS would, for `function` with these tensors on it."""
    for dtype in {tensor.dtype for tensor in tensors}:
        if dtype in (torch.float64, torch.complex128) or (dtype.is_floating_point and dtype.itemsize == 1):
            raise TypeError(f"MPS has no {dtype}, in {function}")
    if function.overloadpacket in _REDUCING and tensors[0].dtype in (torch.int32, torch.int64):
        raise NotImplementedError("MPS cannot scatter the least or greatest of these integers on every macOS.")
    name = function.name().removeprefix("aten::")
    if name in _without_kernel() or name.partition(".")[0] in {*_GAINED_LATER.split(), *_BUILT_ON_ONE_THAT_LACKS}:
        raise NotImplementedError(f"The operator 'aten::{name}' is not currently implemented for the MPS device.")
