"""MultNoiseStateSpace: a state-space system with multiplicative noise."""

from __future__ import annotations

from functools import partial
from html import escape
from typing import Any

import numpy as np
from control import ControlArgument, InputOutputSystem, StateSpace, TransferFunction, config
from numpy.typing import ArrayLike

from ._linalg.dense import Array
from ._lti.integral_action import Integrators
from ._model import blocks, construction, printout
from ._model.formulas import formula
from ._model.interconnection import operators, wiring
from ._model.interconnection.operands import NOT_THE_NOMINAL, realized
from ._model.interconnection.state_space import model_of, under_gain, with_integrators
from ._model.lost_uncertainty import remember_matrices, warn_of_loss, warn_of_nominal_matrices
from ._model.plain_systems import initialize, state_space
from ._model.sampling import sampled
from ._model.substitution import with_values
from ._model.system_base import UncertainSystem
from ._model.uncertain_model import UncertainModel
from ._support import checks
from ._support.time_base import (
    agreed_timebase,
    timebase_hint,
    warn_of_default_timebase,
    warn_of_no_timebase,
)
from ._sysid.arx import controller_matrices
from .noise import NoiseTerm
from .parameters import nominal_of

__all__ = ["MultNoiseStateSpace", "mnss", "ss"]


class MultNoiseStateSpace(UncertainSystem, StateSpace):
    r"""MultNoiseStateSpace(A, B, C, D[, dt], noise=...) or MultNoiseStateSpace(sys, noise=...)

    A state-space system with multiplicative noise or uncertain parameters.

    .. math::

        \begin{aligned}
        x_{t+1} &= A x + B u + \sum_k w_k (A_k x + B_k u) \\
        y       &= C x + D u + \sum_k w_k (C_k x + D_k u)
        \end{aligned}

    Each scalar :math:`w_k` and its matrices come from a `NoiseTerm`, or from a `Parameter` in A, B,
    C or D. With ``dt=0``, the first line is a stochastic differential equation in Ito's sense. `ss`
    and `mnss` are the usual ways to make such a system.

    Arithmetic, `feedback`, `append`, `lft`, indexing and `sample` keep the noise and the Parameters
    exactly. When two systems are combined, their NoiseTerms stay independent, the left one's first,
    and a Parameter that is in both is one unknown.

    Parameters
    ----------
    A, B, C, D : array_like
        The system's matrices, of numbers and expressions of `Parameter` objects.
    dt : float or bool, optional
        0 for continuous time, and True or the sampling period for discrete time. Unlike in
        `control.StateSpace`, the default is **discrete time**.
    sys : control.StateSpace or control.TransferFunction
        A system to convert, in place of the matrices.
    noise : NoiseTerm or list of NoiseTerm, optional
        The multiplicative noise. Given with `sys`, it replaces that system's own. The attribute
        `noise` lists the NoiseTerms first, and then a term for each Parameter in order of name,
        whose matrices are the derivatives of A, B, C and D by that Parameter.
    E : array_like, optional
        An invertible mass matrix, which multiplies the derivative or ``x[t+1]``; by default the
        identity. It may hold Parameters too. The system's A, B and noise are then those of the
        equation after multiplying by the inverse of E.
    dependence : dict, optional
        How the matrices depend on the Parameters, as `repr` and pickles store it. It is not meant
        to be typed.
    **kwargs : dict, optional
        Keywords of `control.ss`, such as the names `name`, `inputs`, `outputs` and `states`.

    See Also
    --------
    ss, mnss, MultNoiseTransferFunction, control.StateSpace
    """

    def __init__(
        self, *args: Any, noise: Any = None, E: Any = None, dependence: Any = None, **kwargs: Any
    ) -> None:
        prunes = kwargs.pop("remove_useless_states", False)
        for key in ("inputs", "outputs", "states", "input", "output", "state"):
            if isinstance(kwargs.get(key), (int, np.integer)):
                checks.count(kwargs[key], key, 0, checks.MAX_DIMENSION)
        is_timeless = len(args) == 4 and "dt" not in kwargs
        model = _read(args, noise, kwargs)
        model = model if dependence is None else model.restored(dependence)
        model = model if E is None else construction.with_mass(model, E)
        if is_timeless and model.n and model.parameters and dependence is None:
            warn_of_default_timebase(model)
        if prunes and (model.terms or model.opened):
            raise checks.BadValue("remove_useless_states does not work on a system with noise")
        initialize(self, model.matrices(), remove_useless_states=prunes, **kwargs)
        self._model = model._replace(n=self.nstates)
        self._formula: formula.Formula | None = None
        is_conversion = len(args) == 1 and isinstance(args[0], InputOutputSystem)
        if is_conversion and noise is None and E is None and not prunes:
            operators.converted(self, args[0])
        self._made_with = {*vars(self), "_made_with", "_current_params"}
        if model.terms or model.opened:
            remember_matrices(self)

    @property
    def D(self) -> Array:
        """The nominal feedthrough matrix."""
        warn_of_loss(self, lambda: self._model.every_name)
        return self._D

    @D.setter
    def D(self, matrix: Array) -> None:
        self._D = matrix

    @property
    def noise(self) -> tuple[NoiseTerm, ...]:
        """The system's uncertain elements, as a tuple of `NoiseTerm`.

        The NoiseTerms come first, with zeros for the matrices that were not given. Then comes a
        term for each Parameter in order of name, whose matrices are the derivatives of A, B, C and
        D by that Parameter.
        """
        return self._model.terms

    @property
    def nominal(self) -> StateSpace:
        """The nominal system as a `control.StateSpace`, with no noise and nothing uncertain."""
        return self._plain(model_of(self), None if self._generic_name_check() else self.name)

    @property
    def first_order(self) -> MultNoiseStateSpace:
        """The system with its matrices linearized in the uncertain elements.

        It is a `MultNoiseStateSpace` whose A is ``A + sum mu[k] A_k``, and likewise B, C and D.
        Here ``mu[k]`` is the deviation of the k-th element, and ``A_k`` is ``noise[k].A``.
        """
        return self._like(model_of(self).first_order())

    def closed_loop(
        self, K: ArrayLike, *, integral_action: ArrayLike | None = None
    ) -> MultNoiseStateSpace:
        """Close the loop with the state feedback ``u = -K x + v``.

        Parameters
        ----------
        K : array_like
            The gain, of shape (input, state). It may hold Parameters.
        integral_action : array_like, optional
            For a gain that was designed with ``integral_action=C``, the same matrix C. The
            integrators of ``C x`` then follow the system's own states.

        Returns
        -------
        MultNoiseStateSpace
            The closed loop from v to y, with its noise and its Parameters.

        See Also
        --------
        mlqr, robust_design, feedback

        Examples
        --------
        >>> loop = mn.mnss(2, 1, noise=mn.NoiseTerm(B=1)).closed_loop(1.5)
        >>> loop.A, loop.noise[0].A
        (array([[0.5]]), array([[-1.5]]))
        """
        model = model_of(self).without_blocks("state feedback")
        names = wiring.signals(self)
        if integral_action is not None:
            C = checks.matrix(integral_action, "integral_action", None, self.nstates)
            model = with_integrators(model, Integrators(C, checks.is_discrete(self.dt)))
            names["states"] += [f"integral[{k}]" for k in range(self.nstates, model.n)]
        checks.gain(nominal_of(K), self.ninputs, model.n)
        gain = construction.of_gain(K, "K", self.ninputs, model.n)
        return MultNoiseStateSpace(under_gain(model, gain), dt=self.dt, **names)

    def controller(self, K: ArrayLike, integral_action: ArrayLike | None = None) -> StateSpace:
        """Turn a gain for a model from `estimate_model` into an output-feedback controller.

        The controller reads only the outputs, and remembers the past outputs and inputs that are
        this model's other states. It is meant for negative feedback:
        ``ct.feedback(plant, controller)`` applies ``u = -K x``. To follow a reference r, feed it
        the error ``r - y``, as ``ct.feedback(plant * controller, 1)`` does.

        Parameters
        ----------
        K : array_like
            The state-feedback gain, as `robust_design` or `mlqr` gave it.
        integral_action : array_like, optional
            For a gain that was designed with ``integral_action=C``, the same matrix C, such as
            ``sys.C``.

        Returns
        -------
        control.StateSpace
            The controller, from y to ``-u``.

        Raises
        ------
        ValueError
            If this system's states are not its outputs and past signals.

        See Also
        --------
        estimate_model, mlqg, robust_lqg

        Examples
        --------
        >>> u = np.random.default_rng(0).standard_normal(100)
        >>> plant = ct.tf(1, [1, -1.2, 0.5], True)
        >>> sys, region = mn.estimate_model(ct.forced_response(plant, inputs=u), order=2)
        >>> K = mn.mlqr(sys, 1, 1)[0]
        >>> bool(max(abs(ct.feedback(plant, sys.controller(K)).poles())) < 1)
        True
        """
        n, p, model = self.nstates, self.noutputs, model_of(self)
        G, outputs = np.vsplit(model.nominal, [n])
        moved = (x for term in self.noise for x in (term.A, term.B) if x is not None)
        if not (
            checks.is_discrete(self.dt)
            and np.array_equal(outputs, np.eye(*outputs.shape))
            and not np.linalg.matrix_power(G[p:, p:n], n - p).any()
            and not any(np.any(x[p:]) for x in moved)
        ):
            raise checks.BadValue(
                "controller needs a model from estimate_model, whose states are the outputs and "
                "past signals. For other systems, mlqg and robust_lqg design output feedback"
            )
        if integral_action is not None:
            C = checks.matrix(integral_action, "integral_action", None, n)
            G = Integrators(C, True).appended(G)
        matrices = controller_matrices(G, checks.gain(K, self.ninputs, len(G)), p)
        names = {"inputs": self.output_labels, "outputs": self.input_labels}
        return MultNoiseStateSpace(*matrices, dt=self.dt, **names).nominal

    def _like(self, model: UncertainModel) -> MultNoiseStateSpace:
        is_same = model.n == self.nstates and len(model.blocks) == len(self._model.blocks)
        names = wiring.signals(self) if is_same else wiring.io_names(self)
        return MultNoiseStateSpace(model, dt=self.dt, **names)

    def _plain(self, model: UncertainModel, name: str | None = None) -> StateSpace:
        options = {"name": name, "params": self.params, **wiring.signals(self)}
        system = object.__new__(StateSpace)
        initialize(system, model.matrices(), dt=self.dt, remove_useless_states=False, **options)
        system._is_noise_free = True  # On purpose, so that no function warns of lost noise.
        system._frozen = model.frozen
        return system

    def _terms(self) -> UncertainModel:
        return self._model

    @property
    def _has_terms(self) -> bool:
        return bool(self._model.terms or self._model.opened)

    def _plain_at(self, mu: Array, values: Array, frozen: tuple[str, ...] = ()) -> StateSpace:
        model = model_of(self)
        if blocks.delays(model.blocks):  # No Pade model has the states for every delay, such as 0.
            fixed = self._with_numbers(dict(zip(model.labels, values.tolist(), strict=True)))
            model = model_of(fixed)
            return fixed._plain(model._replace(frozen=tuple(sorted({*model.frozen, *frozen}))))
        frozen = tuple(sorted({*model.frozen, *frozen}))
        return self._plain(model._replace(nominal=model.at(mu, values), frozen=frozen))

    def _with_numbers(self, values: dict[Any, Any]) -> MultNoiseStateSpace:
        return self._like(with_values(model_of(self), values))

    def _as_formula(self) -> formula.Formula:
        """The formula that made it; or itself as one block, if its matrices were written to."""
        model = model_of(self)
        if not np.array_equal(model.nominal, self._model.nominal):
            self._model, self._formula = model, None
        if self._formula is None:
            self._formula = formula.system(model)
        return self._formula

    def __getitem__(self, key: Any) -> MultNoiseStateSpace:
        return operators.connect(lambda system: system[key], self)

    def minreal(self, tol: float = 0.0) -> MultNoiseStateSpace:
        """Remove uncontrollable and unobservable states, if nothing is uncertain.

        Parameters
        ----------
        tol : float, optional
            The tolerance of `control.StateSpace.minreal`. The default, 0, lets it choose one.

        Returns
        -------
        MultNoiseStateSpace
            A minimal realization.

        Raises
        ------
        ValueError
            If the system has noise or uncertainty, which can excite the states that would be
            removed.
        """
        if self._has_terms:
            raise ValueError(
                "minreal cannot carry multiplicative noise or uncertainty, so leave out the call. "
                + NOT_THE_NOMINAL
            )
        return operators.connect(lambda system: system.minreal(tol), self)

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
        """Convert a continuous-time system to discrete time, and keep its uncertainty.

        For constant errors the result is exact: it depends on each Parameter or NoiseTerm just as
        the sampled plant does. As white noise, each is kept to first order: its matrices become the
        derivatives of the sampled matrices, and its variance is divided by `Ts`.

        Parameters
        ----------
        Ts : float
            The sampling period.
        method : str, optional
            A method of `control.StateSpace.sample`, such as "zoh" (zero-order hold, the default),
            "tustin", "euler", "backward_diff" or "gbt". An `UncertainDynamics` needs "tustin".
        alpha : float, optional
            The weight of the generalized bilinear transformation "gbt", from 0 to 1.
        prewarp_frequency : float, optional
            For "tustin", the frequency in rad/s at which the two systems' responses agree.
        name : str, optional
            The name of the sampled system.
        copy_names : bool, optional
            Whether the signals keep their names. The default is True.
        **kwargs : dict, optional
            New names for the signals: `inputs`, `outputs` and `states`.

        Returns
        -------
        MultNoiseStateSpace
            The discrete-time system.

        Raises
        ------
        ValueError
            If the system is not continuous-time, or `Ts` is not positive.

        See Also
        --------
        control.sample_system

        Examples
        --------
        >>> mass = mn.NoiseTerm(A=[[0, 0], [1, 0]])
        >>> sys = mn.mnss([[0, 1], [5, 0]], [0, 1], dt=0, noise=mass).sample(0.1, "euler")
        >>> sys.noise[0].A[1], sys.noise[0].variance
        (array([0.1, 0. ]), 10.0)
        """
        if self.dt != 0 and (self._has_terms or self.dt is not None):
            raise ValueError(
                f"only a system with dt=0 can be sampled, but this has dt={self.dt}"
                + timebase_hint(self.dt)
            )
        period = checks.number(Ts, "Ts")
        if period <= 0:
            raise checks.BadValue(f"Ts must be positive, but is {period:g}")
        model = sampled(model_of(self), period, method, alpha, prewarp_frequency)
        result = MultNoiseStateSpace(model, dt=checks.timebase(Ts))
        if copy_names:
            result._copy_names(self, prefix_suffix_name="sampled")
        return MultNoiseStateSpace(result, name=name, **kwargs)

    # Copies and printouts

    def __reduce__(self) -> tuple[Any, ...]:
        # Going through the constructor also gives a copy update functions of its own.
        options = {"noise": self.noise, "name": self.name, **wiring.signals(self)}
        if dependence := self._model.stored():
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
        if dependence := self._model.stored():
            lines.append(f"dependence={printout.with_lists(dependence)!r},")
        options = (
            wiring.signals(self)
            if self._generic_name_check()
            else {"name": self.name, **wiring.signals(self)}
        )
        lines.append(", ".join(f"{key}={value!r}" for key, value in options.items()))
        return f"{type(self).__name__}(\n" + "\n".join(lines) + ")"

    def _about(self) -> str:
        about = printout.system(self._model, self.dt)
        if {"order", "delay"} <= vars(self).keys():
            about += f"\nFitted to a log with order={self.order} and delay={self.delay}"
        return about

    def __str__(self) -> str:
        return f"{super().__str__()}\n\n{self._about()}"

    def _repr_html_(self) -> str:
        nominal = super()._repr_html_() or escape(self._repr_info_())
        return f"{nominal}\n<pre>{escape(self._about())}</pre>"


operators.CLASSES[StateSpace] = MultNoiseStateSpace


def _read(args: tuple[Any, ...], noise: Any, options: dict[str, Any]) -> UncertainModel:
    """The record of a constructor's arguments. The time base and names go into `options`."""
    if len(args) == 1 and isinstance(args[0], UncertainModel):
        return args[0]
    if len(args) == 1 and isinstance(args[0], TransferFunction):
        H = args[0]
        method = options.pop("method", None)
        if noise is not None:
            raise ControlArgument(
                "noise directions refer to states, and a transfer function has none: give the "
                "model as a StateSpace system, or write its coefficients with Parameters"
            )
        model = realized(H, method=method)
        warn_of_no_timebase(H, options.get("dt", H.dt) if model.n else 0)
        args = (MultNoiseStateSpace(model, dt=H.dt, name=H.name, **wiring.io_names(H)),)
    if len(args) == 1:
        system = state_space(args[0])
        options["dt"] = agreed_timebase(system.dt, options.get("dt"))
        warn_of_no_timebase(system, options["dt"])
        for name in "ABCD":
            checks.real_array(getattr(system, name), name)
        for key, value in {"name": system.name, **wiring.signals(system)}.items():
            if options.get(key) is None and key[:-1] not in options:
                options[key] = value
        options.setdefault("params", system.params)
        model = model_of(system)
        return model if noise is None else construction.with_noise_replaced(model, noise)
    if len(args) not in (4, 5):
        raise ControlArgument(
            f"expected a system, or A, B, C, D[, dt], but got {len(args)} arguments"
        )
    model = construction.of_matrices(*args[:4])
    if len(args) == 5:
        options["dt"] = agreed_timebase(checks.timebase(args[4]), options.get("dt"))
    else:  # A static gain fits either time base.
        options["dt"] = checks.timebase(options.get("dt", True if model.n else None))
    return construction.with_noise(model, noise)


def mnss(*args: Any, noise: Any = None, E: Any = None, **kwargs: Any) -> MultNoiseStateSpace:
    r"""mnss(A, B[, C, D[, dt]], noise=...) or mnss(sys, noise=...)

    Make a state-space system with multiplicative noise, by default in discrete time.

    .. math:: x_{t+1} = A x + B u + \sum_k w_k (A_k x + B_k u)

    Each scalar noise :math:`w_k` and its matrices come from one `NoiseTerm`. `MultNoiseStateSpace`
    states the whole model.

    Parameters
    ----------
    A, B : array_like
        The dynamics and input matrices, of numbers and expressions of `Parameter` objects.
    C, D : array_like, optional
        The output and feedthrough matrices. Without them, the outputs are the states.
    dt : float or bool, optional
        0 for continuous time, and True or the sampling period for discrete time. Unlike in `ss` and
        `control.ss`, the default is **discrete time**.
    sys : control.StateSpace or control.TransferFunction
        A system to convert, in place of the matrices. A transfer function must be proper.
    noise : NoiseTerm or list of NoiseTerm, optional
        The multiplicative noise. Given with a state-space `sys`, it replaces that system's own.
    E : array_like, optional
        An invertible mass matrix, which multiplies the derivative or ``x[t+1]``; by default the
        identity. It may hold Parameters too.
    **kwargs : dict, optional
        Keywords of `control.ss`, such as the names `name`, `inputs`, `outputs` and `states`.

    Returns
    -------
    MultNoiseStateSpace
        The system.

    See Also
    --------
    ss : The same with continuous time as the default.
    control.ss : The same without noise or Parameters.
    NoiseTerm, mntf

    Examples
    --------
    >>> mass = mn.NoiseTerm(A=[[0, 0], [1, 0]], variance=25, name="mass")
    >>> sys = mn.mnss([[1, 0.1], [0.5, 1]], [[0], [0.1]], dt=0.1, noise=mass)
    >>> sys.noutputs, sys.noise[0].B.shape
    (2, (2, 1))
    """
    if len(args) == 2 and not isinstance(args[0], InputOutputSystem):
        args = (*args, np.eye(len(checks.square(nominal_of(args[0]), "A"))), 0)
        if "states" in kwargs:
            kwargs.setdefault("outputs", kwargs["states"])
    return MultNoiseStateSpace(*args, noise=noise, E=E, **kwargs)


def ss(*args: Any, noise: Any = None, E: Any = None, **kwargs: Any) -> MultNoiseStateSpace:
    r"""ss(A, B[, C, D[, dt]]) or ss(sys)

    Make a state-space system whose matrices may hold uncertain Parameters.

    .. math:: E \dot x = A x + B u, \qquad y = C x + D u

    It has the call forms and the defaults of `control.ss`, so the system is **continuous-time**
    unless `dt` says otherwise.

    Parameters
    ----------
    A, B : array_like
        The dynamics and input matrices, of numbers and expressions of `Parameter` objects.
    C, D : array_like, optional
        The output and feedthrough matrices. Without them, the outputs are the states.
    dt : float or bool, optional
        0 for continuous time (the default), and True or the sampling period for discrete time.
    sys : control.StateSpace or control.TransferFunction
        A system to convert, in place of the matrices. It may be uncertain. A transfer function must
        be proper.
    noise : NoiseTerm or list of NoiseTerm, optional
        Multiplicative noise. Given with a state-space `sys`, it replaces that system's own.
    E : array_like, optional
        An invertible mass matrix, which multiplies the derivative or ``x[t+1]``; by default the
        identity. It may hold Parameters too.
    **kwargs : dict, optional
        Keywords of `control.ss`, such as the names `name`, `inputs`, `outputs` and `states`.

    Returns
    -------
    MultNoiseStateSpace
        The system.

    See Also
    --------
    tf : The same for a transfer function.
    mnss : The same with discrete time as the default.
    control.ss : The same without noise or Parameters.

    Examples
    --------
    >>> m, k = mn.Parameter("m", 1, percent=20), mn.Parameter("k", 4, percent=10)
    >>> spring = mn.ss([[0, 1], [-k / m, 0]], [0, 1 / m], [1, 0], 0)
    >>> spring.dt, list(spring.parameters)
    (0, ['k', 'm'])
    """
    is_bare = len(args) in (2, 4) and not isinstance(args[0], InputOutputSystem)
    if is_bare and "dt" not in kwargs and checks.real_array(nominal_of(args[0]), "A").size:
        kwargs["dt"] = config.defaults["control.default_dt"]
    system = mnss(*args, noise=noise, E=E, **kwargs)
    if noise is None:
        warn_of_nominal_matrices(args[:3], system._model.every_name)
    return system
