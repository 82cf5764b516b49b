"""MultNoiseStateSpace: a state-space system with multiplicative noise."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial
from html import escape
from textwrap import indent
from typing import Any

import numpy as np
from control import ControlArgument, InputOutputSystem, StateSpace, TransferFunction, ss
from numpy.typing import ArrayLike

from . import _checks, _wiring
from ._systems import agreed_timebase, doubt_timebase, state_space
from ._transport import connected, sampled, terms_of
from .noise import NoiseTerm, checked_terms, filled_terms, stack, term_names

__all__ = ["MultNoiseStateSpace", "mnss"]


_SHOWN_TERMS = 12
# python-control forms a power by recursion, one level for each factor.
_HIGHEST_POWER = 100
_NOT_THE_NOMINAL = "A result for sys.nominal would say nothing about the noisy system"


class MultNoiseStateSpace(StateSpace):
    """MultNoiseStateSpace(A, B, C, D[, dt], noise=...) or MultNoiseStateSpace(sys, noise=...)

    The system ``x[t+1] = A x + B u + sum_k w_k[t] (A_k x + B_k u)``, ``y = C x + D u``, or with
    ``dt=0`` its Ito counterpart. Unlike `control.StateSpace`, bare matrices are **discrete-time**
    unless ``dt=0`` is given. `mnss` is the usual way to make one.

    Arithmetic, `feedback`, `append`, `lft`, indexing and `sample` carry the noise along. Two noisy
    operands have independent terms, the left one's first.

    Parameters
    ----------
    noise : NoiseTerm or sequence of NoiseTerm, optional
        Given with a system that has noise, it replaces that noise.
    **kwargs
        As for `control.StateSpace`: `dt`, `name`, `inputs`, `outputs`, `states`.
    """

    def __init__(self, *args: Any, noise: Any = None, **kwargs: Any) -> None:
        prunes = kwargs.pop("remove_useless_states", False)
        for key in ("inputs", "outputs", "states", "input", "output", "state"):
            if isinstance(kwargs.get(key), (int, np.integer)):
                _checks.count(kwargs[key], key, 0, _checks.MAX_DIMENSION)
        if len(args) == 1:
            system = state_space(args[0])
            kwargs["dt"] = agreed_timebase(system.dt, kwargs.get("dt"))
            doubt_timebase(system, kwargs["dt"])
            args = tuple(_checks.real_array(getattr(system, name), name) for name in "ABCD")
            for key, value in {"name": system.name, **_wiring.signals(system)}.items():
                if kwargs.get(key) is None and key[:-1] not in kwargs:
                    kwargs[key] = value
            kwargs.setdefault("params", system.params)
            noise = terms_of(system) if noise is None else noise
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
        if prunes and terms:
            raise _checks.BadValue("remove_useless_states would part the states from their noise")
        if prunes:
            self._remove_useless_states()
        self._noise = filled_terms(terms, self.nstates, self.ninputs)
        self._made_with = {*vars(self), "_made_with", "_current_params"}

    @property
    def noise(self) -> tuple[NoiseTerm, ...]:
        """The terms, with a missing A or B filled with zeros."""
        return self._noise

    @property
    def nominal(self) -> StateSpace:
        """The plain `control.StateSpace`, without the noise."""
        return self._plain(self.A, self.B, name=None if self._generic_name_check() else self.name)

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
        return MultNoiseStateSpace(*matrices, self.dt, noise=noise, **_wiring.signals(self))

    def _plain(self, A: Any, B: Any, name: str | None = None) -> StateSpace:
        options = {"name": name, "params": self.params, **_wiring.signals(self)}
        system = StateSpace(A, B, self.C, self.D, self.dt, remove_useless_states=False, **options)
        system._is_noise_free = True  # On purpose, so that no function warns of lost noise.
        return system

    # Interconnections

    def __neg__(self) -> MultNoiseStateSpace:
        return _connect(operator.neg, self)

    def __add__(self, other: Any) -> MultNoiseStateSpace:
        return _connect(operator.add, self, other)

    def __radd__(self, other: Any) -> MultNoiseStateSpace:
        return _connect(operator.add, other, self)

    def __sub__(self, other: Any) -> MultNoiseStateSpace:
        return _connect(operator.sub, self, other)

    def __rsub__(self, other: Any) -> MultNoiseStateSpace:
        return _connect(operator.sub, other, self)

    def __mul__(self, other: Any) -> MultNoiseStateSpace:
        return _connect(operator.mul, self, other)

    def __rmul__(self, other: Any) -> MultNoiseStateSpace:
        return _connect(operator.mul, other, self)

    def __truediv__(self, other: Any) -> MultNoiseStateSpace:
        if not (self.noise or terms_of(other)):
            return _connect(operator.truediv, self, other)
        if isinstance(other, StateSpace):
            other = _wrapped(other)
        elif not isinstance(other, InputOutputSystem):
            other = _checks.real_array(other, "the divisor")
        return self * (1 / other)

    def __rtruediv__(self, other: Any) -> MultNoiseStateSpace:
        if terms_of(other):
            return _wrapped(other) * self**-1
        self._refuse("an inverse")
        return _connect(operator.truediv, other, self)

    def __pow__(self, other: int) -> MultNoiseStateSpace:
        """A power has one operand, so all its factors share each term."""
        if type(other) is not int:
            raise _checks.BadValue(f"Exponent must be an integer, not {other!r}")
        _checks.count(abs(other), "the exponent", 0, _HIGHEST_POWER)
        _checks.refuse_oversize((abs(other) * self.nstates,) * 2, "the power")
        if other < 0:
            self._refuse("an inverse")
        if other == 1:
            return MultNoiseStateSpace(self)
        return _connect(lambda system: system**other, self)

    def __getitem__(self, key: Any) -> MultNoiseStateSpace:
        return _connect(lambda system: system[key], self)

    def feedback(self, other: Any = 1, sign: float = -1) -> MultNoiseStateSpace:
        """As `control.StateSpace.feedback`, with the noise of both systems."""
        return _connect(lambda first, second: first.feedback(second, sign), self, other)

    def append(self, other: Any) -> MultNoiseStateSpace:
        """As `control.StateSpace.append`, with the noise of both systems."""
        return _connect(StateSpace.append, self, other)

    def lft(self, other: Any, nu: int = -1, ny: int = -1) -> MultNoiseStateSpace:
        """As `control.StateSpace.lft`, with the noise of both systems."""
        return _connect(lambda first, second: first.lft(second, nu, ny), self, other)

    def minreal(self, tol: float = 0.0) -> MultNoiseStateSpace:
        """Refused for a system with noise, which can excite the states that would be removed."""
        self._refuse("minreal")
        return _wrapped(self.nominal.minreal(tol))

    def _refuse(self, what: str) -> None:
        if self.noise:
            raise ValueError(
                f"{what} cannot carry multiplicative noise, so write the model without it. "
                f"{_NOT_THE_NOMINAL}"
            )

    def sample(
        self,
        Ts: float,
        method: str = "zoh",
        alpha: float | None = None,
        prewarp_frequency: float | None = None,
        name: str | None = None,
        copy_names: bool = True,
        **kwargs: Any,
    ) -> MultNoiseStateSpace:
        """As `control.StateSpace.sample`, with the noise carried to first order.

        Each direction becomes the derivative of the sampled (A, B) along it, so that `mu` keeps
        its units, and each variance is divided by `Ts`. This is exact in `mu` only for
        ``method="euler"``. C and D are those of the nominal system.

        Examples
        --------
        >>> mass = mn.NoiseTerm(A=[[0, 0], [1, 0]])
        >>> sys = mn.mnss([[0, 1], [5, 0]], [0, 1], dt=0, noise=mass).sample(0.1, "euler")
        >>> sys.noise[0].A[1], sys.noise[0].variance
        (array([0.1, 0. ]), 10.0)
        """
        if self.dt != 0 and (self.noise or self.dt is not None):
            raise ValueError(f"only a system with dt=0 can be sampled, but this has dt={self.dt}")
        period = _checks.number(Ts, "Ts")
        if period <= 0:
            raise _checks.BadValue(f"Ts must be positive, but is {period:g}")
        matrices, noise = sampled(self, period, method, alpha, prewarp_frequency)
        result = MultNoiseStateSpace(*matrices, Ts, noise=noise)
        if copy_names:
            result._copy_names(self, prefix_suffix_name="sampled")
        return MultNoiseStateSpace(result, name=name, **kwargs)

    # Copies and printouts

    def __reduce__(self) -> tuple[Any, ...]:
        # Going through the constructor also gives a copy update functions of its own.
        options = {"noise": self.noise, "name": self.name, **_wiring.signals(self)}
        if self._repr_format is not None:
            options["repr_format"] = self._repr_format
        added = {key: value for key, value in vars(self).items() if key not in self._made_with}
        matrices = self.A, self.B, self.C, self.D, self.dt
        return partial(type(self), **options), matrices, {"params": self.params, **added}

    def _repr_eval_(self) -> str:
        lines = [f"{getattr(self, name).tolist()}," for name in "ABCD"]
        lines.append(f"dt={self.dt!r},")
        lines += ["noise=[", *(f"  {term!r}," for term in self.noise), "],"]
        options = (
            _wiring.signals(self)
            if self._generic_name_check()
            else {"name": self.name, **_wiring.signals(self)}
        )
        lines.append(", ".join(f"{key}={value!r}" for key, value in options.items()))
        return f"{type(self).__name__}(\n" + "\n".join(lines) + ")"

    def _noise_text(self) -> str:
        shown = self.noise[:_SHOWN_TERMS]
        lines = [f"Noise terms ({len(self.noise)}):"]
        for name, term in zip(term_names(shown), shown, strict=True):
            lines.append(f"{name}: variance {term.variance:.6g}")
            for key, M in (("A", term.A), ("B", term.B)):
                if M.any():
                    lines.append(indent(f"{key} = {np.array2string(M, prefix='A = ')}", "  "))
        if len(shown) < len(self.noise):
            lines.append(f"... and {len(self.noise) - len(shown)} more")
        return "\n".join(lines)

    def __str__(self) -> str:
        return f"{super().__str__()}\n\n{self._noise_text()}"

    def _repr_html_(self) -> str:
        nominal = super()._repr_html_() or escape(self._repr_info_())
        return f"{nominal}\n<pre>{escape(self._noise_text())}</pre>"


def _wrapped(system: StateSpace) -> MultNoiseStateSpace:
    """An operand or a result as one of ours. Its time base is not in doubt: a user gave none."""
    matrices = system.A, system.B, system.C, system.D, system.dt
    options = {"name": system.name, "params": system.params, **_wiring.signals(system)}
    return MultNoiseStateSpace(*matrices, noise=terms_of(system), **options)


def _operand(value: Any) -> Any:
    if isinstance(value, TransferFunction):
        return ss(value)
    if isinstance(value, StateSpace):
        return value
    if isinstance(value, InputOutputSystem):
        # Not a TypeError, which control.feedback would swallow.
        raise ValueError(
            f"a connection with a {type(value).__name__} cannot carry multiplicative noise, so "
            f"give that part as a StateSpace system. {_NOT_THE_NOMINAL}"
        )
    array = _checks.real_array(value, "the other operand", limited=True)
    return array.item() if array.ndim == 0 else array


def _connect(operation: Callable[..., Any], *operands: Any) -> MultNoiseStateSpace:
    if not any(map(terms_of, operands)):
        # With no noise to keep, the result is python-control's own, whatever its class.
        plain = (x.nominal if isinstance(x, MultNoiseStateSpace) else x for x in operands)
        result = operation(*(np.array(x) if isinstance(x, (list, tuple)) else x for x in plain))
        return _wrapped(result) if isinstance(result, StateSpace) else result
    operands = tuple(map(_operand, operands))
    wiring, like = _wiring.traced(operation, operands)
    matrices, noise = connected(wiring, operands)
    name = None if like._generic_name_check() else like.name
    labels = _wiring.signals(like, "input", "output")
    return MultNoiseStateSpace(*matrices, like.dt, noise=noise, name=name, **labels)


def _system_matrices(A: Any, B: Any, C: Any, D: Any) -> tuple[Any, ...]:
    D = _checks.real_array(D, "D", limited=True)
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
