"""The paper's Algorithm 2 and Table 5, slowly and in float64, one row and one column at a time.

This shares no code with tightgrid, and uses the inverse Hessian's Cholesky factor, which tightgrid avoids.
"""

from functools import cache

import numpy as np
from scipy.special import ndtr


@cache
def best_gaussian_scale(top):
    """Lloyd's iteration: the least-squares scale for the codes that the last scale gave."""
    codes, scale = np.arange(1, top + 1), 2 / top
    for _ in range(1500):
        edges = np.append((codes - 0.5) * scale, np.inf)
        density = np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi)
        scale = (codes @ np.diff(density)) / (codes**2 @ np.diff(ndtr(-edges)))
    return scale


def project(values, scale, top):
    return scale * np.clip(np.round(values / scale), -top, top)


def choose_scale(rule, values, bits, hessian, drift, factor_diagonal, alive):
    top, stored = 2 ** (bits - 1) - 1, lambda scale: float(np.float16(scale))
    widest = np.abs(values).max() / top
    if widest == 0:
        return 1.0
    if rule == "minmax":
        return stored(widest)
    if rule == "analytic":
        return stored(best_gaussian_scale(top) * np.sqrt(np.mean(values[alive] ** 2)))
    steps = np.linspace(-1, 1, 128)
    steps[np.abs(steps).argmin()] = 0
    multiples = 1 - np.arange(80) / 100 if rule == "shrink" else np.exp(sorted(steps, key=abs))
    loss = {
        "shrink": lambda e: np.sum(np.abs(e) ** 2.4),
        "wmse": lambda e: e @ e,
        "proxy-static": lambda e: np.sum(e**2 / factor_diagonal**2),
        "rtnh": lambda e: e @ hessian @ e,
        "rtnh-cross": lambda e: e @ hessian @ e - 2 * values @ drift @ e,
    }[rule]
    return min((stored(widest * m) for m in multiples), key=lambda scale: loss(project(values, scale, top) - values))


def prepare(weight, hessian, drift=None):
    weight, hessian = weight.numpy().copy(), hessian.numpy().copy()
    drift = np.zeros_like(hessian) if drift is None else drift.numpy()
    dead = np.diag(hessian) == 0
    hessian[dead, dead], weight[:, dead] = 1, 0
    order = np.argsort(-np.diag(hessian), kind="stable")
    hessian, drift = hessian[np.ix_(order, order)], drift[np.ix_(order, order)]
    damped = hessian + 0.01 * np.diag(hessian).mean() * np.eye(len(order))
    return weight[:, order], hessian, drift, damped, np.linalg.cholesky(np.linalg.inv(damped)).T, order, ~dead[order]


def quantize(weight, hessian, bits, rule, group_size=-1, static=False, engine="gptq", drift=None, block=128):
    """The dequantized weights."""
    weight, hessian, drift, damped, factor, order, alive = prepare(weight, hessian, drift)
    width, top = len(order), 2 ** (bits - 1) - 1
    size = width if group_size < 0 else group_size
    groups, block = (order if static else np.arange(width)) // size, min(block, size)
    regression = np.triu(drift @ factor.T, 1) @ factor
    residual = np.triu((hessian + drift) @ factor.T, 1) @ factor
    result = np.zeros_like(weight)
    for row, original in enumerate(weight):
        current, scales = original.copy(), {}
        if engine == "qronos":
            current += original @ drift @ np.linalg.inv(damped)
        for j in range(width):
            if groups[j] not in scales:
                members = groups == groups[j]
                seen, among = (original if static else current)[members], np.ix_(members, members)
                known = hessian[among], drift[among], np.diag(factor)[members], alive[members]
                scales[groups[j]] = choose_scale(rule, seen, bits, *known)
            scale, value = scales[groups[j]], current[j]
            if engine == "qronos" and j == 0:
                first = result[row, 0] = project(original[0] + original @ drift[:, 0] / hessian[0, 0], scale, top)
                aim = original @ (damped + drift)[:, 1:] - first * hessian[0, 1:]
                current[1:] = aim @ np.linalg.inv(damped[1:, 1:])
                continue
            rounded = result[row, j] = project(value, scale, top)
            if engine != "rtn":
                current[j + 1 :] -= (value - rounded) / factor[j, j] * factor[j, j + 1 :]
            if engine in ("gptaq", "rescomp"):
                beyond = np.clip(value, -top * scale, top * scale) if engine == "rescomp" and bits > 2 else rounded
                passed = np.where(np.arange(width) // block == j // block, value, beyond)
                current += 0.25 * passed * regression[j]
                current += 0.25 * (original[j] - passed) * residual[j] * (engine == "rescomp")
    return result[:, np.argsort(order)]
