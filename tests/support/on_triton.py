"""What tests/kernels/test_gpu.py runs in processes of its own: Triton reads TRITON_INTERPRET as it is imported."""

import logging
from collections import Counter
from contextlib import contextmanager
from dataclasses import replace

import torch

from tightgrid.grids import ALL_TYPES, grid_named
from tightgrid.kernels import gpu, packing, search, sweep, vectors, weights
from tightgrid.progress import log

KERNELS = {
    kernel.name.partition(":")[2]: kernel
    for module in (packing, search, sweep, vectors, weights)
    for kernel in vars(module).values()
    if isinstance(kernel, gpu.Kernel)
}
CPU = torch.device("cpu")


def levels_of(name):
    """A type's, or a grid's such as full3. Anything else stays as it is."""
    if not isinstance(name, str):
        return name
    return (ALL_TYPES[name] if name in ALL_TYPES else grid_named(name[:-1], int(name[-1]))).levels


def difference(name, *variant):
    return KERNELS[name].difference(CPU, *map(levels_of, variant))


def binaries(name, *variant, targets):
    """The sizes of the kernel's machine code, compiled for the arguments that its example launches it with."""
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.runtime.jit import JITFunction, mangle_type

    from tightgrid.kernels.gpu import examples

    sizes = []

    def run(function, *arguments, grid, warmup, num_warps=4, **options):
        given = dict(zip(function.arg_names, arguments, strict=False)) | options
        fixed = {p.name: given[p.name] for p in function.params if p.is_constexpr or given[p.name] is None}
        kinds = {name: "constexpr" if name in fixed else mangle_type(given[name]) for name in function.arg_names}
        for target in targets:
            source = triton.compiler.ASTSource(function, kinds, fixed)
            sizes.append(len(triton.compile(source, GPUTarget(*target), {"num_warps": num_warps}).kernel))

    JITFunction.run = run
    KERNELS[name].compiled(*getattr(examples, KERNELS[name].example)(*map(levels_of, variant)))
    return sizes


@contextmanager
def _on_the_emulated_device(runs=True):
    """Triton's interpreter serves it, and each kernel counts as one launch. Unless it `runs`, that is all."""
    from emulated import DEVICE, Emulated, counts
    from triton.runtime.interpreter import InterpretedFunction

    def plain(value):
        assert isinstance(value, Emulated) or not isinstance(value, torch.Tensor), "a kernel is given the host's memory"
        return getattr(value, "inner", value)

    def run(function, *arguments, **options):
        counts.update(["launches", function.fn.__name__])
        if runs:
            interpret(function, *map(plain, arguments), **{name: plain(value) for name, value in options.items()})

    interpret, InterpretedFunction.run = InterpretedFunction.run, run
    gpu.DEVICES.add(DEVICE.type)
    counts.clear()
    try:
        yield DEVICE, counts
    finally:
        InterpretedFunction.run = interpret
        gpu.DEVICES.remove(DEVICE.type)


def solved(weight, hessian, **options):
    """The quantized matrix and its packed product with the Hessian's first row, and the kernels that were launched."""
    from tightgrid.model.packed import Scheme, packed_layer, packed_tensors
    from tightgrid.solver.matrix import quantize_matrix

    with _on_the_emulated_device() as (device, counts):
        matrix = quantize_matrix(weight.to(device), hessian.to(device), **options)
        layer = packed_layer(Scheme.of(matrix), None, torch.float32)
        for name, tensor in packed_tensors(matrix).items():
            setattr(layer, name, tensor)
        found = layer(torch.eye(len(hessian), device=device)).T, layer(hessian[:1].to(device))
        assert all(all(kernel.trusted.values()) for kernel in KERNELS.values())
        return *(each.cpu() for each in found), set(counts)


def launches(width):
    """What `balanced` asks of the device for a square layer, once its kernels have been checked."""
    from tightgrid.recipe import resolve
    from tightgrid.solver.matrix import Solver

    def solve(width, runs):
        recipe, weight = resolve(preset="balanced").with_group_size([width]), torch.randn(width, width)
        with _on_the_emulated_device(runs) as (device, counts):
            fisher = [torch.eye(min(width, 1024), device=device)] * -(-width // 1024)
            solver = Solver(torch.eye(width, device=device), recipe)
            solver.solve(weight.to(device), recipe.grid_at(recipe.bits), fisher)
            return Counter(counts)

    solve(8, runs=True)
    return solve(width, runs=False)


def with_a_faulty_kernel(name):
    """Whether two calls give the twin's result with that kernel in place of the right one, and the warnings."""
    from tightgrid.kernels.gpu import examples

    kernel, said = replace(search.ROUNDING_LOSSES, name=name, trusted={}), []
    handler = logging.Handler()
    handler.emit = lambda record: said.append(record.getMessage())
    log.addHandler(handler)
    if name == "search:rounding_losses":  # one that gives something else: its twin has another power
        kernel = replace(kernel, twin=lambda *arguments: search.rounding_losses_torch(*arguments[:-1], True))
    with _on_the_emulated_device() as (device, _):
        *tensors, grid, shrink = examples.losses(levels_of("full3"), False)
        arguments = *(tensor.to(device) for tensor in tensors), grid, shrink
        found = [kernel.on(arguments[0], grid.levels, shrink)(*arguments) for _ in range(2)]
        log.removeHandler(handler)
        return [torch.equal(each.cpu(), kernel.twin(*arguments).cpu()) for each in found], said
