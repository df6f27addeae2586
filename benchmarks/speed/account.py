"""Where `balanced` spends its time on the SmolLM2 protocol at 3 bits: operations and seconds, pass by pass.

python -m benchmarks.speed.account --data DIR [OPTION=VALUE]...

The seconds are the processor's, on one thread. With other options, or another --model, the account is only printed.
"""

import argparse
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import tightgrid
from benchmarks.common.records import record
from benchmarks.common.texts import windows
from benchmarks.quality.compare import MODELS
from benchmarks.quality.protocol import parse_options
from tightgrid.kernels import integers
from tightgrid.progress import show_with

PASSES = {"Writing text": "text", "Measuring sensitivity": "sensitivity", "Quantizing blocks": "sweep"}


def _attention(queries: torch.Tensor, keys: torch.Tensor) -> float:
    """Of one product of queries and keys, with none left out."""
    return 2 * queries.numel() * keys.shape[-2]


def _judged(name: str, arguments: tuple[Any, ...]) -> tuple[str, float]:
    """The kind of an operation of torch's, and its multiplications and additions."""
    if name in ("mm", "addmm", "addmm_"):
        return "fp32 products", 2 * arguments[-2].numel() * arguments[-1].shape[1]
    if "attention" in name:
        return "attention", 5 * _attention(*arguments[1:3]) if "backward" in name else 2 * _attention(*arguments[:2])
    if "cholesky" in name:
        return "factoring and solving", len(arguments[0]) ** 3 / 3
    if "triangular" in name:
        return "factoring and solving", len(arguments[0]) * arguments[1].numel()
    return "passes over memory", 0


class Account(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.open: str | None = None
        self.seconds, self.operations = defaultdict(Counter), defaultdict(Counter)
        self.by_name, self.whole = Counter(), Counter()

    @contextmanager
    def booked(self, kind: str, operations: float, name: str) -> Iterator[None]:
        if (name_of_pass := self.open) is None:
            yield
            return
        start, self.open = time.process_time(), None  # what it calls is its own
        yield
        self.open, taken = name_of_pass, time.process_time() - start
        self.seconds[name_of_pass][kind] += taken
        self.operations[name_of_pass][kind] += operations
        self.by_name[name_of_pass, name] += taken

    def __torch_dispatch__(self, operation: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        name = operation.overloadpacket.__name__
        with self.booked(*_judged(name, arguments), name):
            return operation(*arguments, **options or {})

    @contextmanager
    def task(self, description: str, total: int) -> Iterator[Callable[[], None]]:
        start, self.open = time.process_time(), PASSES.get(description)
        yield lambda: None
        if self.open is not None:
            self.whole[self.open] += time.process_time() - start
        self.open = None

    @contextmanager
    def with_integer_products(self) -> Iterator[None]:
        multiply, to_integers = integers.multiply, integers.to_integers

        def multiplied(
            left: integers.IntegerMatrix, right: integers.IntegerMatrix, total: Any = None, lower: bool = False
        ) -> Any:
            kind = "Gram matrices, in integers" if lower else "other integer products"
            with self.booked(kind, 2 * left.pairs.numel() * right.rows * (1 if lower else 2), kind):
                return multiply(left, right, total, lower)

        def rounded(matrix: torch.Tensor) -> integers.IntegerMatrix:
            with self.booked("rounding to integers", 0, "rounding to integers"):
                return to_integers(matrix)

        with patch.multiple(integers, multiply=multiplied, to_integers=rounded):
            yield

    def figures(self) -> dict[str, dict[str, list[float]]]:
        """By pass and kind, TFLOP and seconds."""
        return {
            name: {kind: [self.operations[name][kind] / 1e12, taken] for kind, taken in seconds.items()}
            | {"the search, the rounding and Python": [0, self.whole[name] - seconds.total()]}
            for name, seconds in self.seconds.items()
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("options", nargs="*", metavar="OPTION=VALUE")
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--model", default=MODELS["smollm2"])
    arguments, account = parser.parse_intermixed_args(), Account()
    text = windows(arguments.model, arguments.data, "calibration")
    options = {"calibration": text, "samples": len(text), "bits": 3, "group_size": -1}
    torch.set_num_threads(1)
    torch.manual_seed(0)
    tightgrid.quantize_matrix(
        square := torch.randn(128, 128), bits=3
    )  # so that no pass compiles a kernel, or reads one
    integers.multiply(integers.to_integers(square), integers.to_integers(square.T))
    show_with(account.task)
    with tempfile.TemporaryDirectory() as scratch, account, account.with_integer_products():
        tightgrid.quantize(arguments.model, Path(scratch) / "model", **options | parse_options(arguments.options))
    for name, kinds in account.figures().items():
        for kind, (operations, seconds) in kinds.items():
            print(f"{name:12}{kind:40}{operations:6.2f} TFLOP{seconds:7.1f} s")
    print(", ".join(f"{name} {kind} {taken:.2f}" for (name, kind), taken in account.by_name.most_common(40)))
    if not arguments.options and arguments.model == MODELS["smollm2"]:
        record("speed", "account", account.figures())


if __name__ == "__main__":
    main()
