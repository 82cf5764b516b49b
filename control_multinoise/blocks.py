"""Neglected dynamics and delays: UncertainDynamics and delay."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from control import ControlArgument, ControlDimension

from ._lti.pade import HIGHEST_ORDER
from ._model.blocks import DynamicBlock
from ._model.formulas import formula
from ._model.interconnection.operands import delay_formula
from ._model.uncertain_model import of_block
from ._support import checks
from .xferfcn import MultNoiseTransferFunction

__all__ = ["UncertainDynamics", "delay"]

# The proofs for a block take the sixth power of its size.
_LARGEST_BLOCK = 100


class UncertainDynamics(MultNoiseTransferFunction):
    r"""An unknown stable linear system with a limited peak gain: norm-bounded uncertainty.

    .. math:: \|\Delta\|_\infty \le \mathrm{bound}

    It stands for dynamics that a model leaves out, as in ``G * (1 + W * delta)``, where the weight
    W says how large the relative error can be at each frequency. Its nominal value is zero. Use it
    like a transfer function, in discrete or continuous time. Wherever it is used, it is the same
    unknown.

    Parameters
    ----------
    name : str
        The name that printouts show, and by which `at` and `fix` give it a value.
    shape : tuple of int, optional
        The numbers of outputs and of inputs. The default is (1, 1).
    bound : float, optional
        The largest H-infinity norm, by default 1. A robust stability margin of 2 means that the
        norm may be twice as large.

    Raises
    ------
    ValueError
        If `bound` is not positive.

    See Also
    --------
    Parameter : An unknown real constant.
    delay, robust_margin, worst_case_gain

    Examples
    --------
    By the small-gain theorem, the margin is 1 over the peak of ``W T``, which is 0.4 here:

    >>> s, delta = mn.tf("s"), mn.UncertainDynamics("delta")
    >>> loop = mn.feedback(1 / s * (1 + 0.4 * delta), 1)
    >>> round(mn.robust_margin(loop).upper_scale, 3)
    2.5
    """

    def __init__(self, name: str, shape: Any = (1, 1), *, bound: float = 1) -> None:
        if not isinstance(name, str) or not name:
            raise ControlArgument(
                f'an UncertainDynamics begins with its name, such as "delta", not {name!r}'
            )
        sizes = [shape] * 2 if np.ndim(shape) == 0 else list(shape)
        if len(sizes) != 2:
            raise ControlDimension(f"shape must be (outputs, inputs), not {shape!r}")
        rows, columns = (checks.count(size, "shape", 1, _LARGEST_BLOCK) for size in sizes)
        if (bound := checks.number(bound, "bound")) <= 0:
            raise checks.BadValue(f"bound is the largest gain, so it must be positive: {bound:g}")
        self._block = block = DynamicBlock(str(name), (rows, columns), bound)
        typed = formula.system(of_block(block), repr(block))
        super().__init__(typed, dt=None, name=name.replace(".", "_"))

    @property
    def bound(self) -> float:
        """The largest H-infinity norm."""
        return self._block.bound

    def __reduce__(self) -> tuple[Any, ...]:
        name, shape, bound = self._block
        labels = {key: vars(self)[key] for key in ("name", "input_index", "output_index")}
        return partial(type(self), bound=bound), (name, shape), labels

    def _repr_eval_(self) -> str:
        name, shape, bound = self._block
        return f"UncertainDynamics({name!r}, {shape}, bound={bound!r})"


def delay(theta: Any, order: int | None = None) -> MultNoiseTransferFunction:
    r"""Make a continuous-time delay, whose length may be uncertain.

    .. math:: G(s) = e^{-\theta s}

    Margins and H-infinity bounds are about the true delay. Everything else, such as
    `control.step_response`, sees a Pade approximation. With ``s = mn.tf("s")``, writing
    ``np.exp(-theta * s)`` is the same.

    Parameters
    ----------
    theta : float or Parameter
        The dead time, which may also be an expression of Parameters. Its range may start at zero. A
        margin that stretches the range never takes it below zero.
    order : int, optional
        The order of the Pade approximation, by default 5. No proof about the true delay depends on
        it.

    Returns
    -------
    MultNoiseTransferFunction
        The delay, with one input and one output.

    See Also
    --------
    control.pade : The approximation alone.
    UncertainDynamics, robust_margin

    Examples
    --------
    An integrator under the gain 0.7 turns unstable at a delay of pi / 1.4:

    >>> s, theta = mn.tf("s"), mn.Parameter("theta", 0.5, range=(0, 1))
    >>> margin = mn.robust_margin(mn.feedback(0.7 * mn.delay(theta) / s, 1))
    >>> round(margin.worst_parameters["theta"], 3)
    2.244
    """
    order = None if order is None else checks.count(order, "order", 1, HIGHEST_ORDER)
    return MultNoiseTransferFunction(delay_formula(theta, order), dt=0)
