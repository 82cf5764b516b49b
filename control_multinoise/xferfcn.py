"""MultNoiseTransferFunction: a transfer function whose coefficients may hold Parameters."""

from __future__ import annotations

from functools import cached_property, partial
from html import escape
from typing import Any

import numpy as np
from control import (
    ControlArgument,
    ControlDimension,
    InputOutputSystem,
    StateSpace,
    TransferFunction,
    config,
)

from ._linalg.dense import Array
from ._model import printout
from ._model.blocks import require_distinct
from ._model.formulas import arithmetic, formula, plain_realization, serialization
from ._model.formulas.coefficients import ratio_of, substituted_ratio
from ._model.formulas.formula import Formula
from ._model.formulas.improper import Realization
from ._model.formulas.realization import Realizer, model_of_formula
from ._model.interconnection import operands, operators, wiring
from ._model.lost_uncertainty import warn_of_loss
from ._model.sampling import substitution
from ._model.system_base import UncertainSystem
from ._model.uncertain_model import UncertainModel, assembled
from ._support import checks
from ._support.time_base import agreed_timebase
from ._support.warning import callers, caution
from .parameters import expression_of, nominal_of
from .statesp import MultNoiseStateSpace

__all__ = ["MultNoiseTransferFunction", "mntf", "tf"]


def _read(args: tuple[Any, ...], options: dict[str, Any]) -> Formula:
    """The formula of a constructor's arguments. The time base and names go into `options`."""
    if len(args) == 1 and isinstance(args[0], Formula):
        return args[0]
    if len(args) in (1, 2) and isinstance(args[0], str):
        if len(args) == 2:  # As in MATLAB's tf("z", Ts).
            options["dt"] = agreed_timebase(checks.timebase(args[1]), options.get("dt"))
        is_continuous = checks.choice(args[0], "variable", ("s", "z")) == "s"
        options["dt"] = agreed_timebase(0 if is_continuous else True, options.get("dt"))
        options.setdefault("name", args[0])
        return formula.VARIABLE
    if len(args) == 1:
        (given,) = args
        options["dt"] = agreed_timebase(operands.shared_timebase(given), options.get("dt"))
        options["frozen"] = operands.frozen_among(given)
        if isinstance(given, InputOutputSystem):
            for key, value in {"name": given.name, **wiring.io_names(given)}.items():
                if options.get(key) is None and key[:-1] not in options:
                    options[key] = value
        return operands.formula_of(given)
    if len(args) not in (2, 3):
        raise ControlArgument(
            f'expected num, den[, dt], a system, or "s" or "z", but got {len(args)} arguments'
        )
    typed = operands.of_coefficients(*args[:2])
    if len(args) == 3:
        options["dt"] = agreed_timebase(checks.timebase(args[2]), options.get("dt"))
    is_static = not any(x.op == "polynomial" and x.data[1:] for x in typed.parts())
    options.setdefault("dt", None if is_static else config.defaults["control.default_dt"])
    return typed


class MultNoiseTransferFunction(UncertainSystem, TransferFunction):
    """MultNoiseTransferFunction(num, den[, dt]) or MultNoiseTransferFunction(sys)

    A transfer function whose coefficients may hold uncertain Parameters.

    It keeps the formula by which it was made, and may be improper. python-control's functions see
    the nominal system. `tf` is the usual way to make one.

    Arithmetic keeps the uncertainty exactly, also with a `control.TransferFunction` on either side.
    In ``L / (1 + L)`` or ``G / (1 + C * G)``, a system that is written twice contributes its poles
    only once. No other poles and zeros cancel.

    Parameters
    ----------
    num, den : array_like
        The coefficients of the numerator and the denominator, highest power first: numbers and
        expressions of `Parameter` objects. For several inputs or outputs, rows of such lists.
    dt : float or bool, optional
        0 for continuous time (the default), and True or the sampling period for discrete time.
    sys : control.StateSpace or control.TransferFunction
        A system to convert, in place of the coefficients. It may be uncertain.
    formula, frozen : list, optional
        The formula and the names of Parameters that were held at their nominal values, as `repr`
        and pickles store them. They are not meant to be typed.
    **kwargs : dict, optional
        Keywords of `control.tf`, such as the names `name`, `inputs` and `outputs`.

    See Also
    --------
    tf, MultNoiseStateSpace, control.TransferFunction
    """

    def __init__(self, *args: Any, formula: Any = None, **kwargs: Any) -> None:
        typed = _read(args, kwargs) if formula is None else serialization.from_steps(formula)
        names = [each.name for each in typed.parameters]  # Two with one name are an error at once.
        require_distinct((block for each in typed.systems for block in each.data.blocks), names)
        self._frozen = tuple(kwargs.pop("frozen", ()))
        kwargs["dt"] = checks.timebase(kwargs.get("dt"))
        # python-control wants coefficients. The true ones are worked out only when they are read.
        self._polynomials: Any = None
        super().__init__(*np.ones((2, *typed.shape, 1)), **kwargs)
        self._formula, self._polynomials = typed, None
        self._made_with = {*vars(self), "_made_with", "_realization", "_own_terms"}
        self._made_with |= {"_nominal_realization", "_coefficients_hold"}

    # The nominal coefficients

    def _arrays(self) -> list[np.ndarray]:
        if self._polynomials is None:
            nominal = {each: each.nominal for each in self._formula.parameters}
            self._polynomials = self._coefficients_at(nominal)
        return self._polynomials

    def _coefficients_at(self, values: dict[Any, float]) -> list[np.ndarray]:
        typed = formula.with_numbers(self._formula, values)
        arrays = [np.empty(self.shape, object) for _ in range(2)]
        tables = Realizer.nominal(typed, self.dt).polynomials(typed)
        for array, table in zip(arrays, tables, strict=True):
            for i, j in np.ndindex(self.shape):
                array[i, j] = table[i][j]
                array[i, j].flags.writeable = False
        return arrays

    @cached_property
    def _nominal_realization(self) -> Realization:
        nominal = {each: each.nominal for each in self._formula.parameters}
        typed = formula.with_numbers(self._formula, nominal)
        return Realizer.nominal(typed, self.dt)(typed)

    @cached_property
    def _coefficients_hold(self) -> bool:
        """If they do not, the realization answers in their place."""
        if not self.dt or max(map(len, self.den_array.flat)) <= 2:
            return True
        if not self._nominal_realization.is_proper:
            return True
        poles = np.linalg.eigvals(self._nominal_realization.A)
        return plain_realization.coefficients_hold(list(self.den_array.flat), poles)

    def _set_array(self, place: int, array: np.ndarray) -> None:
        if hasattr(self, "_formula"):
            raise AttributeError("the coefficients follow from the formula: make a new system")
        self._polynomials = self._polynomials or [None, None]
        self._polynomials[place] = array

    @property
    def num_array(self) -> np.ndarray:
        """The nominal numerators, as an array (output, input) of arrays."""
        warn_of_loss(self, lambda: self._terms().every_name)
        if "_convert_to_statespace" in callers() and not self._coefficients_hold:
            caution(
                "the poles of this transfer function lie so close to z = 1 that its coefficients "
                "cannot represent them accurately, and python-control works from those "
                "coefficients. Pass mn.ss(sys) in place of sys"
            )
        return self._arrays()[0]

    @num_array.setter
    def num_array(self, array: np.ndarray) -> None:
        self._set_array(0, array)

    @property
    def den_array(self) -> np.ndarray:
        """The nominal denominators, as an array (output, input) of arrays."""
        return self._arrays()[1]

    @den_array.setter
    def den_array(self, array: np.ndarray) -> None:
        self._set_array(1, array)

    def _isstatic(self) -> bool:
        return all(len(each) == 1 for array in self._arrays() for each in array.flat)

    # What is uncertain

    def _as_formula(self) -> Formula:
        return self._formula

    @cached_property
    def _realization(self) -> UncertainModel:
        return model_of_formula(self._formula, self.dt)._replace(frozen=self._frozen)

    @cached_property
    def _own_terms(self) -> UncertainModel:
        models = [each.data for each in self._formula.systems]
        visible = [each.visible for each in models]
        model = assembled(lambda *_: (np.zeros((1, 1)), 0), visible, self._formula.parameters)
        hidden = [block for each in models for block in each.blocks]
        return model._replace(frozen=self._frozen).opened_as(model, hidden)

    def _terms(self) -> UncertainModel:
        return self._own_terms

    @property
    def _has_terms(self) -> bool:
        return self._formula.is_uncertain or self._formula.has_blocks

    def _plain(self, arrays: list[np.ndarray], frozen: Any, name: Any = None) -> TransferFunction:
        num, den = ([[np.array(x) for x in row] for row in array] for array in arrays)
        options = {"name": name, "display_format": self.display_format, **wiring.io_names(self)}
        system = TransferFunction(num, den, self.dt, **options)
        system._is_noise_free = True
        system._frozen = tuple(sorted({*self._frozen, *frozen}))
        return system

    @property
    def nominal(self) -> TransferFunction | StateSpace:
        """The nominal system as a `control.TransferFunction`, with nothing uncertain.

        A very short sampling period crowds the poles so near to z = 1 that polynomial coefficients
        cannot represent them accurately. This, `at` and `samples` then give a `control.StateSpace`.
        """
        if not self._coefficients_hold:
            return MultNoiseStateSpace(self).nominal
        return self._plain(self._arrays(), (), None if self._generic_name_check() else self.name)

    def _plain_at(self, mu: Array, values: Array, frozen: tuple[str, ...] = ()) -> Any:
        if not self._coefficients_hold:
            return MultNoiseStateSpace(self)._plain_at(mu, values, frozen)
        model = self._terms()
        try:
            arrays = self._coefficients_at(dict(zip(model.labels, values.tolist(), strict=True)))
        except (ZeroDivisionError, checks.BadValue) as error:
            raise checks.BadValue(
                f"the model is not defined, or not finite, at {model.shown(mu)}: {error}"
            ) from None
        return self._plain(arrays, frozen)

    def _with_numbers(self, values: dict[Any, Any]) -> MultNoiseTransferFunction:
        typed = formula.with_numbers(self._formula, values)
        return operators.transfer_function(typed, self, **wiring.io_names(self))

    # Where python-control's own methods would lose that

    def __getitem__(self, key: Any) -> MultNoiseTransferFunction:
        places = np.arange(1.0, 1 + self.noutputs * self.ninputs).reshape(*self.shape, 1)
        like = TransferFunction(places, places * 0 + 1, name=self.name, **wiring.io_names(self))[
            key
        ]
        rows, columns = np.divmod(np.array(like.num, int)[..., 0] - 1, self.ninputs)
        typed = formula.selected(self._formula, rows[:, 0].tolist(), columns[0].tolist())
        return operators.transfer_function(typed, self, name=like.name, **wiring.io_names(like))

    def exp(self) -> MultNoiseTransferFunction:
        """Make the delay ``exp(-theta * s)``. This is what ``np.exp(-theta * s)`` calls.

        Returns
        -------
        MultNoiseTransferFunction
            The same as ``mn.delay(theta)``.

        Raises
        ------
        ValueError
            If this transfer function is not of the form ``-theta * s``.
        """
        typed = self._formula
        coefficients: Any = ()
        if typed.is_polynomial:
            coefficients = ratio_of(typed, Realizer.nominal(typed, self.dt)).numerator or (0.0, 0.0)
        if self.dt or len(coefficients) != 2 or coefficients[1] != 0:
            raise checks.BadValue(
                "the only exponential of a transfer function is a delay, np.exp(-theta * s). In "
                "discrete time, a delay of d steps is z**-d"
            )
        delayed = operands.delay_formula(-expression_of(coefficients[0]))
        return MultNoiseTransferFunction(delayed, dt=0, frozen=self._frozen)

    def poles(self) -> np.ndarray:
        """Compute the poles of the nominal system.

        Returns
        -------
        ndarray
            The poles, as complex numbers.
        """
        if self.issiso() and self._coefficients_hold:
            return np.roots(self.den_array[0, 0]).astype(complex)
        return np.linalg.eigvals(self._nominal_realization.A).astype(complex)

    def horner(self, x: Any, warn_infinite: bool = True) -> np.ndarray:
        """Evaluate the nominal transfer function at complex points.

        Parameters
        ----------
        x : complex or array_like
            The values of s, or in discrete time of z.
        warn_infinite : bool, optional
            Whether to warn if a point is a pole. The default is True.

        Returns
        -------
        ndarray
            The values, of shape (output, input, point).
        """
        if self._coefficients_hold:
            return super().horner(x, warn_infinite)
        return self.nominal.horner(x, warn_infinite)

    def minreal(self, tol: float | None = None) -> MultNoiseTransferFunction:
        """Cancel matching poles and zeros, if nothing is uncertain.

        An uncertain system comes back unchanged, since a pole that cancels at the nominal values
        need not cancel at others.

        Parameters
        ----------
        tol : float, optional
            How near a pole and a zero must be to cancel. By default
            `control.TransferFunction.minreal` chooses.

        Returns
        -------
        MultNoiseTransferFunction
            The reduced system.
        """
        if self._has_terms:
            return MultNoiseTransferFunction(self)
        return operators.transfer_function(operands.formula_of(self.nominal.minreal(tol)), self)

    def sample(self, Ts: float, method: str = "zoh", *args: Any, **kwargs: Any) -> Any:
        """Convert a continuous-time system to discrete time, and keep its uncertainty.

        The result depends on every Parameter exactly as the sampled plant does.

        Parameters
        ----------
        Ts : float
            The sampling period.
        method : str, optional
            A method of `control.TransferFunction.sample`, by default "zoh" (zero-order hold). An
            improper system needs "tustin" or "backward_diff", an `UncertainDynamics` needs
            "tustin", and "matched" works only if nothing is uncertain.
        *args : tuple, optional
            The further arguments of `MultNoiseStateSpace.sample`: `alpha`, `prewarp_frequency`,
            `name` and `copy_names`.
        **kwargs : dict, optional
            The same arguments as keywords.

        Returns
        -------
        MultNoiseTransferFunction or MultNoiseStateSpace
            The discrete-time system. It is in state space if the period is so short that polynomial
            coefficients cannot represent its poles accurately.

        Raises
        ------
        ValueError
            If the system is not continuous-time, or the method does not suit it.

        See Also
        --------
        control.sample_system
        """
        if self.issiso() and self.dt == 0 and not self._nominal_realization.is_proper:
            return self._substituted(Ts, method, *args, **kwargs)
        if method != "matched":
            sampled = MultNoiseStateSpace(self).sample(Ts, method, *args, **kwargs)
            result = MultNoiseTransferFunction(sampled)
            return result if result._coefficients_hold else sampled
        if self._has_terms:
            raise checks.BadValue('method="matched" does not work with Parameters: use "zoh"')
        return MultNoiseTransferFunction(self.nominal.sample(Ts, method, *args, **kwargs))

    def _substituted(
        self, Ts: float, method: str, alpha: Any = None, prewarp_frequency: Any = None, **names: Any
    ) -> MultNoiseTransferFunction:
        """An improper system, such as an ideal PID, under a method that replaces s."""
        period = checks.number(Ts, "Ts")
        step, alpha = substitution(period, method, alpha, prewarp_frequency)
        if not alpha or any(each.data.every_name for each in self._formula.systems):
            raise checks.BadValue(
                'an improper transfer function can be sampled only with method="tustin" or '
                '"backward_diff". For other methods, give each derivative a filter, as in '
                "kd * s / (tau * s + 1)"
            )
        ratio = ratio_of(self._formula, Realizer.nominal(self._formula, 0))
        top, bottom = substituted_ratio(ratio, (1.0, -1.0), (alpha * step, (1 - alpha) * step))
        names = wiring.io_names(self) | {"name": names.get("name")}
        typed = arithmetic.fraction(formula.polynomial(top), formula.polynomial(bottom))
        return MultNoiseTransferFunction(typed, dt=period, frozen=self._frozen, **names)

    # Copies and printouts

    def _options(self) -> dict[str, Any]:
        options = {
            "formula": serialization.steps_of(self._formula),
            "dt": self.dt,
            **wiring.io_names(self),
        }
        given = {"frozen": list(self._frozen), "display_format": self.display_format}
        given["repr_format"] = self._repr_format
        return options | {key: value for key, value in given.items() if value}

    def __reduce__(self) -> tuple[Any, ...]:
        added = {key: value for key, value in vars(self).items() if key not in self._made_with}
        return partial(type(self), name=self.name, **self._options()), (), added

    def _repr_eval_(self) -> str:
        options = self._options() | ({} if self._generic_name_check() else {"name": self.name})
        lines = (f"{key}={printout.with_lists(value)!r}" for key, value in options.items())
        return f"{type(self).__name__}(\n" + ",\n".join(lines) + ")"

    def __str__(self, var: str | None = None) -> str:
        return f"{super().__str__(var)}\n\n{printout.system(self._terms(), self.dt)}"

    def _repr_html_(self, var: str | None = None) -> str:
        terms = escape(printout.system(self._terms(), self.dt))
        return f"{super()._repr_html_(var)}\n<pre>{terms}</pre>"


operators.CLASSES[TransferFunction] = MultNoiseTransferFunction


def tf(*args: Any, **kwargs: Any) -> MultNoiseTransferFunction:
    """tf(num, den[, dt]), tf("s"), tf("z"), tf(sys) or tf([[G11, G12], [G21, G22]])

    Make a transfer function whose coefficients may hold uncertain Parameters.

    It has the call forms and the defaults of `control.tf`, so the system is **continuous-time**
    unless `dt` says otherwise. ``tf("s")`` and ``tf("z")`` give the variable itself, with which to
    write a transfer function as a formula.

    Parameters
    ----------
    num, den : array_like
        The coefficients of the numerator and the denominator, highest power first: numbers and
        expressions of `Parameter` objects. For several inputs or outputs, rows of such lists.
    dt : float or bool, optional
        0 for continuous time (the default), and True or the sampling period for discrete time.
    sys : control.StateSpace, control.TransferFunction or list
        A system to convert, or rows of systems to join into a transfer matrix. They may be
        uncertain.
    **kwargs : dict, optional
        Keywords of `control.tf`, such as the names `name`, `inputs` and `outputs`.

    Returns
    -------
    MultNoiseTransferFunction
        The transfer function.

    See Also
    --------
    ss : The same for a state-space system. ``ss(G)`` realizes a transfer function.
    control.tf : The same without Parameters.
    Parameter, feedback

    Examples
    --------
    >>> s, k = mn.tf("s"), mn.Parameter("k", 1, percent=50)
    >>> L = 6 * k / (s + 1) ** 3
    >>> round(mn.robust_margin(L / (1 + L)).upper_scale, 4)
    0.6667
    """
    return MultNoiseTransferFunction(*args, **kwargs)


def _coefficients(given: Any, name: str) -> list[Any]:
    """The polynomial, without the leading coefficients that are always zero."""
    numbers = checks.real_array(nominal_of(given), name)
    if numbers.ndim > 1 and numbers.size != numbers.shape[-1]:
        raise ControlDimension(
            f"{name} must be one list of coefficients, as mntf is single-input and single-output. "
            "For several inputs or outputs, use mn.tf"
        )
    return [expression_of(x) for x in operands.coefficients(given, name)]


def mntf(num: Any, den: Any, dt: float | bool | None, **kwargs: Any) -> MultNoiseStateSpace:
    """Make a state-space system from the coefficients of a transfer function.

    The system has one input and one output. It is in observer form, and its first state is the
    output less any feedthrough. `tf` is more general, and gives a transfer function.

    Parameters
    ----------
    num, den : array_like
        The coefficients of the numerator and the denominator, highest power first: numbers and
        expressions of `Parameter` objects. The first of `den` must stay clear of zero.
    dt : float or bool
        0 for continuous time, and True or the sampling period for discrete time. It has no default,
        since those of `mnss` and `control.tf` differ.
    **kwargs : dict, optional
        Keywords of `control.ss`, such as the names `name`, `inputs`, `outputs` and `states`.

    Returns
    -------
    MultNoiseStateSpace
        The system.

    Raises
    ------
    ValueError
        If the transfer function is improper, or the first coefficient of `den` is zero.

    See Also
    --------
    tf, mnss, control.tf2ss

    Examples
    --------
    >>> tau = mn.Parameter("tau", 0.5, percent=20)
    >>> mn.mntf(1, [tau, 1], 0).at(tau=0.4).poles()
    array([-2.5+0.j])
    """
    top, bottom = _coefficients(num, "num"), _coefficients(den, "den")
    if not bottom or not getattr(bottom[0], "nominal", True):
        raise checks.BadValue("the first coefficient of den must not be zero")
    if len(top) > len(bottom):
        raise checks.BadValue(
            "the transfer function is improper, so it has no states: give a derivative a filter, "
            "as in mntf([kd, 0], [tau, 1], 0), or write it with mn.tf"
        )
    n = len(bottom) - 1
    top = [0.0] * (n + 1 - len(top)) + top
    b, a = (np.array([x / bottom[0] for x in each], object) for each in (top, bottom))
    A = np.eye(n, k=1).astype(object)
    A[:, :1] = -a[1:, None]
    B = np.reshape([x - b[0] * y for x, y in zip(b[1:], a[1:], strict=True)], (n, 1))
    system = MultNoiseStateSpace(A, B, np.eye(1, n), b[0], dt, **kwargs)
    nominal = TransferFunction(*(np.array(nominal_of(x), float) for x in (top, bottom)), system.dt)
    plain_realization.warn_of_inaccuracy(
        plain_realization.error_of(nominal)(system._model.matrices())
    )
    return system
