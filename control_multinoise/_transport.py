"""Where noise terms go when systems are connected or sampled."""

from collections.abc import Sequence
from typing import Any
from warnings import warn

import numpy as np
from control import StateSpace
from scipy.linalg import block_diag
from scipy.signal import cont2discrete

from . import _checks, _wiring
from ._kernels.dense import Array, norm
from .noise import NoiseTerm

Matrices = tuple[Array, Array, Array, Array]


def terms_of(system: Any) -> tuple[NoiseTerm, ...] | None:
    """The noise of a system, or None if it says nothing about noise.

    A result of `control.interconnect` is a plain system, but it keeps its parts.
    """
    if hasattr(system, "noise") or getattr(system, "_is_noise_free", False):
        return getattr(system, "noise", ())
    parts = getattr(system, "syslist", ())
    if not isinstance(system, StateSpace) or all(terms_of(part) is None for part in parts):
        return None
    return tuple(connected(_wiring.of_interconnect(system), parts)[1])


def connected(wiring: _wiring.Wiring, operands: Sequence[Any]) -> tuple[Matrices, list[NoiseTerm]]:
    """The matrices and the terms of an interconnection.

    A part's inputs are a map of the whole's states and inputs, which no term on A or B changes.
    """
    parts = [operands[k] for k in wiring.parts]
    n = sum(part.nstates for part in parts)
    _checks.refuse_oversize((n, n), "the connected system")
    A, B, C, D = (
        block_diag(np.empty((0, 0)), *(getattr(part, name) for part in parts)) for name in "ABCD"
    )
    whole, u = _wiring.closed(wiring, A, B, C, D)
    states = np.cumsum([0] + [part.nstates for part in parts])
    inputs = np.cumsum([0] + [part.ninputs for part in parts])
    noise = []
    for index, operand in enumerate(operands):
        for term in terms_of(operand) or ():
            G = np.zeros_like(whole[:n])
            for k in np.flatnonzero(np.equal(wiring.parts, index)):
                own = slice(states[k], states[k + 1])
                G[own] = term.B @ u[inputs[k] : inputs[k + 1]]
                G[own, own] += term.A
            noise.append(NoiseTerm(G[:, :n], G[:, n:], term.variance, term.name))
    return (whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:]), noise


def sampled(
    system: Any, period: float, method: str, alpha: float | None, prewarp: float | None
) -> tuple[Matrices, list[NoiseTerm]]:
    """The sampled matrices, and their derivatives along the terms, at the variance of a mean.

    A function of the block matrix [[M, dM], [0, M]] has its derivative along dM in the corner.
    """
    step = period
    if prewarp is not None:
        if method in ("bilinear", "tustin") or (method == "gbt" and alpha == 0.5):
            step = 2 * np.tan(prewarp * period / 2) / prewarp
        else:
            warn("prewarp_frequency ignored: incompatible conversion", stacklevel=3)
    matrices = cont2discrete((system.A, system.B, system.C, system.D), step, method, alpha)[:4]
    (n, m), noise = system.B.shape, []
    for term in system.noise:
        # A direction much larger than the system would cost the matrix exponential its accuracy.
        size = (norm(term.A) + norm(term.B)) * period or 1.0
        pairs = (system.A, term.A), (system.B, term.B)
        doubled = [np.block([[M, dM / size], [0 * M, M]]) for M, dM in pairs]
        blind = np.zeros((1, 2 * n)), np.zeros((1, 2 * m))
        A, B, *_ = cont2discrete((*doubled, *blind), step, method, alpha)
        noise.append(
            NoiseTerm(A[:n, n:] * size, B[:n, m:] * size, term.variance / period, term.name)
        )
    return matrices, noise
