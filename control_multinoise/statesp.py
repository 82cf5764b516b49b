"""MultNoiseStateSpace: a state-space system with multiplicative noise."""

from __future__ import annotations

from typing import Any

import numpy as np
from control import ControlArgument, InputOutputSystem, StateSpace
from numpy.typing import ArrayLike

from . import _checks
from .noise import NoiseTerm, checked_terms, filled_terms, stack

__all__ = ["MultNoiseStateSpace", "mnss"]


def state_space(system: Any, name: str = "sys") -> StateSpace:
    """`system` if it has states that directions can refer to; otherwise an error."""
    if not isinstance(system, StateSpace):
        raise ControlArgument(
            f"{name} must be a StateSpace system, not a {type(system).__name__}: noise directions "
            "and gains refer to states, so choose a realization first, for example with ct.ss"
        )
    return system


def agreed_timebase(own: Any, dt: Any) -> Any:
    """The time base of a system whose own is `own`, when the caller also gave `dt`."""
    dt = _checks.timebase(dt)
    if dt is None or own is None:
        return own if dt is None else dt
    if (own is True and dt != 0) or (dt is True and own != 0):
        return dt if own is True else own
    if own is True or dt is True or not np.isclose(own, dt, rtol=1e-12, atol=0):
        raise _checks.BadValue(f"dt={dt} contradicts the system's own time base, dt={own}")
    return own


class MultNoiseStateSpace(StateSpace):
    """MultNoiseStateSpace(A, B, C, D[, dt], noise=...) or MultNoiseStateSpace(sys, noise=...)

    The system ``x[t+1] = A x + B u + sum_k w_k[t] (A_k x + B_k u)``, ``y = C x + D u``, or with
    ``dt=0`` its Ito counterpart. Unlike `control.StateSpace`, bare matrices are **discrete-time**
    unless ``dt=0`` is given. `mnss` is the usual way to make one.

    Parameters
    ----------
    noise : NoiseTerm or sequence of NoiseTerm, optional
        Given with a system that has noise, it replaces that noise.
    **kwargs
        As for `control.StateSpace`: `dt`, `name`, `inputs`, `outputs`, `states`.
    """

    def __init__(self, *args: Any, noise: Any = None, **kwargs: Any) -> None:
        if kwargs.pop("remove_useless_states", False):
            raise _checks.BadValue("remove_useless_states would part the states from their noise")
        if len(args) == 1:
            system = state_space(args[0])
            kwargs["dt"] = agreed_timebase(system.dt, kwargs.get("dt"))
            for name in "ABCD":
                _checks.real_array(getattr(system, name), name)
            if noise is None:
                noise = getattr(system, "noise", None)
        elif len(args) in (4, 5):
            dt = _checks.timebase(kwargs.get("dt", True))
            if len(args) == 5:
                dt = agreed_timebase(_checks.timebase(args[4]), kwargs.get("dt"))
            elif "dt" not in kwargs and not np.size(args[0]):
                dt = None  # A static gain fits either time base.
            args, kwargs["dt"] = _system_matrices(*args[:4]), dt
        else:
            raise ControlArgument(
                f"expected a system, or A, B, C, D[, dt], but got {len(args)} arguments"
            )
        super().__init__(*args, remove_useless_states=False, **kwargs)
        terms = checked_terms(noise, self.nstates, self.ninputs)
        self._noise = filled_terms(terms, self.nstates, self.ninputs)

    @property
    def noise(self) -> tuple[NoiseTerm, ...]:
        """The terms, with a missing A or B filled with zeros."""
        return self._noise

    @property
    def nominal(self) -> StateSpace:
        """The plain `control.StateSpace`, without the noise."""
        return self._plain(self.A, self.B)

    def perturbed(self, mu: ArrayLike) -> StateSpace:
        """The plain system in which term k has the constant value ``mu[k]``.

        Examples
        --------
        >>> mn.mnss(0.5, 1, noise=mn.NoiseTerm(A=2)).perturbed(0.1).A
        array([[0.7]])
        """
        values = _checks.vector(mu, "mu", len(self.noise))
        shift = stack(self.noise, self.nstates, self.ninputs).combination(values)
        return self._plain(self.A + shift[:, : self.nstates], self.B + shift[:, self.nstates :])

    def closed_loop(self, K: ArrayLike) -> MultNoiseStateSpace:
        """The noisy system under ``u = -K x + v``, whose input is v.

        Examples
        --------
        >>> loop = mn.mnss(2, 1, noise=mn.NoiseTerm(B=1)).closed_loop(1.5)
        >>> loop.A, loop.noise[0].A
        (array([[0.5]]), array([[-1.5]]))
        """
        gain = _checks.matrix(K, "K", self.ninputs, self.nstates)
        noise = [NoiseTerm(t.A - t.B @ gain, t.B, t.variance, t.name) for t in self.noise]
        matrices = self.A - self.B @ gain, self.B, self.C - self.D @ gain, self.D
        return MultNoiseStateSpace(*matrices, self.dt, noise=noise, **self._labels())

    def _labels(self) -> dict[str, list[str]]:
        return {
            "inputs": self.input_labels,
            "outputs": self.output_labels,
            "states": self.state_labels,
        }

    def _plain(self, A: Any, B: Any) -> StateSpace:
        return StateSpace(
            A, B, self.C, self.D, self.dt, remove_useless_states=False, **self._labels()
        )


def _system_matrices(A: Any, B: Any, C: Any, D: Any) -> tuple[Any, ...]:
    D = _checks.real_array(D, "D")
    if not _checks.real_array(A, "A", limited=True).size:
        return A, B, C, D
    A = _checks.square(A, "A")
    B = _checks.matrix(B, "B", len(A))
    C = _checks.matrix(C, "C", None, len(A))
    if D.size == 1 and not D.any():
        D = np.zeros((len(C), B.shape[1]))
    return A, B, C, _checks.matrix(D, "D", len(C), B.shape[1])


def mnss(*args: Any, noise: Any = None, **kwargs: Any) -> MultNoiseStateSpace:
    """mnss(A, B[, C, D[, dt]], noise=...) or mnss(sys, noise=...)

    Make a `MultNoiseStateSpace`, as `control.ss` makes a `StateSpace`. With only A and B, the
    outputs are the states. Bare matrices are **discrete-time** unless ``dt=0`` is given, where
    `control.ss` defaults to continuous time.

    Parameters
    ----------
    noise : NoiseTerm or sequence of NoiseTerm, optional
    **kwargs
        As for `control.ss`: `dt`, `name`, `inputs`, `outputs`, `states`.

    Examples
    --------
    >>> mass = mn.NoiseTerm(A=[[0, 0], [1, 0]], variance=25, name="mass")
    >>> sys = mn.mnss([[1, 0.1], [0.5, 1]], [[0], [0.1]], dt=0.1, noise=mass)
    >>> sys.noutputs, sys.noise[0].B.shape
    (2, (2, 1))
    """
    if len(args) == 2 and not isinstance(args[0], InputOutputSystem):
        A = _checks.square(args[0], "A")
        args = (A, args[1], np.eye(len(A)), 0)
        if "states" in kwargs:
            kwargs.setdefault("outputs", kwargs["states"])
    return MultNoiseStateSpace(*args, noise=noise, **kwargs)
