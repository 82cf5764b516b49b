"""What our state-space systems and our transfer functions have in common."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
from control import ControlArgument, InputOutputSystem
from numpy.typing import ArrayLike

from .._linalg.dense import Array
from .._lti.block_structure import random_system
from .._support import checks
from .._support.warning import callers
from ..parameters import Parameter
from .interconnection import operators
from .interconnection.feedback import closed_loop
from .interconnection.operands import block_value, shared_timebase
from .lost_uncertainty import warn_of_matlab_property
from .uncertain_model import UncertainModel

# Each sample is a system of its own, which takes a third of a millisecond and some memory.
_MOST_SAMPLES = 10**5


def _merged(by_name: Any, values: dict[str, Any]) -> dict[str, Any]:
    if by_name is not None and not isinstance(by_name, Mapping):
        raise ControlArgument('give each value with its name, as in k=2 or {"k": 2}')
    return {**(by_name or {}), **values}


class UncertainSystem:
    """A subclass gives the three methods below, and `_as_formula`."""

    dt: Any

    def _terms(self) -> UncertainModel:
        """A model that has the system's terms."""
        raise NotImplementedError

    def _plain_at(self, mu: Array, values: Array, frozen: tuple[str, ...] = ()) -> Any:
        """The python-control system at these deviations, which give the terms these values."""
        raise NotImplementedError

    def _with_numbers(self, values: dict[Any, Any]) -> Any:
        """The system with numbers for the terms that have these labels."""
        raise NotImplementedError

    def _with_systems(self, values: dict[str, Any]) -> tuple[Any, dict[str, float]]:
        """The system with the values of its dynamic blocks put in; and the other values."""
        blocks = {each.name: each for each in self._terms().dynamic_blocks}
        rest = {name: x for name, x in values.items() if name not in blocks}
        given = {blocks[name]: x for name, x in values.items() if name in blocks}
        if not given:
            return self, rest
        result = self._with_numbers({key: block_value(key, x, self.dt) for key, x in given.items()})
        result.dt = shared_timebase(self, *given.values())
        return result, rest

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The system's `Parameter` objects, as a dict by name."""
        return {each.name: each for each in self._terms().parameters}

    def perturbed(self, mu: ArrayLike | dict[str, float]) -> Any:
        """Give the plant in which each uncertain element deviates by a given constant.

        For NoiseTerms, its matrix A is ``A + sum mu[k] A_k``, and likewise B, C and D. A Parameter
        takes the value ``nominal + mu[k]``.

        Parameters
        ----------
        mu : array_like or dict
            The deviations: one for each NoiseTerm, and then one for each Parameter in order of
            name. In a dict by name, the elements that are left out stay nominal.

        Returns
        -------
        control.StateSpace or control.TransferFunction
            The plant, with nothing uncertain.

        See Also
        --------
        at : The same from the Parameters' values, in place of their deviations.

        Examples
        --------
        >>> mn.mnss(0.5, 1, noise=mn.NoiseTerm(A=2)).perturbed(0.1).A
        array([[0.7]])
        """
        model = self._terms()
        mu = checks.per_term(mu, "mu", model.names)
        frozen = tuple(each.name for each in model.dynamic_blocks)
        return self._plain_at(mu, model.centres + mu, frozen)

    def at(self, by_name: Mapping[str, Any] | None = None, /, **values: Any) -> Any:
        """Give the one plant that has these values, and the nominal values for the rest.

        To keep the other Parameters uncertain, use `fix`. A margin or another proof about the
        result would ignore their ranges, so it gets a `ModelWarning`. A delay becomes its Pade
        approximation.

        Parameters
        ----------
        by_name : dict, optional
            The values by name, such as the `worst_parameters` of a result.
        **values : float or control.LTI
            The values as keywords, such as ``m=0.8``. That of an `UncertainDynamics` is a system or
            a number.

        Returns
        -------
        control.StateSpace or control.TransferFunction
            The plant, with nothing uncertain.

        See Also
        --------
        fix, perturbed, samples

        Examples
        --------
        >>> m, k = mn.Parameter("m", 1, percent=20), mn.Parameter("k", 4, percent=10)
        >>> mn.ss([[0, 1], [-k / m, 0]], [0, 1 / m]).at(m=0.8).A[1]
        array([-5.,  0.])
        """
        system, values = self._with_systems(_merged(by_name, values))
        model = system._terms()
        given = checks.per_term(values, "at", model.names)
        given = np.where([name in values for name in model.names], given, model.centres)
        frozen = tuple(name for name in model.uncertain_names if name not in values)
        return system._plain_at(given - model.centres, given, frozen)

    def fix(self, by_name: Mapping[str, Any] | None = None, /, **values: Any) -> Any:
        """Give some Parameters values, and keep the rest uncertain.

        A delay stays exact.

        Parameters
        ----------
        by_name : dict, optional
            The values by name, such as the `worst_parameters` of a result.
        **values : float or control.LTI
            The values as keywords, such as ``m=0.8``. That of an `UncertainDynamics` is a system or
            a number.

        Returns
        -------
        MultNoiseStateSpace or MultNoiseTransferFunction
            The same kind of system, with numbers in place of those Parameters.

        See Also
        --------
        at : The same, but with the other Parameters at their nominal values.

        Examples
        --------
        >>> s, kp = mn.tf("s"), mn.Parameter("kp", 1)
        >>> loop = mn.feedback(kp * mn.Parameter("k", 1, percent=50) / (s + 1) ** 3, 1)
        >>> list(loop.fix(kp=6).parameters), mn.robust_margin(loop.fix(kp=6)).met
        (['k'], False)
        """
        system, values = self._with_systems(_merged(by_name, values))
        model = system._terms()
        given = checks.per_term(values, "fix", model.names)
        triples = zip(model.names, model.labels, given.tolist(), strict=True)
        return system._with_numbers({label: x for name, label, x in triples if name in values})

    def samples(self, count: int, rng: Any = None) -> list[Any]:
        """Draw random plants, as for `control.step_response` or `control.bode_plot`.

        Each Parameter is drawn uniformly from its range, and each NoiseTerm from within one
        standard deviation. An `UncertainDynamics` becomes a random stable system within its bound.
        Samples can miss the worst plant, so they prove nothing.

        Parameters
        ----------
        count : int
            The number of plants.
        rng : numpy.random.Generator or int, optional
            The source of randomness, or a seed. By default each call draws different plants.

        Returns
        -------
        list of control.StateSpace or list of control.TransferFunction
            The plants, with nothing uncertain.

        See Also
        --------
        robust_margin, worst_case_gain, worst_case_step : Results that hold for every plant.

        Examples
        --------
        >>> tau = mn.Parameter("tau", 1, percent=50)
        >>> len(ct.step_response(mn.tf(1, [tau, 1]).samples(20, rng=0)))
        20
        """
        model = self._terms()
        most = min(_MOST_SAMPLES, checks.MAX_ENTRIES // (model.nominal.size or 1))
        count = checks.count(count, "count", 0, most)
        rng = np.random.default_rng(rng)
        below, above = model.sides()
        if not (blocks := model.dynamic_blocks):
            return [self.perturbed(rng.uniform(-below, above)) for _ in range(count)]
        # Without a time base, a block can only be a constant gain.
        poles = None if self.dt is None else self.poles()  # type: ignore[attr-defined]

        def drawn() -> Any:
            values = {x: random_system(x.shape, x.bound, poles, bool(self.dt), rng) for x in blocks}
            return self._with_numbers(values).perturbed(rng.uniform(-below, above))

        return [drawn() for _ in range(count)]

    def __setattr__(self, name: str, value: Any) -> None:
        warn_of_matlab_property(name)
        super().__setattr__(name, value)

    def __neg__(self) -> Any:
        return operators.negated(self)

    def __add__(self, other: Any) -> Any:
        return operators.combined(operator.add, self, other)

    def __radd__(self, other: Any) -> Any:
        return operators.combined(operator.add, other, self)

    def __sub__(self, other: Any) -> Any:
        return operators.combined(operator.sub, self, other)

    def __rsub__(self, other: Any) -> Any:
        return operators.combined(operator.sub, other, self)

    def __mul__(self, other: Any) -> Any:
        return operators.combined(operator.mul, self, other)

    def __rmul__(self, other: Any) -> Any:
        return operators.combined(operator.mul, other, self)

    def __truediv__(self, other: Any) -> Any:
        return operators.divided(self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return operators.divided(other, self)

    def __pow__(self, other: int) -> Any:
        return operators.power(self, other)

    def feedback(self, other: Any = 1, sign: float = -1, **kwargs: Any) -> Any:
        """Close a feedback loop around this system, and keep the uncertainty of both parts.

        Parameters
        ----------
        other : control.LTI, Parameter, float or array_like, optional
            The system or gain in the return path, by default 1.
        sign : float, optional
            -1 for negative feedback (the default), and 1 for positive feedback.
        **kwargs : dict, optional
            Names for the result and its signals: `name`, `inputs`, `outputs` and `states`.

        Returns
        -------
        MultNoiseStateSpace or MultNoiseTransferFunction
            The closed loop.

        See Also
        --------
        control_multinoise.feedback, control.feedback
        """
        try:
            loop = closed_loop(self, other, sign)
            loop.update_names(**kwargs)
        except TypeError as error:
            # control.feedback swallows a TypeError, and tries again only for these operands.
            is_retried = isinstance(other, (int, float, np.number, np.ndarray, InputOutputSystem))
            if callers() and not is_retried:
                raise ValueError(str(error)) from error
            raise
        return loop

    def append(self, other: Any) -> Any:
        """Put another system beside this one, and keep the uncertainty of both.

        Parameters
        ----------
        other : control.LTI, Parameter, float or array_like
            The system or gain whose inputs and outputs follow this system's.

        Returns
        -------
        MultNoiseStateSpace or MultNoiseTransferFunction
            The combined system, whose transfer matrix is block diagonal.

        See Also
        --------
        control_multinoise.append, control.append
        """
        return operators.appended(self, other)

    def lft(self, other: Any, nu: int = -1, ny: int = -1) -> Any:
        """Form the linear fractional transformation (LFT), and keep the uncertainty of both.

        The last `ny` outputs of this system drive the first inputs of `other`, whose first `nu`
        outputs drive the last inputs of this system.

        Parameters
        ----------
        other : control.LTI
            The lower system, such as a controller.
        nu, ny : int, optional
            The numbers of control inputs and of measured outputs. The default, -1, connects as many
            as the two systems allow.

        Returns
        -------
        MultNoiseStateSpace
            The connected system.

        See Also
        --------
        control.StateSpace.lft, interconnect
        """
        return operators.connect(lambda first, second: first.lft(second, nu, ny), self, other)
