"""A device that computes on the CPU and keeps CUDA's rules. Importing this registers it for the whole process.

Its tensors mix with no CPU tensor but scalars, copies and indices, take no CPU generator, and have no `.numpy()`. It
counts its memory, and runs out at `memory.capacity`. As a program, this is `tightgrid` with that device:

    python tests/emulated.py quantize MODEL -o OUT --device emulated
"""

import weakref
from types import SimpleNamespace

import torch
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend

aten = torch.ops.aten
memory = SimpleNamespace(capacity=2**34, used=0, peak=0, storages=set())
_COPIES = {aten.copy_, aten._to_copy, aten._copy_from}
_INDEXED = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_FACTORIES = (
    "empty.memory_format empty_strided arange arange.start arange.start_step linspace eye eye.m randperm "
    "tril_indices triu_indices"
)


class _Backend(_DummyBackendModule):
    def mem_get_info(self, device=None):
        return memory.capacity - memory.used, memory.capacity

    def memory_reserved(self, device=None):
        return memory.used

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
        return torch.no_grad() if not torch.is_grad_enabled() else torch.enable_grad()  # a context that changes nothing


_setup_privateuseone_for_python_backend("emulated", _Backend())
torch.autograd.set_multithreading_enabled(False)  # a thread for a Python back end can hang the interpreter's exit
DEVICE = torch.device("emulated", 0)


def _free(address, size):
    memory.storages.discard(address)
    memory.used -= size


def _count(storage):
    if storage._cdata not in memory.storages:
        if memory.used + storage.nbytes() > memory.capacity:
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
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset(), "dtype": inner.dtype}
        made = torch.Tensor._make_wrapper_subclass(cls, inner.shape, device=DEVICE, **layout)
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


def _check(function, arguments, options):
    packet = function.overloadpacket
    if packet in _INDEXED:
        if arguments[0].is_cpu and any(isinstance(index, Emulated) for index in arguments[1]):
            raise RuntimeError("indices should be either on cpu or on the same device as the indexed tensor (cpu)")
        arguments = (arguments[0], *arguments[2:])
    for value in () if packet in _COPIES else tree_leaves((arguments, options)):
        written = function._schema.is_mutable and value is arguments[0]
        if isinstance(value, torch.Tensor) and value.is_cpu and (value.ndim or written):
            raise RuntimeError(
                f"Expected all tensors to be on the same device, but found emulated:0 and cpu: {function}"
            )
        if isinstance(value, torch.Generator):
            raise RuntimeError("Expected an 'emulated' device type for generator but found 'cpu'")


def _run(function, *arguments, **options):
    _check(function, arguments, options)
    if function is aten._copy_from.default:
        function, arguments = aten.copy_.default, (arguments[1], arguments[0])
    leaves = options.get("device") is not None and options["device"].type != DEVICE.type
    if options.get("device") is not None and not leaves:
        options["device"] = torch.device("cpu")
    given = {}

    def unwrapped(value):
        if isinstance(value, torch.Tensor):
            inner = value.inner if isinstance(value, Emulated) else value
            given[id(inner)] = value
            return inner
        return value

    arguments, options = tree_map(unwrapped, (arguments, options))
    result = function(*arguments, **options)
    if leaves:
        return result
    if not function._schema.is_mutable:
        return tree_map_only(torch.Tensor, Emulated, result)
    return tree_map_only(torch.Tensor, lambda t: _in_step(given[id(t)]) if id(t) in given else Emulated(t), result)


def _in_step(tensor):
    """After an operation that may have changed the inner tensor's shape in place."""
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
