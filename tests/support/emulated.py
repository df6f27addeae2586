"""A device that computes on the CPU and keeps CUDA's rules. Importing this registers it for the whole process.

Its tensors mix with no CPU tensor but scalars, copies and indices, take no CPU generator, and have no `.numpy()`. It
counts its memory, and runs out at `memory.free_for_us`. `counts` has its launches, the times that the host waits
for it, and the bytes sent to it. As a program, this is `tightgrid` with that device:

    python tests/support/emulated.py quantize MODEL -o OUT --device emulated

Within `as_mps()` it also keeps the rules of a Mac's GPU in torch 2.11.
"""

import weakref
from collections import Counter
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace
from unittest.mock import patch

import mps_rules
import torch
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend

aten = torch.ops.aten
memory = SimpleNamespace(total=2**34, free_for_us=2**34, used=0, peak=0, storages=set())
counts = Counter()
_further_rules = []  # each sees an operation on the device and its tensors there, and may refuse it
_COUNTED = 2**14  # bytes: counting smaller tensors would only slow it down
_COPIES = {aten.copy_, aten._to_copy, aten._copy_from}
_INDEXED = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_FREE = {aten.empty, aten.empty_strided, aten.empty_like, aten.new_empty, aten._unsafe_view}
_AWAITED = {aten._local_scalar_dense, aten.equal, aten.nonzero, aten.masked_select}
_FACTORIES = (
    "empty.memory_format empty_strided arange arange.start arange.start_step linspace eye eye.m randperm "
    "tril_indices triu_indices"
)


class _Backend(_DummyBackendModule):
    def mem_get_info(self, device=None):
        return memory.free_for_us - memory.used, memory.total

    def memory_reserved(self, device=None):
        return memory.used

    def max_memory_allocated(self, device=None):
        return memory.peak

    def reset_peak_memory_stats(self, device=None):
        memory.peak = memory.used

    def get_device_name(self, device=None):
        return "the emulated device"

    def synchronize(self, device=None):
        counts["waits"] += 1

    def utilization(self, device=None):
        """The device counts as busy if anything was launched since the last call."""
        before, self.launches = getattr(self, "launches", 0), counts["launches"]
        return 0 if self.launches == before else 100

    def set_device(self, device):
        if torch.device(device).index is None:
            raise ValueError(f"Expected a torch.device with a specified index, but got: {device}")

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def device(self, index):
        return nullcontext()


class _MpsBackend(_DummyBackendModule):
    """What `torch.mps` has of the above, and its own account of memory."""

    synchronize, get_rng_state, set_rng_state = _Backend.synchronize, _Backend.get_rng_state, _Backend.set_rng_state

    def recommended_max_memory(self):
        return memory.free_for_us

    def driver_allocated_memory(self):
        return memory.used


@contextmanager
def as_mps():
    _further_rules.append(mps_rules.check)
    try:
        with patch.object(torch, "emulated", _MpsBackend()):
            yield
    finally:
        _further_rules.pop()


_setup_privateuseone_for_python_backend("emulated", _Backend())
torch.autograd.set_multithreading_enabled(False)  # a thread for a Python back end can hang the interpreter's exit
DEVICE = torch.device("emulated", 0)


def _free(address, size):
    memory.storages.discard(address)
    memory.used -= size


def _count(storage):
    if storage.nbytes() >= _COUNTED and storage._cdata not in memory.storages:
        if memory.used + storage.nbytes() > memory.free_for_us:
            raise torch.OutOfMemoryError(f"Emulated device out of memory. Tried to allocate {storage.nbytes()} bytes.")
        memory.storages.add(storage._cdata)
        memory.used += storage.nbytes()
        memory.peak = max(memory.peak, memory.used)
        weakref.finalize(storage, _free, storage._cdata, storage.nbytes())


class Emulated(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, inner):
        _count(inner.untyped_storage())
        made = torch.Tensor._make_wrapper_subclass(
            cls, inner.shape, inner.stride(), inner.storage_offset(), dtype=inner.dtype, device=DEVICE
        )
        made.inner = inner
        return made

    @property
    def data(self):
        return self.detach()

    @data.setter
    def data(self, other):
        torch.Tensor.data.__set__(self, other)
        self.inner = other.inner

    def data_ptr(self):
        return self.inner.data_ptr()

    def tolist(self):
        counts["waits"] += 1
        return self.inner.tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError("can't convert emulated:0 device type tensor to numpy. Use Tensor.cpu() first.")
        return self.cpu().numpy(force=True)

    def __repr__(self):
        return f"Emulated({self.inner!r})"

    def __reduce_ex__(self, protocol):
        return Emulated, (self.inner,)

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments=(), options=None):
        if any(not issubclass(kind, cls) and kind is not torch.Tensor for kind in types):
            return NotImplemented
        return _run(function, *arguments, **options or {})


def _unwrapped(value, given):
    """`value` with plain tensors in place of emulated ones. Every tensor in it is also appended to `given`."""
    if isinstance(value, torch.Tensor):
        given.append(value)
        return value.inner if type(value) is Emulated else value
    if isinstance(value, torch.Generator):
        raise RuntimeError("Expected an 'emulated' device type for generator but found 'cpu'")
    return type(value)([_unwrapped(each, given) for each in value]) if type(value) in (list, tuple) else value


def _check_mixing(function, arguments, given):
    packet, on_host = function.overloadpacket, [tensor for tensor in given if type(tensor) is not Emulated]
    if packet in _INDEXED and on_host:
        if arguments[0].is_cpu:
            raise RuntimeError("indices should be either on cpu or on the same device as the indexed tensor (cpu)")
        on_host = [tensor for tensor in on_host if not any(tensor is index for index in arguments[1])]
    if packet in _COPIES:
        return
    for tensor in on_host:
        if tensor.ndim or (tensor is arguments[0] and function._schema.is_mutable):
            raise RuntimeError(f"Expected all tensors to be on the same device, but found two in {function}")


def _tally(function, given, device):
    """Count launches and waits. The host waits for a number or a shape from the device, and for a copy either way."""
    packet, places = function.overloadpacket, {tensor.device.type for tensor in given if tensor.ndim}
    crosses = packet in _COPIES | _INDEXED and len(places | ({device.type} if device else set())) > 1
    is_masked = packet is aten.index and any(tensor.dtype == torch.bool for tensor in given[1:])
    if crosses and packet in _COPIES and (source := given[packet is aten.copy_]).is_cpu:
        counts["bytes sent"] += source.nbytes
    if crosses or is_masked or packet in _AWAITED:
        counts["waits"] += 1
    if not function.is_view and packet not in _FREE:
        counts["launches"] += 1


def _wrapped(result, given):
    if isinstance(result, torch.Tensor):
        changed = next((tensor for tensor in given if getattr(tensor, "inner", tensor) is result), None)
        return Emulated(result) if changed is None else _with_inner_shape(changed)
    return type(result)([_wrapped(each, given) for each in result]) if isinstance(result, list | tuple) else result


def _run(function, *arguments, **options):
    if function is aten._copy_from.default:
        function, arguments = aten.copy_.default, (arguments[1], arguments[0])
    if function is aten.histc.default and not arguments[0].is_floating_point():  # CUDA alone has this
        return function(arguments[0].float(), *arguments[1:], **options).to(arguments[0].dtype)
    given, device = [], options.get("device")
    plain, options = _unwrapped(arguments, given), {name: _unwrapped(value, given) for name, value in options.items()}
    _check_mixing(function, arguments, given)
    _tally(function, given, device)
    if device is not None and device.type != DEVICE.type:
        for rule in _further_rules:  # the device converts what it sends
            rule(function, [torch.empty(0, dtype=options.get("dtype"))])
        return function(*plain, **options)
    result = function(*plain, **options | ({} if device is None else {"device": torch.device("cpu")}))
    for rule in _further_rules:
        results = result if isinstance(result, list | tuple) else [result]
        rule(function, [each for each in given if type(each) is Emulated] + list(filter(torch.is_tensor, results)))
    return _wrapped(result, given if function._schema.is_mutable else ())


def _with_inner_shape(tensor):
    """Give `tensor` its inner tensor's shape, which an operation may have changed in place."""
    if isinstance(tensor, Emulated) and (tensor.shape, tensor.stride()) != (tensor.inner.shape, tensor.inner.stride()):
        tensor.data = Emulated(tensor.inner)
    return tensor


_kernels = torch.library.Library("aten", "IMPL")
for _name in (*_FACTORIES.split(), "_copy_from"):
    _packet, _, _overload = _name.partition(".")
    _function = getattr(getattr(aten, _packet), _overload or "default")
    _kernels.impl(_name, lambda *a, _function=_function, **k: _run(_function, *a, **k), "PrivateUse1")

if __name__ == "__main__":
    from tightgrid.cli import main

    main()
