"""The methods of `control.c2d`, on matrices that may vary."""

from functools import partial
from typing import Any
from warnings import warn

import numpy as np
from scipy.signal import cont2discrete

from .._expressions.linear_algebra import exponential, solve
from .._expressions.varying import Matrix, Varying, block_matrix, lifted
from .._linalg.dense import spectral_size, split
from .._support import checks
from ..noise import with_variance
from .substitution import with_pade_models
from .uncertain_model import UncertainModel, transformed

_ALPHAS = {"bilinear": 0.5, "tustin": 0.5, "euler": 0.0, "forward_diff": 0.0, "backward_diff": 1.0}


def _bilinear(S: Matrix, n: int, step: float, alpha: float) -> Matrix:
    A, B, C, D = split(S, n)
    I = np.eye(n)
    N = solve(I - A * (alpha * step), I)
    # The first form has tighter Taylor models. The second keeps the digits of a small step.
    is_stiff = spectral_size(np.abs(lifted(A).nominal)) * alpha * step > 1
    A = (N - (1 - alpha) * I) * (1 / alpha) if is_stiff else I + N @ A * step
    B = N @ B * step
    return block_matrix([[A, B], [C @ N, D + C @ (B * alpha)]])


def _held(S: Matrix, n: int, step: float, order: int) -> Matrix:
    """The hold of order 0 or 1."""
    A, B, C, D = split(S, n)
    # Where only B varies, the result is linear in it.
    inner, outer = (B, np.eye(B.shape[1])) if isinstance(A, Varying) else (np.eye(n), B)
    m = inner.shape[1]
    size = n + (order + 1) * m
    top = block_matrix([[A * step, inner * step, np.zeros((n, order * m))]])
    flow = exponential(block_matrix([[top], [np.eye(size - n, size, n + m)]]))
    A = flow[:n, :n]
    B = flow[:n, n : n + m] @ outer
    if order:
        ramp = flow[:n, n + m :] @ outer
        B, D = B - ramp + A @ ramp, D + C @ ramp
    return block_matrix([[A, B], [C, D]])


def _impulse(S: Matrix, n: int, step: float) -> Matrix:
    A, B, C, D = split(S, n)
    if isinstance(D, Varying):
        raise checks.BadValue('method="impulse" needs D = 0, but a term acts on D')
    A = exponential(A * step)
    return block_matrix([[A, A @ B * step], [C, C @ B * step]])


def substitution(period: float, method: str, alpha: Any, prewarp: Any) -> tuple[float, Any]:
    """h and alpha of ``s = (z - 1) / (h (alpha z + 1 - alpha))``. For a hold, alpha is None."""
    alpha = alpha if method == "gbt" else _ALPHAS.get(method)
    if prewarp is not None and alpha == 0.5:
        return 2 * np.tan(prewarp * period / 2) / prewarp, alpha
    if prewarp is not None:
        warn("prewarp_frequency ignored: incompatible conversion", stacklevel=4)
    return period, alpha


def sampled(
    model: UncertainModel, period: float, method: str, alpha: Any, prewarp: Any
) -> UncertainModel:
    """The sampled system. Each variance is that of the noise's mean over a period."""
    step, implicit = substitution(period, method, alpha, prewarp)
    # Tustin's method maps the stable systems of each peak gain onto their like. No other does.
    if implicit != 0.5 and (dynamic := model.dynamic_blocks):
        raise checks.BadValue(
            f'method="{method}" cannot carry uncertain dynamics, such as {dynamic[0].name}. Use '
            'method="tustin"; or sample the plant and the weight first, and then connect the '
            "block, as in ct.c2d(G, Ts) * (1 + ct.c2d(W, Ts) * delta)"
        )
    model = with_pade_models(model, "sampling")
    sample = partial(_sampled, period=period, method=method, alpha=alpha, rule=(step, implicit))
    if not model.opened:
        return sample(model)
    return sample(model.visible).opened_as(sample(model.opened.model), model.blocks)


def _sampled(
    model: UncertainModel, period: float, method: str, alpha: Any, rule: tuple[float, Any]
) -> UncertainModel:
    n = model.n
    step, implicit = rule
    # SciPy checks the method, and gives the very nominal system that python-control would.
    A, B, C, D, _ = cont2discrete(model.matrices(), step, method, alpha)
    nominal = np.block([[A, B], [C, D]])
    if not model.terms:
        return UncertainModel(nominal, n, frozen=model.frozen, approximated=model.approximated)
    if implicit is not None:
        operation = partial(_bilinear, n=n, step=step, alpha=implicit)
    elif method == "impulse":
        operation = partial(_impulse, n=n, step=step)
    else:
        operation = partial(_held, n=n, step=step, order=int(method == "foh"))
    result = transformed(operation if n else lambda S: S, n, model, is_sampling=True)
    terms = tuple(with_variance(term, term.variance / period) for term in result.terms)
    result = result._replace(nominal=nominal, terms=terms)
    if result.exact is None or result.is_affine:
        return result
    # These methods map the stable poles, and no others, into the unit circle.
    continuous = lifted(model.matrix()) if implicit in (None, 0.5) and step > 0 else None
    return result._replace(exact=result.exact.about(nominal), continuous=continuous)
