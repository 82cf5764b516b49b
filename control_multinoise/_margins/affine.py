"""The test of a whole box by the best Lyapunov matrix that is affine in the parameters.

In lightly damped mechanics such a matrix exists, the energy, while the Taylor polynomials of the
cell test reach only a short way. The decay of x'P(d)x is a polynomial in d, and is definite on the
box if its Bernstein coefficients are. That is a small semidefinite program, solved here by a
barrier method so that no result depends on an optional solver.
"""

from itertools import product
from math import comb
from typing import Any

import numpy as np

from .._kernels.dense import Array, inverse, norm, solve_definite
from .._kernels.dynamics import midpoint, rounding
from .._kernels.lyapunov import packing
from .blocks import Block

_STEPS = 70


def cost(block: Block) -> float:
    """The most work that `proves` does, in floating-point operations."""
    n, terms = len(block.E), len(block.H)
    packed = n * (n + 1) / 2
    unknowns = (terms + 1) * packed
    return (
        _STEPS
        * (3.0 + block.discrete) ** min(terms, 20)
        * unknowns
        * (unknowns * packed + 4 * n**3)
    )


def _coefficients(block: Block, scale: float) -> tuple[Array, float]:
    """The decay's Bernstein coefficients for each unknown, and how much they amplify rounding."""
    n, terms, degree = len(block.E), len(block.H), 2 + block.discrete
    nodes = np.linspace(0, 1, degree + 1)[:, None]
    powers = np.arange(degree + 1)
    basis = [comb(degree, k) for k in powers] * nodes**powers * (1 - nodes) ** powers[::-1]
    from_values: Any = np.ones((1, 1))
    for _ in range(terms):
        from_values = np.kron(from_values, inverse(basis))
    grid = np.array(list(product(nodes.ravel(), repeat=terms)))
    E = block.at(scale * (grid if block.one_sided else 2 * grid - 1))[:, None]
    upper, unpack, _ = packing(n)
    half = (
        E.swapaxes(2, 3)
        @ (unpack == np.arange(len(upper))[:, None, None])
        @ midpoint(E, block.discrete)
    )
    factors = np.hstack((np.ones((len(grid), 1)), 2 * grid - 1))
    values = -factors[:, :, None, None, None] * (half + half.swapaxes(2, 3))[:, None]
    coefficients = from_values @ values.reshape(len(grid), -1)
    return coefficients.reshape(len(grid), -1, n, n), float(np.abs(from_values).sum(1).max())


def _line_search(rates: Array, gain: float) -> float:
    """The step a that maximizes gain * a + sum(log(1 + a * rates))."""
    low, high = 0.0, min(0.99 / max(-rates.min(), 1e-300), 1e3)
    for _ in range(20):
        step = (low + high) / 2
        low, high = (step, high) if gain + (rates / (1 + step * rates)).sum() > 0 else (low, step)
    return low


def proves(block: Block, scale: float) -> bool:
    """Whether an affine Lyapunov matrix is found for the box of this scale."""
    n = len(block.E)
    upper, _, factor = packing(n)
    decay, amplification = _coefficients(block, scale)
    count, unknowns = decay.shape[:2]
    size = norm(block.E) + scale * float(np.linalg.norm(block.H, axis=(1, 2)).sum())
    error = block.error[0] + scale * block.error[1:].sum() + amplification * rounding(n) * size
    sensitivity = 2 * error * (1 + size * block.discrete)

    # Maximize the last unknown, the least decay, while the trace of P(0) stays as it is.
    rows = np.concatenate((decay, np.broadcast_to(-np.eye(n), (count, 1, n, n))), 1)
    trace = np.zeros(unknowns + 1)
    trace[: len(upper)] = np.eye(n).take(upper)
    x = trace.copy()
    x[-1] = np.linalg.eigvalsh(np.tensordot(rows, x, (1, 0))).min() - size
    weight, packed = count * n / size, np.sqrt(2 / factor).take(upper)
    for _ in range(_STEPS):
        values, vectors = np.linalg.eigh(np.tensordot(rows, x, (1, 0)))
        if values.min() + x[-1] > 4 * (len(block.H) + 1) * sensitivity * norm(x[:-1]):
            return True
        if not values.min() > 0:
            break
        white = vectors / np.sqrt(values)[:, None]
        half = (rows.reshape(count, -1, n) @ white).reshape(rows.shape).swapaxes(2, 3)
        whitened = (half.reshape(count, -1, n) @ white).reshape(count, unknowns + 1, -1)
        jacobian = (whitened.take(upper, 2) * packed).swapaxes(0, 1).reshape(unknowns + 1, -1)
        gradient = whitened[:, :, :: n + 1].sum((0, 2))
        hessian = jacobian @ jacobian.T
        hessian += np.diag(1e-14 * hessian.diagonal())
        solved = solve_definite(
            hessian, np.column_stack((gradient, np.eye(unknowns + 1)[-1], trace))
        )
        if solved is None:
            break
        centring, ascent, _ = (
            solved - np.outer(solved[:, 2], trace @ solved / (trace @ solved[:, 2]))
        ).T
        direction = centring + weight * ascent
        if direction @ hessian @ direction < 10:
            if x[-1] + 2 * count * n / weight < 0:
                break  # Near the central path, this bounds the optimum.
            weight *= 8
            direction = centring + weight * ascent
        rates = np.linalg.eigvalsh((direction @ whitened).reshape(count, n, n))
        x = x + _line_search(rates, weight * direction[-1]) * direction
    return False
