"""MultNoiseStateSpace: a state-space system with multiplicative noise."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial
from html import escape
from typing import Any

import numpy as np
from control import (
    ControlArgument,
    InputOutputSystem,
    StateSpace,
    TransferFunction,
    ss,
)
from numpy.typing import ArrayLike

from . import _checks, _construction, _printout, _wiring
from ._sampling import sampled
from ._systems import agreed_timebase, doubt_timebase, initialize, state_space, timebase_hint
from ._transport import connected, has_terms, record_of, under_gain, with_integrators
from ._uncertain import Uncertain
from .noise import NoiseTerm
from .parameters import Expression, Parameter, entries, nominal_of

__all__ = ["MultNoiseStateSpace", "mnss"]

# Each sample is a system of its own, which takes a third of a millisecond and some memory.
_MOST_SAMPLES = 10**5
# python-control forms a power by recursion, one level for each factor.
_HIGHEST_POWER = 500
_NOT_THE_NOMINAL = "A result for sys.nominal would say nothing about the noisy system"


class MultNoiseStateSpace(StateSpace):
    """MultNoiseStateSpace(A, B, C, D[, dt], noise=...) or MultNoiseStateSpace(sys, noise=...)

    The system ``x[t+1] = A x + B u + sum_k w_k[t] (A_k x + B_k u)``, ``y = C x + D u``, or with
    ``dt=0`` its Ito counterpart. Unlike `control.StateSpace`, bare matrices are **discrete-time**
    unless ``dt=0`` is given. `mnss` is the usual way to make one.

    The matrices may hold expressions of `Parameter` objects. Arithmetic, `feedback`, `append`,
    `lft`, indexing and `sample` carry all that along, exactly. Two noisy operands have independent
    NoiseTerms, the left one's first, and share their Parameters.

    Parameters
    ----------
    noise : NoiseTerm or sequence of NoiseTerm, optional
        Given with a system that has terms, it replaces them.
    E : array_like, optional
        An invertible mass matrix, which multiplies ``x[t+1]`` or the derivative. The system's A, B
        and terms are then those of the equation solved for it.
    dependence : dict, optional
        What `repr` and pickles store beside the terms. It is not meant to be typed.
    **kwargs
        As for `control.StateSpace`: `dt`, `name`, `inputs`, `outputs`, `states`.
    """

    def __init__(
        self, *args: Any, noise: Any = None, E: Any = None, dependence: Any = None, **kwargs: Any
    ) -> None:
        prunes = kwargs.pop("remove_useless_states", False)
        for key in ("inputs", "outputs", "states", "input", "output", "state"):
            if isinstance(kwargs.get(key), (int, np.integer)):
                _checks.count(kwargs[key], key, 0, _checks.MAX_DIMENSION)
        record = _read(args, noise, kwargs)
        record = record if dependence is None else record.restored(dependence)
        record = record if E is None else _construction.with_mass(record, E)
        if prunes and record.terms:
            raise _checks.BadValue("remove_useless_states would part the states from their noise")
        initialize(self, record.matrices(), remove_useless_states=prunes, **kwargs)
        self._record = record._replace(n=self.nstates)
        self._made_with = {*vars(self), "_made_with", "_current_params"}

    @property
    def noise(self) -> tuple[NoiseTerm, ...]:
        """The terms, with missing directions filled with zeros.

        The NoiseTerms come first, then the Parameters by name. Each direction is the derivative of
        the matrices along its term.
        """
        return self._record.terms

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The Parameters, by name."""
        return {each.name: each for each in self._record.parameters}

    @property
    def nominal(self) -> StateSpace:
        """The plain `control.StateSpace`, without the noise."""
        return self._plain(record_of(self), None if self._generic_name_check() else self.name)

    @property
    def first_order(self) -> MultNoiseStateSpace:
        """The system that is affine in each term, with the directions of `noise`."""
        return self._like(record_of(self).first_order())

    def perturbed(self, mu: ArrayLike | dict[str, float]) -> StateSpace:
        """The plain system in which term k deviates by the constant ``mu[k]``.

        `mu` may be a dict by name, whose missing terms stay nominal.

        Examples
        --------
        >>> mn.mnss(0.5, 1, noise=mn.NoiseTerm(A=2)).perturbed(0.1).A
        array([[0.7]])
        """
        record = record_of(self)
        mu = _checks.per_term(mu, "mu", record.names)
        return self._plain(record._replace(nominal=record.at(mu, record.centres + mu)))

    def at(self, /, **values: float) -> StateSpace:
        """The plain system with these values of its Parameters, and the nominal ones of the rest.

        Examples
        --------
        >>> m, k = mn.Parameter("m", 1, percent=20), mn.Parameter("k", 4, percent=10)
        >>> mn.mnss([[0, 1], [-k / m, 0]], [0, 1 / m], dt=0).at(m=0.8).A[1]
        array([-5.,  0.])
        """
        record = record_of(self)
        given = _checks.per_term(values, "at", names := record.names)
        given = np.where([name in values for name in names], given, record.centres)
        return self._plain(record._replace(nominal=record.at(given - record.centres, given)))

    def samples(self, count: int, rng: Any = None) -> list[StateSpace]:
        """Plain systems for `control.step_response` or `control.bode_plot`. They prove nothing.

        Each Parameter is drawn uniformly from its range, and each NoiseTerm from within one
        standard deviation. `rng` is a `numpy.random.Generator` or a seed.

        Examples
        --------
        >>> tau = mn.Parameter("tau", 1, percent=50)
        >>> len(ct.step_response(mn.mntf(1, [tau, 1], 0).samples(20, rng=0)))
        20
        """
        record = record_of(self)
        most = min(_MOST_SAMPLES, _checks.MAX_ENTRIES // (record.nominal.size or 1))
        count, rng = _checks.count(count, "count", 0, most), np.random.default_rng(rng)
        below, above = record.sides()
        return [self.perturbed(rng.uniform(-below, above)) for _ in range(count)]

    def closed_loop(
        self, K: ArrayLike, *, integral_action: ArrayLike | None = None
    ) -> MultNoiseStateSpace:
        """The noisy system under ``u = -K x + v``, whose input is v. K may hold Parameters.

        For a gain that `mlqr` found with ``integral_action=C``, pass the same C. The integrators
        of ``C x`` then follow the system's own states.

        Examples
        --------
        >>> loop = mn.mnss(2, 1, noise=mn.NoiseTerm(B=1)).closed_loop(1.5)
        >>> loop.A, loop.noise[0].A
        (array([[0.5]]), array([[-1.5]]))
        """
        record, names = record_of(self), _wiring.signals(self)
        if integral_action is not None:
            C = _checks.matrix(integral_action, "integral_action", None, self.nstates)
            record = with_integrators(record, C, _checks.is_discrete(self.dt))
            names["states"] += [f"integral[{k}]" for k in range(self.nstates, record.n)]
        _checks.gain(nominal_of(K), self.ninputs, record.n)
        gain = _construction.of_gain(K, "K", self.ninputs, record.n)
        return MultNoiseStateSpace(under_gain(record, gain), dt=self.dt, **names)

    def _like(self, record: Uncertain) -> MultNoiseStateSpace:
        return MultNoiseStateSpace(record, dt=self.dt, **_wiring.signals(self))

    def _plain(self, record: Uncertain, name: str | None = None) -> StateSpace:
        options = {"name": name, "params": self.params, **_wiring.signals(self)}
        system = object.__new__(StateSpace)
        initialize(system, record.matrices(), dt=self.dt, remove_useless_states=False, **options)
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
        if isinstance(other, Expression):  # As a number does, it scales every input.
            other = np.eye(self.ninputs) * other
        return _connect(operator.mul, self, other)

    def __rmul__(self, other: Any) -> MultNoiseStateSpace:
        return (
            self * other if isinstance(other, Expression) else _connect(operator.mul, other, self)
        )

    def __truediv__(self, other: Any) -> MultNoiseStateSpace:
        if entries(other) is not None:
            return self * (1 / (other if isinstance(other, Expression) else np.asarray(other)))
        if not (self.noise or has_terms(other)):
            return _connect(operator.truediv, self, other)
        if isinstance(other, StateSpace):
            other = _wrapped(other)
        elif not isinstance(other, InputOutputSystem):
            other = _checks.real_array(other, "the divisor")
        return self * (1 / other)

    def __rtruediv__(self, other: Any) -> MultNoiseStateSpace:
        if has_terms(other) or entries(other) is not None:
            return (self**-1).__rmul__(other)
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
        """As `control.StateSpace.sample`, with the exact dependence on every constant term.

        As noise, the terms are carried to first order: each direction becomes the derivative of
        the sampled matrices along it, and each variance is divided by `Ts`.

        Examples
        --------
        >>> mass = mn.NoiseTerm(A=[[0, 0], [1, 0]])
        >>> sys = mn.mnss([[0, 1], [5, 0]], [0, 1], dt=0, noise=mass).sample(0.1, "euler")
        >>> sys.noise[0].A[1], sys.noise[0].variance
        (array([0.1, 0. ]), 10.0)
        """
        if self.dt != 0 and (self.noise or self.dt is not None):
            raise ValueError(
                f"only a system with dt=0 can be sampled, but this has dt={self.dt}"
                + timebase_hint(self.dt)
            )
        period = _checks.number(Ts, "Ts")
        if period <= 0:
            raise _checks.BadValue(f"Ts must be positive, but is {period:g}")
        record = sampled(record_of(self), period, method, alpha, prewarp_frequency)
        result = MultNoiseStateSpace(record, dt=_checks.timebase(Ts))
        if copy_names:
            result._copy_names(self, prefix_suffix_name="sampled")
        return MultNoiseStateSpace(result, name=name, **kwargs)

    # Copies and printouts

    def __reduce__(self) -> tuple[Any, ...]:
        # Going through the constructor also gives a copy update functions of its own.
        options = {"noise": self.noise, "name": self.name, **_wiring.signals(self)}
        if dependence := self._record.stored():
            options["dependence"] = dependence
        if self._repr_format is not None:
            options["repr_format"] = self._repr_format
        added = {key: value for key, value in vars(self).items() if key not in self._made_with}
        matrices = self.A, self.B, self.C, self.D, self.dt
        return partial(type(self), **options), matrices, {"params": self.params, **added}

    def _repr_eval_(self) -> str:
        lines = [f"{getattr(self, name).tolist()}," for name in "ABCD"]
        lines.append(f"dt={self.dt!r},")
        lines += ["noise=[", *(f"  {term!r}," for term in self.noise), "],"]
        if dependence := self._record.stored():
            lines.append(f"dependence={_printout.with_lists(dependence)!r},")
        options = (
            _wiring.signals(self)
            if self._generic_name_check()
            else {"name": self.name, **_wiring.signals(self)}
        )
        lines.append(", ".join(f"{key}={value!r}" for key, value in options.items()))
        return f"{type(self).__name__}(\n" + "\n".join(lines) + ")"

    def __str__(self) -> str:
        return f"{super().__str__()}\n\n{_printout.terms(self._record)}"

    def _repr_html_(self) -> str:
        nominal = super()._repr_html_() or escape(self._repr_info_())
        return f"{nominal}\n<pre>{escape(_printout.terms(self._record))}</pre>"


def _read(args: tuple[Any, ...], noise: Any, options: dict[str, Any]) -> Uncertain:
    """The record of a constructor's arguments. The time base and names go into `options`."""
    if len(args) == 1 and isinstance(args[0], Uncertain):
        return args[0]
    if len(args) == 1:
        system = state_space(args[0])
        options["dt"] = agreed_timebase(system.dt, options.get("dt"))
        doubt_timebase(system, options["dt"])
        for name in "ABCD":
            _checks.real_array(getattr(system, name), name)
        for key, value in {"name": system.name, **_wiring.signals(system)}.items():
            if options.get(key) is None and key[:-1] not in options:
                options[key] = value
        options.setdefault("params", system.params)
        record = record_of(system)
        return record if noise is None else _construction.replaced(record, noise)
    if len(args) not in (4, 5):
        raise ControlArgument(
            f"expected a system, or A, B, C, D[, dt], but got {len(args)} arguments"
        )
    record = _construction.of_matrices(*args[:4])
    if len(args) == 5:
        options["dt"] = agreed_timebase(_checks.timebase(args[4]), options.get("dt"))
    else:  # A static gain fits either time base.
        options["dt"] = _checks.timebase(options.get("dt", True if record.n else None))
    return _construction.with_noise(record, noise)


def _wrapped(system: StateSpace) -> MultNoiseStateSpace:
    """An operand or a result as one of ours. Its time base is not in doubt: a user gave none."""
    options = {"name": system.name, "params": system.params, **_wiring.signals(system)}
    return MultNoiseStateSpace(record_of(system), dt=system.dt, **options)


def _operand(value: Any) -> Any:
    if isinstance(value, TransferFunction):
        return ss(value, remove_useless_states=False)
    if isinstance(value, StateSpace):
        return value
    if isinstance(value, InputOutputSystem):
        # Not a TypeError, which control.feedback would swallow.
        raise ValueError(
            f"a connection with a {type(value).__name__} cannot carry multiplicative noise, so "
            f"give that part as a StateSpace system. {_NOT_THE_NOMINAL}"
        )
    if (found := entries(value)) is not None:
        return MultNoiseStateSpace([], [], [], found)
    array = _checks.real_array(value, "the other operand", limited=True)
    return array.item() if array.ndim == 0 else array


def _connect(operation: Callable[..., Any], *operands: Any) -> MultNoiseStateSpace:
    if not any(has_terms(x) or entries(x) is not None for x in operands):
        # With no noise to keep, the result is python-control's own, whatever its class.
        plain = (x.nominal if isinstance(x, MultNoiseStateSpace) else x for x in operands)
        result = operation(*(np.array(x) if isinstance(x, (list, tuple)) else x for x in plain))
        return _wrapped(result) if isinstance(result, StateSpace) else result
    operands = tuple(map(_operand, operands))
    timebases = [x.dt for x in operands if isinstance(x, StateSpace)]
    if any(dt is True for dt in timebases) and 0 in timebases:
        raise ValueError("Systems have incompatible timebases" + timebase_hint(True))
    wiring, like = _wiring.traced(operation, operands)
    none = Uncertain(np.empty((0, 0)), 0)
    record = connected(
        wiring, [record_of(x) if isinstance(x, StateSpace) else none for x in operands]
    )
    name = None if like._generic_name_check() else like.name
    labels = _wiring.signals(like, "input", "output")
    return MultNoiseStateSpace(record, dt=like.dt, name=name, **labels)


def with_gain(operation: Callable[[Any, Any], Any], first: Any, second: Any) -> Any:
    """Arithmetic between an expression and a system, in either order."""
    if operation is operator.truediv:
        return with_gain(operator.mul, first, 1 / second)
    system = second if isinstance(first, Expression) else first
    if isinstance(system, TransferFunction):
        try:
            system = ss(system)
        except ValueError:
            raise ValueError(
                "a Parameter can only meet a proper transfer function, so it cannot stand in a "
                "polynomial in s. Write the coefficients instead, as in mn.mntf([1], [m, c, k], 0)"
            ) from None
    system = _wrapped(_operand(system))
    if isinstance(first, Expression):
        return getattr(system, f"__r{operation.__name__}__")(first)
    return operation(system, second)


def mnss(*args: Any, noise: Any = None, E: Any = None, **kwargs: Any) -> MultNoiseStateSpace:
    """mnss(A, B[, C, D[, dt]], noise=...) or mnss(sys, noise=...)

    Make a `MultNoiseStateSpace`, as `control.ss` makes a `StateSpace`. With only A and B, the
    outputs are the states. Bare matrices are **discrete-time** unless ``dt=0`` is given, where
    `control.ss` defaults to continuous time. They may hold expressions of `Parameter` objects.

    Parameters
    ----------
    noise : NoiseTerm or sequence of NoiseTerm, optional
    E : array_like, optional
        An invertible mass matrix, as in ``E x' = A x + B u``. It may hold Parameters too.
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
        args = (*args, np.eye(len(_checks.square(nominal_of(args[0]), "A"))), 0)
        if "states" in kwargs:
            kwargs.setdefault("outputs", kwargs["states"])
    return MultNoiseStateSpace(*args, noise=noise, E=E, **kwargs)
