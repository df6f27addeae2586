"""An orthogonal matrix of any width whose entries are all small, applied without forming it.

Checkpoints store only a rotation's signs, so the matrix chosen for each width is part of the checkpoint format.
"""

import itertools
import math
from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

_LARGEST_CORE = 1024  # above this a dense factor costs more than an FFT
_LARGEST_SYLVESTER = 256


def _prime_power(q: int) -> tuple[int, int] | None:
    prime = next(p for p in range(2, q + 1) if q % p == 0)
    power = round(math.log(q, prime))
    return (prime, power) if prime**power == q else None


def _quadratic_characters(prime: int, power: int) -> NDArray[np.int64]:
    """χ(a - b) for all a, b of GF(prime^power). An element is the digits of a polynomial."""
    q, places = prime**power, prime ** np.arange(power)
    for modulus in itertools.product(range(prime), repeat=power):
        # Look for a modulus under which x generates every non-zero element: its even powers are then the squares.
        element, powers = np.eye(power, dtype=np.int64)[0], []
        for _ in range(q - 1):
            powers.append(int(element @ places))
            element = (np.append(0, element[:-1]) + element[-1] * np.array(modulus[::-1])) % prime
        if 0 not in powers and len(set(powers)) == q - 1:
            break
    character = np.zeros(q, dtype=np.int64)
    character[powers[0::2]], character[powers[1::2]] = 1, -1
    digits = np.arange(q)[:, None] // places % prime
    return character[(digits[:, None] - digits[None]) % prime @ places]


@cache
def paley(order: int) -> NDArray[np.int64] | None:
    """A ±1 matrix C with CCᵀ = order·I, by Paley's first or second construction, if either has this order."""
    for q, remainder in ((order - 1, 3), (order // 2 - 1, 1)):
        if q > 1 and q % 4 == remainder and (field := _prime_power(q)):
            core = np.ones((q + 1, q + 1), dtype=np.int64)
            core[0, 0], core[1:, 0], core[1:, 1:] = 0, 2 - remainder, _quadratic_characters(*field)
            identity = np.eye(q + 1, dtype=np.int64)
            if remainder == 3:
                return identity + core
            return np.kron(core, [[1, 1], [1, -1]]) + np.kron(identity, [[1, -1], [-1, -1]])
    return None


@cache
def _factors(width: int, dtype: torch.dtype, device: torch.device) -> tuple[tuple[int, Tensor | None], ...]:
    """Sizes and orthogonal matrices whose Kronecker product is the transform. None is a Hartley transform by FFT."""
    odd = width // (width & -width)
    factors: list[tuple[int, NDArray | None]] = []
    if odd > 1:
        orders = (odd << shift for shift in range(2, 11) if width % (odd << shift) == 0)
        cores = (paley(order) for order in orders if order <= _LARGEST_CORE)
        core = next((core for core in cores if core is not None), None)
        factors.append((odd if core is None else len(core), core))
        width //= factors[0][0]
    while width > 1:
        # The large factor goes last, where it is one plain product. Any split gives the same matrix.
        size = width if width <= _LARGEST_SYLVESTER else min(width // _LARGEST_SYLVESTER, _LARGEST_SYLVESTER)
        index = np.arange(size)
        parity = sum((index[:, None] & index) >> bit & 1 for bit in range(size.bit_length()))
        factors.append((size, 1 - 2 * (np.asarray(parity) % 2)))
        width //= size
    with torch.inference_mode(False):  # cached, and may later meet autograd
        return tuple(
            (size, None if matrix is None else torch.tensor(matrix / math.sqrt(size), dtype=dtype, device=device))
            for size, matrix in factors
        )


def hadamard(x: Tensor, inverse: bool = False) -> Tensor:
    """x·M along the last dimension, or x·Mᵀ. M is a normalized Hadamard matrix, if Paley's constructions give one."""
    shape, inner = x.shape, x.shape[-1]
    if not x.numel():
        return x
    for size, matrix in _factors(shape[-1], x.dtype, x.device):
        inner //= size
        if matrix is None:
            spectrum = torch.fft.fft(x.reshape(-1, size, inner).to(torch.promote_types(x.dtype, torch.float32)), dim=1)
            x = ((spectrum.real - spectrum.imag) / math.sqrt(size)).to(x.dtype)
        elif inner == 1:
            x = x.reshape(-1, size) @ (matrix.T if inverse else matrix)
        else:
            x = torch.matmul(matrix if inverse else matrix.T, x.reshape(-1, size, inner))
    return x.reshape(shape)
