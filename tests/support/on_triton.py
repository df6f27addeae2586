"""What tests/kernels/test_gpu.py runs in processes of its own: Triton reads TRITON_INTERPRET as it is imported."""

import importlib
import logging
import os
import sys
from collections import Counter
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from unittest.mock import patch

import torch
from torch.utils._pytree import tree_map_only

from benchmarks.speed.gpu_meter import OPERATIONS
from tightgrid.grids import ALL_TYPES, grid_named
from tightgrid.kernels import dispatch, gpu, search
from tightgrid.progress import log

CPU = torch.device("cpu")


def grid_of(name):
    """A type, or a grid such as full3."""
    return ALL_TYPES[name] if name in ALL_TYPES else grid_named(name[:-1], int(name[-1]), 16)


def variant_of(kernel, variant):
    """Each name in `variant` stands for a grid, or for its levels if the kernel needs no more."""
    grids = (grid_of(each) if isinstance(each, str) else each for each in variant)
    return [each if kernel == "round_groups" else getattr(each, "levels", each) for each in grids]


def _loops_on_any_numpy():
    """Triton 3.6's interpreter takes a loop's bound with int(array), which NumPy refuses from 2.4 on."""
    from triton.runtime import interpreter

    def patch_tensor(tensor, scope):
        usual(tensor, scope)
        scope.set_attr(tensor, "__index__", lambda self: int(self.handle.data.item()))

    usual = interpreter._patch_lang_tensor
    return patch.object(interpreter, "_patch_lang_tensor", patch_tensor)


def difference(name, *variant):
    with _loops_on_any_numpy():
        return OPERATIONS[name].gpu.difference(OPERATIONS[name].reference, CPU, *variant_of(name, variant))


def _bound(function, target, arguments, options):
    """Triton's own reading of a launch: its back end, arguments, specialization and options."""
    from triton.backends.compiler import GPUTarget
    from triton.compiler import make_backend
    from triton.runtime.jit import create_function_from_signature

    backend = make_backend(GPUTarget(*target))
    return backend, *create_function_from_signature(function.signature, function.params, backend)(*arguments, **options)


def binaries(name, *variant, targets):
    """The sizes of the kernel's machine code, compiled as a launch with its example would compile it."""
    import triton
    from triton.runtime.jit import JITFunction

    sizes = []

    def run(function, *arguments, grid, warmup, **given):
        for target in targets:
            backend, *bound = _bound(function, target, arguments, given)
            options, *described = function._pack_args(backend, given, *bound)
            source = triton.compiler.ASTSource(function, *described)
            sizes.append(len(triton.compile(source, backend.target, vars(options)).kernel))

    with patch.object(JITFunction, "run", run):
        kernel = OPERATIONS[name].gpu
        kernel.compiled(*kernel.example(*variant_of(name, variant)))
    return sizes


def specializations(rows, columns, **options):
    """The binaries that solving and running a matrix would compile for an H100, and those of the self-checks."""
    from emulated import DEVICE, Emulated
    from triton.runtime.jit import JITFunction

    used, checked = set(), set()

    def launch_into(found):
        def run(function, *arguments, grid, warmup, **given):
            arguments, given = tree_map_only(Emulated, lambda tensor: tensor.inner, (arguments, given))
            _, named, specialization, _ = _bound(function, ("cuda", 90, 32), arguments, given)
            found.add((function.__name__, *specialization))
            if "codes" in named:  # nothing runs, and packing refuses codes that the grid does not have
                named["codes"].fill_(1)
            if "carried" in named:  # this kernel also chooses the scales and offsets
                tree_map_only(torch.Tensor, lambda each: each.fill_(1), (named["scales"], named.get("offsets")))

        return patch.object(JITFunction, "run", run)

    def check(kernel, reference, device, *variant):
        with launch_into(checked):
            kernel.compiled(*kernel.example(*variant))
        return 0

    with launch_into(used), _checked_by(check), _as_a_gpu(DEVICE):
        _solve_and_run(torch.randn(rows, columns), torch.eye(columns), DEVICE, options)
    return used, checked


@contextmanager
def _as_a_gpu(device):
    dispatch.GPU_TYPES.add(device.type)
    try:
        yield
    finally:
        dispatch.GPU_TYPES.remove(device.type)


@contextmanager
def _checked_by(difference):
    """Replace the self-check by `difference`. Earlier verdicts are hidden, and the new ones are forgotten."""
    with ExitStack() as stack:
        stack.enter_context(patch.object(gpu.GpuKernel, "difference", difference))
        for operation in OPERATIONS.values():
            stack.enter_context(patch.dict(operation.gpu.trusted, clear=True))
        yield


@contextmanager
def on_the_emulated_device(runs=True):
    """Treat the emulated device as a GPU. Each kernel counts as one launch, and if `runs`, Triton interprets it."""
    from emulated import DEVICE, Emulated, counts
    from triton.runtime.interpreter import InterpretedFunction

    def plain(value):
        assert isinstance(value, Emulated) or not isinstance(value, torch.Tensor), "a kernel is given the host's memory"
        return getattr(value, "inner", value)

    def run(function, *arguments, **options):
        counts.update(["launches", function.fn.__name__])
        if runs:
            interpret(function, *map(plain, arguments), **{name: plain(value) for name, value in options.items()})
        elif "codes" in function.arg_names:  # stray bytes might be codes that the grid does not have
            plain(arguments[function.arg_names.index("codes")]).zero_()

    interpret = InterpretedFunction.run
    counts.clear()
    with patch.object(InterpretedFunction, "run", run), _loops_on_any_numpy(), _as_a_gpu(DEVICE):
        yield DEVICE, counts


def _solve_and_run(weight, hessian, device, options):
    from tightgrid.model.packed import Scheme, packed_layer, packed_tensors
    from tightgrid.solver.matrix import quantize_matrix

    matrix = quantize_matrix(weight.to(device), hessian.to(device), **options)
    layer = packed_layer(Scheme.of(matrix), None, torch.float32)
    for name, tensor in packed_tensors(matrix).items():
        setattr(layer, name, tensor)
    return layer(torch.eye(len(hessian), device=device)).T, layer(hessian[:1].to(device))


def solved(weight, hessian, **options):
    """The quantized matrix and its packed product with the Hessian's first row, and the kernels that were launched."""
    with on_the_emulated_device() as (device, counts):
        found = _solve_and_run(weight, hessian, device, options)
        assert all(all(operation.gpu.trusted.values()) for operation in OPERATIONS.values())
        return *(each.cpu() for each in found), set(counts)


def solved_together(weights, hessians, **options):
    """A batch's quantized matrices, and how often each kernel was launched for it."""
    from tightgrid.recipe import resolve
    from tightgrid.solver.matrix import Solver

    recipe = resolve(**options).with_group_size([weights.shape[-1]])
    grid = ALL_TYPES[recipe.type] if recipe.type else recipe.grid_at(recipe.bits)
    with on_the_emulated_device() as (device, counts), _checked_by(lambda *_: 0):
        solver = Solver(hessians.to(device), recipe, typed=bool(grid.name))
        return solver.solve(weights.to(device), grid).dequantize().cpu(), Counter(counts)


def launches(width, **options):
    """What `balanced` asks of the device for a square layer, apart from its kernels' self-checks."""
    from tightgrid.recipe import resolve
    from tightgrid.solver.matrix import Solver

    recipe, weight = resolve(preset="balanced", **options).with_group_size([width]), torch.randn(width, width)
    grid = ALL_TYPES[recipe.type] if recipe.type else recipe.grid_at(recipe.bits)
    with on_the_emulated_device(runs=False) as (device, counts), _checked_by(lambda *_: 0):
        fisher = [torch.eye(min(width, 1024), device=device)] * -(-width // 1024)
        solver = Solver(torch.eye(width, device=device), recipe, typed=bool(grid.name))
        solver.solve(weight.to(device), grid, fisher)
        return Counter(counts)


def _wrong(*arguments):
    return 1.01 * search.rounding_losses_reference(*arguments)


def _without_triton(*arguments):
    with patch.dict(sys.modules, {"triton": None}):
        importlib.import_module("triton")


def _building_with(**environment):
    """Triton's own build of a launcher, whose source includes a header that is not there."""

    def build(*arguments):
        from triton.runtime.build import compile_module_from_src

        with patch.dict(os.environ, environment):
            os.environ.pop("CC", None)
            compile_module_from_src("#include <absent.h>", "absent")

    return build


def _too_large(*arguments):
    from triton.runtime.errors import OutOfResources

    raise OutOfResources(2**18, 2**16, "shared memory")


FAULTS = {
    "wrong": _wrong,
    "no Triton": _without_triton,
    "no compiler": _building_with(PATH=""),
    "no headers": _building_with(),
    "too large": _too_large,
    "a bug": lambda *arguments: arguments[0].absent,
    "another import": lambda *arguments: importlib.import_module("tightgrid.absent"),
}


def with_a_faulty_kernel(fault):
    """Whether two calls give the reference's result with that fault in the kernel, and the warnings."""
    kernel, said = replace(search.ROUNDING_LOSSES.gpu, trusted={}), []
    operation = replace(search.ROUNDING_LOSSES, gpu=kernel)
    vars(kernel)["compiled"] = FAULTS[fault]
    handler = logging.Handler()
    handler.emit = lambda record: said.append(record.getMessage())
    with on_the_emulated_device() as (device, _), patch.object(log, "handlers", [handler]):
        *tensors, grid, shrink = kernel.example(grid_of("full3").levels, False)
        arguments = *(tensor.to(device) for tensor in tensors), grid, shrink
        found = [operation(*arguments) for _ in range(2)]
        return [torch.equal(each.cpu(), operation.reference(*arguments).cpu()) for each in found], said
