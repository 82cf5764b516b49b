"""Transfer functions whose coefficients hold Parameters."""

from typing import Any

import numpy as np
from control import ControlDimension

from . import _checks
from .parameters import Expression, entries, nominal_of
from .statesp import MultNoiseStateSpace

__all__ = ["mntf"]


def _coefficients(given: Any, name: str) -> list[Any]:
    """The polynomial, without the leading coefficients that are always zero."""
    numbers = _checks.real_array(nominal_of(given), name)
    if numbers.ndim > 1 and numbers.size != numbers.shape[-1]:
        raise ControlDimension(
            f"{name} must be one list of coefficients, as mntf is single-input and single-output. "
            "Join such systems with ct.append and the operators"
        )
    _checks.count(numbers.size, f"the length of {name}", 1, _checks.MAX_DIMENSION)
    pairs = zip(
        numbers.flat if (found := entries(given)) is None else found.flat, numbers.flat, strict=True
    )
    values = [x if isinstance(x, Expression) else float(number) for x, number in pairs]
    return values[next((k for k, x in enumerate(values) if x != 0), len(values)) :]


def mntf(num: Any, den: Any, dt: float | bool | None, **kwargs: Any) -> MultNoiseStateSpace:
    """A single-input, single-output system from coefficients that may hold Parameters.

    The result is a state-space system in observer form, whose first state is the output less any
    feedthrough.

    Parameters
    ----------
    num, den : array_like
        The coefficients, highest power first. The first of `den` must stay clear of zero.
    dt : float or True
        0 for continuous time, or the sampling period. It has no default, since that of `mnss`
        and that of `control.tf` differ.
    **kwargs
        As for `mnss`: `name`, `inputs`, `outputs`.

    Examples
    --------
    >>> tau = mn.Parameter("tau", 0.5, percent=20)
    >>> mn.mntf(1, [tau, 1], 0).at(tau=0.4).poles()
    array([-2.5+0.j])
    """
    top, bottom = _coefficients(num, "num"), _coefficients(den, "den")
    if not bottom or not getattr(bottom[0], "nominal", True):
        raise _checks.BadValue("the first coefficient of den must not be zero")
    if len(top) > len(bottom):
        raise _checks.BadValue(
            "the transfer function is improper, so it has no states: give a derivative a filter, "
            "as in mntf([kd, 0], [tau, 1], 0)"
        )
    n = len(bottom) - 1
    top = [0.0] * (n + 1 - len(top)) + top
    b, a = (np.array([x / bottom[0] for x in each], object) for each in (top, bottom))
    A = np.eye(n, k=1).astype(object)
    A[:, :1] = -a[1:, None]
    B = np.reshape([x - b[0] * y for x, y in zip(b[1:], a[1:], strict=True)], (n, 1))
    return MultNoiseStateSpace(A, B, np.eye(1, n), b[0], dt, **kwargs)
